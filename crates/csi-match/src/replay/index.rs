//! Finds the fingerprints of a recording that are near a stored one, without trying each.

use super::bands::{BAND_BITS, BANDS, value_of_band};
use super::sieve::Sieve;

/// A place in [`Index::prints`]. The first holds no frame, so that 0 can end a chain.
type Entry = u16;
const _: () = assert!(super::MAX_FRAMES < Entry::MAX as usize);

/// Its tables are large, and cheaper to refill than to make.
pub(super) struct Index {
    prints: Vec<u64>,
    /// For each value of each band, a chain of the frames that have it.
    heads: Box<[[Entry; 1 << BAND_BITS]; BANDS]>,
    next: Vec<[Entry; BANDS]>,
    sieve: Sieve,
}

impl Index {
    pub(super) fn new() -> Self {
        let heads = Box::new([[0; 1 << BAND_BITS]; BANDS]);
        Self { prints: vec![0], heads, next: Vec::new(), sieve: Sieve::new() }
    }

    /// Puts these in place of the fingerprints that it had.
    #[inline(always)]
    pub(super) fn refill(&mut self, prints: impl Iterator<Item = u64>) {
        let values = |print| (0..BANDS).map(move |band| (band, value_of_band(print, band)));
        self.prints.drain(1..).flat_map(values).for_each(|(band, value)| self.heads[band][value] = 0);
        self.prints.extend(prints);
        self.next.resize(self.prints.len(), [0; BANDS]);
        for ((&print, next), entry) in self.prints.iter().zip(&mut self.next).zip(0..).skip(1) {
            for (band, value) in values(print) {
                next[band] = std::mem::replace(&mut self.heads[band][value], entry);
            }
        }
        self.sieve.refill(&self.prints[1..]);
    }

    /// Gives every pair of a frame and one of `olds` that differ in up to `farthest` bits, and in how many.
    #[inline(always)]
    pub(super) fn all(&self, olds: &[[u8; 8]], farthest: u32, mut visit: impl FnMut(usize, u64, u32)) {
        for old in olds.iter().copied().map(u64::from_le_bytes) {
            let distances = self.prints[1..].iter().map(|print| (print ^ old).count_ones());
            // Few have any, and without a branch several are tried at a time.
            if distances.clone().fold(false, |is_near, distance| is_near | (distance <= farthest)) {
                let near = distances.enumerate().filter(|&(_, distance)| distance <= farthest);
                near.for_each(|(frame, distance)| visit(frame, old, distance));
            }
        }
    }

    /// As [`Self::all`], for those pairs that share a band. The block has at most [`super::bands::BLOCK_LEN`].
    pub(super) fn near(&self, block: &[[u8; 8]], farthest: u32, mut visit: impl FnMut(usize, u64, u32)) {
        let (prints, heads, next) = (&self.prints[..], &*self.heads, &self.next[..]);
        self.sieve.for_each_sharing(block, move |band, old| {
            // The sieve is exact, so the chain is not empty.
            let mut entry = usize::from(heads[band][value_of_band(old, band)]);
            loop {
                let distance = (prints[entry] ^ old).count_ones();
                if distance <= farthest {
                    visit(entry - 1, old, distance);
                }
                entry = next[entry][band].into();
                if entry == 0 {
                    break;
                }
            }
        });
    }
}

#[test]
fn the_search_finds_exactly_the_near_pairs_that_share_a_band() {
    use std::collections::BTreeSet;
    let mut state = 1_u64;
    let mut random = move || {
        state = state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        state ^ state >> 29
    };
    for frames in [1, 50, 300] {
        let prints: Vec<_> = (0..frames).map(|_| random()).collect();
        // The last is near the entry that is no frame.
        let olds = (0..6000).map(|at| prints[at % frames] ^ random() & random()).chain([0]);
        let olds = Vec::from_iter(olds.map(u64::to_le_bytes));
        let (mut index, mut expected) = (Index::new(), BTreeSet::new());
        index.refill(prints.iter().rev().map(|print| print ^ 1));
        index.refill(prints.iter().copied());
        index.all(&olds, u64::BITS, |frame, old, distance| {
            let shares_band =
                (0..BANDS).any(|band| value_of_band(old, band) == value_of_band(prints[frame], band));
            expected.extend((distance <= 14 && shares_band).then_some((frame, old)));
        });
        for block_len in [1, 31, 32, 33, 511, 512, 513, super::bands::BLOCK_LEN] {
            let mut found = BTreeSet::new();
            for block in olds.chunks(block_len).chain([&[][..]]) {
                index.near(block, 14, |frame, old, _| _ = found.insert((frame, old)));
            }
            assert!(expected.len() > 500 && found == expected, "{frames} {block_len}");
        }
    }
}
