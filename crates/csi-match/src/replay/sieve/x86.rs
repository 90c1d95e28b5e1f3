//! What the sieves of x86 processors have in common.

use std::arch::x86_64::{_MM_HINT_NTA, _mm_prefetch};

use crate::replay::bands::BLOCK_LEN;

/// So many stored fingerprints go through the vectors together.
pub(super) const GROUP_LEN: usize = 32;

/// Starts to load a later group. A history is read once, so it is kept out of the larger caches.
#[target_feature(enable = "sse")]
#[inline]
pub(super) fn prefetch_beyond(group: &[[u8; 8]; GROUP_LEN]) {
    for line in group.chunks(8) {
        _mm_prefetch::<_MM_HINT_NTA>(line.as_ptr().wrapping_byte_add(8 * BLOCK_LEN).cast());
    }
}
