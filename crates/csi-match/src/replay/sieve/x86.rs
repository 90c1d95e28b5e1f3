//! What the sieves of x86 processors have in common.

use std::arch::x86_64::{_MM_HINT_NTA, _mm_prefetch};

/// So many stored fingerprints go through the vectors together.
pub(super) const GROUP_LEN: usize = 32;

/// Starts to load the first lines of these bytes, and leaves the rest. A processor has only so many loads under
/// way, so this is best called often. A history is read once, so it is kept out of the larger caches.
#[target_feature(enable = "sse")]
#[inline]
pub(super) fn prefetch(bytes: &mut &[u8], lines: usize) {
    let first;
    (first, *bytes) = bytes.split_at(bytes.len().min(64 * lines));
    first.chunks(64).for_each(|line| _mm_prefetch::<_MM_HINT_NTA>(line.as_ptr().cast()));
}
