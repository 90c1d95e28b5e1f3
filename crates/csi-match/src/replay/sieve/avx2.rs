//! Looks 32 values up at a time, in tables of 16 bytes.
//!
//! Each band holds two whole nibbles and three further bits, which choose one of eight bits in a table's bytes.
//! A value passes if that bit is set for each of its nibbles, for their sum and for their exclusive or. So do
//! some values that no fingerprint has: a third as many again, for the usual 48 frames.
#![allow(unsafe_code)]

use std::{arch::x86_64::*, mem::transmute};

use super::x86::{GROUP_LEN, prefetch};
use crate::replay::bands::{BAND_BITS, BAND_STARTS, BANDS, BLOCK_LEN};

/// With more, too many values pass.
pub(super) const MAX_FRAMES: usize = 80;
const _: () = assert!(BAND_BITS == 2 * 4 + 3 && BLOCK_LEN.is_multiple_of(8 * 64));

type Table = [u8; 16];
type Tables = [[Table; 4]; BANDS];

/// The first whole nibble of a band, and how many of the band's bits lie below it.
const fn first_nibble(band: usize) -> (usize, usize) {
    let start = BAND_STARTS[band] as usize;
    (start.div_ceil(4), start.next_multiple_of(4) - start)
}

/// For the nibbles below and above a band's whole ones: the choices that their part of the three bits leaves.
const CHOICES: [[Table; 2]; BANDS] = {
    let (mut choices, mut at) = ([[[0; 16]; 2]; BANDS], 0);
    while at < BANDS * 16 * 8 {
        let (band, nibble, choice) = (at / (16 * 8), at / 8 % 16, at % 8);
        let below = first_nibble(band).1;
        choices[band][0][nibble] |= ((choice % (1 << below) == nibble >> (4 - below)) as u8) << choice;
        choices[band][1][nibble] |= ((choice >> below == nibble % (8 >> below)) as u8) << choice;
        at += 1;
    }
    choices
};

/// One exists only where the processor has the instructions.
pub(in crate::replay) struct Nibbles(Box<Tables>);

impl Nibbles {
    pub(super) fn new() -> Option<Self> {
        let can_run = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        can_run.then(|| Self(Box::default()))
    }

    pub(super) fn refill(&mut self, prints: &[u64]) {
        for (band, tables) in self.0.iter_mut().enumerate() {
            *tables = Default::default();
            for print in prints {
                // The lowest band has nothing below it, and the highest nothing above.
                let nibbles = print.rotate_left(4).rotate_right(4 * first_nibble(band).0 as u32);
                let [below, low, high, above] = [0, 4, 8, 12].map(|shift| (nibbles >> shift) as usize % 16);
                let choice = CHOICES[band][0][below] & CHOICES[band][1][above];
                for (table, key) in tables.iter_mut().zip([low, high, low ^ high, (low + high) % 16]) {
                    table[key] |= choice;
                }
            }
        }
    }

    pub(super) fn for_each_sharing(&self, block: &[[u8; 8]], upcoming: &[u8], visit: impl FnMut(usize, u64)) {
        // SAFETY: `new` has found the instructions.
        unsafe { for_each_sharing(&self.0, block, upcoming, visit) }
    }
}

fn vector(bytes: Table) -> __m128i {
    // SAFETY: any bits are a vector.
    unsafe { transmute(bytes) }
}

/// A bit for each byte that is not zero.
#[target_feature(enable = "avx2")]
#[inline]
fn nonzero_bytes(bytes: __m256i) -> u32 {
    !_mm256_movemask_epi8(_mm256_cmpeq_epi8(bytes, _mm256_setzero_si256())) as u32
}

/// A vector for each of the eight bytes of a group's fingerprints.
#[target_feature(enable = "avx2")]
#[inline]
fn transpose(group: &[[u8; 8]; GROUP_LEN]) -> [__m256i; 8] {
    let (pairs, mut vectors) = (group.as_flattened().as_chunks().0, [_mm256_setzero_si256(); 8]);
    for (at, both) in vectors.iter_mut().enumerate() {
        *both = _mm256_set_m128i(vector(pairs[8 + at]), vector(pairs[at]));
    }
    for _ in 0..4 {
        let before = vectors;
        for at in 0..4 {
            vectors[2 * at] = _mm256_unpacklo_epi8(before[at], before[at + 4]);
            vectors[2 * at + 1] = _mm256_unpackhi_epi8(before[at], before[at + 4]);
        }
    }
    vectors
}

