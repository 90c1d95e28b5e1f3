//! Rules out a whole run of stored fingerprints at once, on a processor that counts bits in vectors.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

const LANES: usize = 8;
/// As many vectors as keep the processor busy.
const GROUP_LEN: usize = 3;
/// Each further frame costs as much again, which it does not in the index.
const MAX_FRAMES: usize = 120;

type Group = [__m512i; GROUP_LEN];

/// A recording's fingerprints. A value exists only where trying every pair is faster than the index.
pub(super) struct Sieve(Vec<Group>);

impl Sieve {
    pub(super) fn new(prints: &[u64]) -> Option<Self> {
        let group = |prints: &[u64]| {
            let padded: [u64; GROUP_LEN * LANES] = std::array::from_fn(|at| prints[at.min(prints.len() - 1)]);
            // SAFETY: any bits are a vector.
            unsafe { std::mem::transmute::<[u64; GROUP_LEN * LANES], Group>(padded) }
        };
        let can_run = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512vpopcntdq");
        (can_run && prints.len() <= MAX_FRAMES)
            .then(|| Self(prints.chunks(GROUP_LEN * LANES).map(group).collect()))
    }

    /// Whether any pair of a frame and one of `olds` differs in at most so many bits.
    pub(super) fn has_pair_within(&self, olds: &[[u8; 8]], bits: u32) -> bool {
        // SAFETY: `new` has found the instructions.
        unsafe { has_pair_within(&self.0, olds, bits) }
    }
}

#[target_feature(enable = "avx512f,avx512vpopcntdq")]
fn has_pair_within(groups: &[Group], olds: &[[u8; 8]], bits: u32) -> bool {
    /// The history is far larger than the processor's caches.
    const AHEAD: usize = 128;
    let mut least = [_mm512_set1_epi64(64); GROUP_LEN];
    for old in olds {
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(old).wrapping_add(AHEAD).cast());
        let old = _mm512_set1_epi64(i64::from_le_bytes(*old));
        for group in groups {
            for (least, prints) in least.iter_mut().zip(group) {
                *least = _mm512_min_epu64(*least, _mm512_popcnt_epi64(_mm512_xor_si512(*prints, old)));
            }
        }
    }
    let least = _mm512_min_epu64(_mm512_min_epu64(least[0], least[1]), least[2]);
    _mm512_cmple_epu64_mask(least, _mm512_set1_epi64(bits.into())) != 0
}
