//! Looks 32 values up at a time, in a bitmap that fits in four vectors.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::x86::{GROUP_LEN, prefetch};
use crate::replay::bands::{BAND_BITS, BAND_STARTS, BANDS, BLOCK_LEN, value_of_band};

/// A bit for each value of a band. Its lowest seven bits choose the word.
type Bitmap = [[u16; GROUP_LEN]; 4];
const _: () = assert!(8 * size_of::<Bitmap>() == 1 << BAND_BITS);

/// One exists only where the processor has the instructions.
pub(in crate::replay) struct Bitmaps(Box<[Bitmap; BANDS]>);

impl Bitmaps {
    pub(super) fn new() -> Option<Self> {
        let can_run = is_x86_feature_detected!("avx512vbmi2")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        can_run.then(|| Self(Box::default()))
    }

    pub(super) fn refill(&mut self, prints: &[u64]) {
        for (band, bitmap) in self.0.iter_mut().enumerate() {
            *bitmap = Bitmap::default();
            for value in prints.iter().map(|&print| value_of_band(print, band)) {
                bitmap.as_flattened_mut()[value % 128] |= 1 << (value / 128);
            }
        }
    }

    pub(super) fn for_each_sharing(&self, block: &[[u8; 8]], upcoming: &[u8], visit: impl FnMut(usize, u64)) {
        // SAFETY: `new` has found the instructions.
        unsafe { for_each_sharing(&self.0, block, upcoming, visit) }
    }
}

/// Each word holds its own number.
const PLACES: __m512i = vector([
    0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28,
    29, 30, 31,
]);

const fn vector(words: [u16; GROUP_LEN]) -> __m512i {
    // SAFETY: any bits are a vector.
    unsafe { std::mem::transmute(words) }
}

fn words(vector: __m512i) -> [u16; GROUP_LEN] {
    // SAFETY: any bits are words.
    unsafe { std::mem::transmute(vector) }
}

/// The even words of two vectors, and the odd ones.
#[target_feature(enable = "avx512bw")]
#[inline]
fn unzip(low: __m512i, high: __m512i) -> [__m512i; 2] {
    let even = _mm512_slli_epi16::<1>(PLACES);
    let odd = _mm512_add_epi16(even, _mm512_set1_epi16(1));
    [_mm512_permutex2var_epi16(low, even, high), _mm512_permutex2var_epi16(low, odd, high)]
}

/// For each band, a bit for each of a group that shares it.
#[target_feature(enable = "avx512vbmi2")]
#[inline]
fn which_share(bands: &[Bitmap; BANDS], group: &[[u8; 8]; GROUP_LEN]) -> [u32; BANDS] {
    // SAFETY: any bits are vectors.
    let [a, b, c, d]: [__m512i; 4] = unsafe { std::mem::transmute(*group) };
    let ([low_even, low_odd], [high_even, high_odd]) = (unzip(a, b), unzip(c, d));
    let ([first, third], [second, fourth]) = (unzip(low_even, high_even), unzip(low_odd, high_odd));
    let (words, all) = ([first, second, third, fourth, fourth], |word: u32| _mm512_set1_epi16(word as i16));
    let mut found = [0; BANDS];
    for ((found, bitmap), &start) in found.iter_mut().zip(bands).zip(&BAND_STARTS) {
        let at = start as usize / 16;
        let value = _mm512_shrdv_epi16(words[at], words[at + 1], all(start));
        let word_of =
            |half: usize| _mm512_permutex2var_epi16(vector(bitmap[half]), value, vector(bitmap[half + 1]));
        let word = _mm512_mask_blend_epi16(_mm512_test_epi16_mask(value, all(64)), word_of(0), word_of(2));
        *found =
            _mm512_test_epi16_mask(_mm512_shrdv_epi16(word, word, _mm512_srli_epi16::<7>(value)), all(1));
    }
    found
}

#[target_feature(enable = "avx512vbmi2,bmi2,popcnt")]
fn for_each_sharing(
    bands: &[Bitmap; BANDS],
    block: &[[u8; 8]],
    mut upcoming: &[u8],
    mut visit: impl FnMut(usize, u64),
) {
    let ((groups, rest), mut last) = (block.as_chunks(), [[0; 8]; GROUP_LEN]);
    last[..rest.len()].copy_from_slice(rest);
    let mut shares = [[0; BANDS]; BLOCK_LEN / GROUP_LEN];
    let shares = &mut shares[..block.len().div_ceil(GROUP_LEN)];
    for (at, shares) in shares.iter_mut().enumerate() {
        // Half of the next block, and the other half between the bands.
        prefetch(&mut upcoming, GROUP_LEN / 16);
        *shares = which_share(bands, groups.get(at).unwrap_or(&last));
    }
    let mut places = [0; BLOCK_LEN + GROUP_LEN];
    for band in 0..BANDS {
        prefetch(&mut upcoming, (BLOCK_LEN / 16).div_ceil(BANDS));
        let (mut count, mut own) = (0, PLACES);
        for shares in &*shares {
            places[count % BLOCK_LEN..][..GROUP_LEN].copy_from_slice(&words(_mm512_mask_compress_epi16(
                own,
                shares[band],
                own,
            )));
            count += shares[band].count_ones() as usize;
            own = _mm512_add_epi16(own, _mm512_set1_epi16(GROUP_LEN as i16));
        }
        // The last group's padding is beyond the block.
        for &old in places[..count].iter().filter_map(|&place| block.get(usize::from(place))) {
            visit(band, u64::from_le_bytes(old));
        }
    }
}
