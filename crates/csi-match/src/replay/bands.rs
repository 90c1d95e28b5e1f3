//! The bands of bits by which fingerprints are looked up.
//!
//! Only fingerprints that agree in one are compared. That finds every pair up to 4 bits apart, and most of
//! those up to 10.

pub(super) const BAND_BITS: u32 = 11;
pub(super) const BAND_STARTS: [u32; 6] = [0, 11, 22, 33, 43, 53];
pub(super) const BANDS: usize = BAND_STARTS.len();
/// So many stored fingerprints are looked up at a time.
pub(super) const BLOCK_LEN: usize = 1024;

#[inline(always)]
pub(super) fn value_of_band(print: u64, band: usize) -> usize {
    (print >> BAND_STARTS[band]) as usize % (1 << BAND_BITS)
}
