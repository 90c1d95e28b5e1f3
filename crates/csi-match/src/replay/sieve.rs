//! Rules out the stored fingerprints that share no band with a recording. Few do share one, and no branch could
//! foresee which.

use super::bands::{BAND_BITS, BANDS, BLOCK_LEN, value_of_band};

/// The band's own bit for each value that a fingerprint has.
pub(super) struct Sieve(Box<[[u8; 1 << BAND_BITS]; BANDS]>);

impl Sieve {
    pub(super) fn new() -> Self {
        Self(Box::new([[0; 1 << BAND_BITS]; BANDS]))
    }

    pub(super) fn refill(&mut self, prints: &[u64]) {
        for (band, table) in self.0.iter_mut().enumerate() {
            table.fill(0);
            prints.iter().for_each(|&print| table[value_of_band(print, band)] = 1 << band);
        }
    }

    /// Gives each band with each of a block that has one of its values.
    pub(super) fn for_each_sharing(&self, block: &[[u8; 8]], mut visit: impl FnMut(usize, u64)) {
        let mut shared = [0; BLOCK_LEN];
        for (bands, old) in shared.iter_mut().zip(block.iter().copied().map(u64::from_le_bytes)) {
            *bands = (0..BANDS).fold(0, |bands, band| bands | self.0[band][value_of_band(old, band)]);
        }
        // In the loop above, each of these stores would wait for the lookups before it.
        let (mut places, mut count) = ([0; BLOCK_LEN], 0);
        for (&bands, place) in shared[..block.len()].iter().zip(0..) {
            places[count % BLOCK_LEN] = place;
            count += usize::from(bands != 0);
        }
        for &place in &places[..count] {
            let (old, mut bands) = (u64::from_le_bytes(block[place]), shared[place]);
            while bands != 0 {
                visit(bands.trailing_zeros() as usize, old);
                bands &= bands - 1;
            }
        }
    }
}
