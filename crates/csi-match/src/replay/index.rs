//! Finds the fingerprints of a recording that are near a stored one, without trying each.

use std::cell::OnceCell;

use super::bands::{BAND_BITS, BANDS, value_of_band};
#[cfg(target_arch = "x86_64")]
use super::sieve::Sieve;

/// Frame numbers count from 1 here, so that 0 ends a chain.
type Entry = u16;
/// Marks the head of a chain that has more than one frame.
const CROWDED: Entry = 1 << 15;
const _: () = assert!(super::MAX_FRAMES < CROWDED as usize);
/// How many stored fingerprints are sifted before those that remain are looked at.
const BLOCK_LEN: usize = 32;

pub(super) struct Index {
    prints: Vec<u64>,
    #[cfg(target_arch = "x86_64")]
    sieve: Option<Sieve>,
    chains: OnceCell<Chains>,
}

/// For each value of each band, the frames that have it.
struct Chains {
    heads: Box<[[Entry; 1 << BAND_BITS]; BANDS]>,
    next: Vec<[Entry; BANDS]>,
}

impl Index {
    pub(super) fn new(prints: Vec<u64>) -> Self {
        Self {
            #[cfg(target_arch = "x86_64")]
            sieve: Sieve::new(&prints),
            prints,
            chains: OnceCell::new(),
        }
    }

    /// Gives every pair of a frame and one of `olds`, and in how many bits they differ.
    pub(super) fn all(&self, olds: &[[u8; 8]], mut visit: impl FnMut(usize, u64, u32)) {
        for old in olds.iter().copied().map(u64::from_le_bytes) {
            self.prints
                .iter()
                .enumerate()
                .for_each(|(frame, print)| visit(frame, old, (print ^ old).count_ones()));
        }
    }

    /// As [`Self::all`], for at least those pairs that share a band and differ in up to `farthest` bits. Some
    /// may wait for [`Self::finish`].
    #[inline]
    pub(super) fn near(&mut self, olds: &[[u8; 8]], farthest: u32, visit: impl FnMut(usize, u64, u32)) {
        #[cfg(target_arch = "x86_64")]
        if let Some(sieve) = &mut self.sieve {
            return sieve.add(olds);
        }
        self.search(olds, farthest, visit);
    }

    pub(super) fn finish(self, farthest: u32, visit: impl FnMut(usize, u64, u32)) {
        #[cfg(target_arch = "x86_64")]
        let waiting = self.sieve.as_ref().map_or(Vec::new(), |sieve| sieve.within(&self.prints, farthest));
        #[cfg(not(target_arch = "x86_64"))]
        let waiting = Vec::new();
        if !waiting.is_empty() {
            self.search(&waiting, farthest, visit);
        }
    }

    /// A full history has 50,000 fingerprints. So the first loop, which all go through, has no branch.
    fn search(&self, olds: &[[u8; 8]], farthest: u32, mut visit: impl FnMut(usize, u64, u32)) {
        let (chains, mut sharing) = (self.chains.get_or_init(|| Chains::new(&self.prints)), [0; BLOCK_LEN]);
        for block in olds.chunks(BLOCK_LEN) {
            let mut count = 0;
            for old in block.iter().copied().map(u64::from_le_bytes) {
                sharing[count % BLOCK_LEN] = old;
                count += usize::from(chains.heads_of(old).into_iter().fold(0, |any, head| any | head) != 0);
            }
            for &old in sharing[..count].iter().filter(|&&old| self.may_be_near(chains, old, farthest)) {
                for (band, head) in chains.heads_of(old).into_iter().enumerate() {
                    let mut entry = head & !CROWDED;
                    while let Some(frame) = usize::from(entry).checked_sub(1) {
                        visit(frame, old, (self.prints[frame] ^ old).count_ones());
                        entry = chains.next[frame][band];
                    }
                }
            }
        }
    }

    /// Most share one band with one frame, by chance, and that pair settles it.
    #[inline(always)]
    fn may_be_near(&self, chains: &Chains, old: u64, farthest: u32) -> bool {
        let heads = chains.heads_of(old).map(usize::from);
        let (sum, highest) = (heads.iter().sum::<usize>(), heads.into_iter().fold(0, usize::max));
        let only = self.prints.get(highest.wrapping_sub(1)).filter(|_| sum == highest);
        only.is_none_or(|print| (print ^ old).count_ones() <= farthest)
    }
}

impl Chains {
    fn new(prints: &[u64]) -> Self {
        let mut heads = Box::new([[0; 1 << BAND_BITS]; BANDS]);
        let link = |(&print, entry): (&u64, Entry)| {
            std::array::from_fn(|band| {
                let head = &mut heads[band][value_of_band(print, band)];
                let new = if *head == 0 { entry } else { entry | CROWDED };
                std::mem::replace(head, new) & !CROWDED
            })
        };
        let next = prints.iter().zip(1..).map(link).collect();
        Self { heads, next }
    }

    #[inline(always)]
    fn heads_of(&self, old: u64) -> [Entry; BANDS] {
        let mut heads = [0; BANDS];
        for (band, head) in heads.iter_mut().enumerate() {
            *head = self.heads[band][value_of_band(old, band)];
        }
        heads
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
    // With and without a sieve, on a processor that has one.
    for frames in [1, 50, 300] {
        let prints: Vec<_> = (0..frames).map(|_| random()).collect();
        let olds: Vec<_> =
            (0..6000).map(|at| (prints[at % frames] ^ random() & random()).to_le_bytes()).collect();
        let (mut index, mut found, mut expected) = (Index::new(prints), BTreeSet::new(), BTreeSet::new());
        index.all(&olds, |frame, old, distance| {
            let shares_band =
                (0..BANDS).any(|band| value_of_band(old, band) == value_of_band(index.prints[frame], band));
            expected.extend((distance <= 14 && shares_band).then_some((frame, old)));
        });
        let mut note = |frame, old, distance| found.extend((distance <= 14).then_some((frame, old)));
        olds[..3000].chunks(3).chain([&olds[3000..]]).for_each(|run| index.near(run, 14, &mut note));
        index.finish(14, note);
        assert!(expected.len() > 500 && found == expected, "{frames}");
    }
}
