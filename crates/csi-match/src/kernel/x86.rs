//! AVX2 and AVX-512.

use std::arch::x86_64::*;

use super::lanes::{define_proof, implement_lanes};

define_proof!(Avx2, is_x86_feature_detected("avx2", "fma"));
implement_lanes! {
    Avx2, __m256, lanes: 8, registers: 16,
    load: _mm256_loadu_ps, store: _mm256_storeu_ps, splat: _mm256_set1_ps,
    add(a, b): _mm256_add_ps, mul(a, b): _mm256_mul_ps, div(a, b): _mm256_div_ps,
    max(a, b): _mm256_max_ps, min(a, b): _mm256_min_ps, sqrt(a): _mm256_sqrt_ps,
    mul_add(a, b, sum): _mm256_fmadd_ps, mul_sub(a, b, sum): _mm256_fnmadd_ps,
    zip_low(a, b): zip_256::<0x20>, zip_high(a, b): zip_256::<0x31>,
    low_i16(words): signed_half_256::<16>, high_i16(words): signed_half_256::<0>,
}

#[inline]
#[target_feature(enable = "avx2")]
fn signed_half_256<const BITS_ABOVE: i32>(words: __m256) -> __m256 {
    _mm256_cvtepi32_ps(_mm256_srai_epi32::<16>(_mm256_slli_epi32::<BITS_ABOVE>(_mm256_castps_si256(words))))
}

/// Unpacking stays within 128 bits, so `HALVES` picks the two low halves or the two high ones.
#[inline]
#[target_feature(enable = "avx2")]
fn zip_256<const HALVES: i32>(a: __m256, b: __m256) -> __m256 {
    _mm256_permute2f128_ps::<HALVES>(_mm256_unpacklo_ps(a, b), _mm256_unpackhi_ps(a, b))
}

define_proof!(Avx512, is_x86_feature_detected("avx512f"));
implement_lanes! {
    Avx512, __m512, lanes: 16, registers: 32,
    load: _mm512_loadu_ps, store: _mm512_storeu_ps, splat: _mm512_set1_ps,
    add(a, b): _mm512_add_ps, mul(a, b): _mm512_mul_ps, div(a, b): _mm512_div_ps,
    max(a, b): _mm512_max_ps, min(a, b): _mm512_min_ps, sqrt(a): _mm512_sqrt_ps,
    mul_add(a, b, sum): _mm512_fmadd_ps, mul_sub(a, b, sum): _mm512_fnmadd_ps,
    zip_low(a, b): zip_512::<0>, zip_high(a, b): zip_512::<8>,
    low_i16(words): signed_half_512::<16>, high_i16(words): signed_half_512::<0>,
}

#[inline]
#[target_feature(enable = "avx512f")]
fn signed_half_512<const BITS_ABOVE: u32>(words: __m512) -> __m512 {
    _mm512_cvtepi32_ps(_mm512_srai_epi32::<16>(_mm512_slli_epi32::<BITS_ABOVE>(_mm512_castps_si512(words))))
}

#[inline]
#[target_feature(enable = "avx512f")]
fn zip_512<const FIRST_LANE: i32>(a: __m512, b: __m512) -> __m512 {
    let order = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    _mm512_permutex2var_ps(a, _mm512_add_epi32(order, _mm512_set1_epi32(FIRST_LANE)), b)
}