/// A bit for each of a group that passes in this band.
#[target_feature(enable = "avx2")]
#[inline]
fn passing<const BAND: usize>(tables: &Tables, bytes: &[__m256i; 8]) -> u32 {
    let nibble = |at: usize| {
        let byte = if at.is_multiple_of(2) { bytes[at / 2] } else { _mm256_srli_epi16::<4>(bytes[at / 2]) };
        _mm256_and_si256(byte, _mm256_set1_epi8(15))
    };
    let look_up = |table: Table, keys| _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(vector(table)), keys);
    let (first, below) = const { first_nibble(BAND) };
    let (low, high, mut choice) = (nibble(first), nibble(first + 1), _mm256_set1_epi8(-1));
    let keys = [low, high, _mm256_xor_si256(low, high), _mm256_add_epi8(low, high)];
    for (table, keys) in tables[BAND].into_iter().zip(keys) {
        choice = _mm256_and_si256(choice, look_up(table, keys));
    }
    if below > 0 {
        choice = _mm256_and_si256(choice, look_up(CHOICES[BAND][0], nibble(first - 1)));
    }
    if below < 3 {
        choice = _mm256_and_si256(choice, look_up(CHOICES[BAND][1], nibble(first + 2)));
    }
    nonzero_bytes(choice)
}

/// For each band, a bit for each of a group that passes in it.
#[target_feature(enable = "avx2")]
#[inline]
fn which_share(tables: &Tables, group: &[[u8; 8]; GROUP_LEN]) -> [u32; BANDS] {
    let bytes = &transpose(group);
    [
        passing::<0>(tables, bytes),
        passing::<1>(tables, bytes),
        passing::<2>(tables, bytes),
        passing::<3>(tables, bytes),
        passing::<4>(tables, bytes),
        passing::<5>(tables, bytes),
    ]
}

#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn for_each_sharing(
    tables: &Tables,
    block: &[[u8; 8]],
    mut upcoming: &[u8],
    mut visit: impl FnMut(usize, u64),
) {
    let ((groups, rest), mut last) = (block.as_chunks(), [[0; 8]; GROUP_LEN]);
    last[..rest.len()].copy_from_slice(rest);
    let (mut shares, len) = ([[[0; 4]; BLOCK_LEN / GROUP_LEN]; BANDS], block.len().div_ceil(GROUP_LEN));
    for at in 0..len {
        // Half of the next block, and the other half between the bands.
        prefetch(&mut upcoming, GROUP_LEN / 16);
        for (shares, bits) in shares.iter_mut().zip(which_share(tables, groups.get(at).unwrap_or(&last))) {
            shares[at] = bits.to_le_bytes();
        }
    }
    for (band, shares) in shares.iter().enumerate() {
        prefetch(&mut upcoming, (BLOCK_LEN / 16).div_ceil(BANDS));
        for (at, bytes) in shares.as_flattened().as_chunks().0.iter().enumerate() {
            for_each_set_bit(bytes, |place| {
                // The last group's padding is beyond the block.
                if let Some(&old) = block.get(8 * size_of_val(bytes) * at + place) {
                    visit(band, u64::from_le_bytes(old));
                }
            });
        }
    }
}

/// Most bytes are zero and most others have one bit, so the branches are easily foreseen.
#[target_feature(enable = "avx2,bmi1")]
#[inline]
fn for_each_set_bit(bytes: &[u8; 64], mut visit: impl FnMut(usize)) {
    // SAFETY: any bits are vectors.
    let [low, high]: [__m256i; 2] = unsafe { transmute(*bytes) };
    let mut filled = u64::from(nonzero_bytes(low)) | u64::from(nonzero_bytes(high)) << 32;
    while filled != 0 {
        let at = filled.trailing_zeros() as usize;
        let mut bits = u32::from(bytes[at]);
        loop {
            visit(8 * at + bits.trailing_zeros() as usize);
            bits &= bits - 1;
            if bits == 0 {
                break;
            }
        }
        filled &= filled - 1;
    }
}
