//! AVX2 and AVX-512.

use std::arch::x86_64::*;

use super::lanes::{define_proof, implement_lanes};

define_proof!(Avx2, is_x86_feature_detected("avx2", "fma"));
implement_lanes! {
    Avx2, __m256, lanes: 8, registers: 16,
    load: _mm256_loadu_ps, store: _mm256_storeu_ps, splat: _mm256_set1_ps,
    add(a, b): _mm256_add_ps, sub(a, b): _mm256_sub_ps, mul(a, b): _mm256_mul_ps, div(a, b): _mm256_div_ps,
    max(a, b): _mm256_max_ps, min(a, b): _mm256_min_ps, sqrt(a): _mm256_sqrt_ps,
    mul_add(a, b, sum): _mm256_fmadd_ps, mul_sub(a, b, sum): _mm256_fnmadd_ps,
}

define_proof!(Avx512, is_x86_feature_detected("avx512f"));
implement_lanes! {
    Avx512, __m512, lanes: 16, registers: 32,
    load: _mm512_loadu_ps, store: _mm512_storeu_ps, splat: _mm512_set1_ps,
    add(a, b): _mm512_add_ps, sub(a, b): _mm512_sub_ps, mul(a, b): _mm512_mul_ps, div(a, b): _mm512_div_ps,
    max(a, b): _mm512_max_ps, min(a, b): _mm512_min_ps, sqrt(a): _mm512_sqrt_ps,
    mul_add(a, b, sum): _mm512_fmadd_ps, mul_sub(a, b, sum): _mm512_fnmadd_ps,
}
