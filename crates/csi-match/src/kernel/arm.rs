//! NEON, on 64-bit Arm.

use std::arch::aarch64::*;

use super::lanes::{define_proof, implement_lanes};

define_proof!(Neon, is_aarch64_feature_detected("neon"));
implement_lanes! {
    Neon, float32x4_t, lanes: 4, registers: 32,
    load: vld1q_f32, store: vst1q_f32, splat: vdupq_n_f32,
    add(a, b): vaddq_f32, mul(a, b): vmulq_f32, div(a, b): vdivq_f32,
    max(a, b): vmaxq_f32, min(a, b): vminq_f32, sqrt(a): vsqrtq_f32,
    mul_add(a, b, sum): mul_add, mul_sub(a, b, sum): mul_sub,
    zip_low(a, b): vzip1q_f32, zip_high(a, b): vzip2q_f32,
    low_i16(words): signed_half::<16>, high_i16(words): signed_half::<0>,
}

#[inline]
#[target_feature(enable = "neon")]
fn mul_add(a: float32x4_t, b: float32x4_t, sum: float32x4_t) -> float32x4_t {
    vfmaq_f32(sum, a, b)
}

#[inline]
#[target_feature(enable = "neon")]
fn mul_sub(a: float32x4_t, b: float32x4_t, sum: float32x4_t) -> float32x4_t {
    vfmsq_f32(sum, a, b)
}

#[inline]
#[target_feature(enable = "neon")]
fn signed_half<const BITS_ABOVE: i32>(words: float32x4_t) -> float32x4_t {
    vcvtq_f32_s32(vshrq_n_s32::<16>(vshlq_n_s32::<BITS_ABOVE>(vreinterpretq_s32_f32(words))))
}
