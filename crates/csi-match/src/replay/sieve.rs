//! Rules out stored fingerprints 32 at a time, on a processor that counts bits in vectors.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::bands::{BAND_BITS, BAND_STARTS, BANDS, value_of_band};

/// The fingerprints in a vector, and in a group: the values of one band in a group fill a vector.
const LANES: usize = 8;
const GROUP_LEN: usize = 4 * LANES;
/// With more, most stored fingerprints share a band with one, and the index is faster.
const MAX_FRAMES: usize = 200;

/// A bit for each value of a band. Its lowest seven bits choose the word.
type Bitmap = [[u16; GROUP_LEN]; 4];
const _: () = assert!(8 * size_of::<Bitmap>() == 1 << BAND_BITS);

/// A value exists only where the processor has the instructions.
pub(super) struct Sieve {
    /// The values that a recording's fingerprints have.
    bands: Box<[Bitmap; BANDS]>,
    /// The stored fingerprints that have any of them.
    sharing: Vec<u64>,
}

impl Sieve {
    pub(super) fn new(prints: &[u64]) -> Option<Self> {
        let can_run = is_x86_feature_detected!("avx512vbmi2") && is_x86_feature_detected!("avx512vpopcntdq");
        if !can_run || prints.len() > MAX_FRAMES {
            return None;
        }
        let mut bands = Box::new([[[0; GROUP_LEN]; 4]; BANDS]);
        for (band, bitmap) in bands.iter_mut().enumerate() {
            for value in prints.iter().map(|&print| value_of_band(print, band)) {
                bitmap.as_flattened_mut()[value % 128] |= 1 << (value / 128);
            }
        }
        Some(Self { bands, sharing: Vec::with_capacity(1024) })
    }

    pub(super) fn add(&mut self, olds: &[[u8; 8]]) {
        // SAFETY: `new` has found the instructions.
        unsafe { keep_sharing(&self.bands, olds, &mut self.sharing) }
    }

    /// Those added that share a band with one of `prints`, and differ from one in at most so many bits.
    pub(super) fn within(&self, prints: &[u64], bits: u32) -> Vec<[u8; 8]> {
        // SAFETY: as above.
        unsafe { within(&self.sharing, prints, bits) }
    }
}

/// Starts to load what will be read soon. A history is far larger than the processor's caches.
pub(super) fn prefetch(bytes: &[u8]) {
    for line in bytes.chunks(64).take(64) {
        // SAFETY: every x86-64 has the instruction, and it changes nothing.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(line.as_ptr().cast()) }
    }
}

/// The first eight values of eight bytes, or all, and the lanes that they fill.
#[target_feature(enable = "avx512f")]
fn load<T>(values: &[T]) -> (__m512i, __mmask8) {
    const { assert!(size_of::<T>() == 8) };
    let lanes = ((1_u16 << values.len().min(LANES)) - 1) as u8;
    // SAFETY: only the lanes that `values` has are read.
    (unsafe { _mm512_maskz_loadu_epi64(lanes, values.as_ptr().cast()) }, lanes)
}

fn vector(words: [u16; GROUP_LEN]) -> __m512i {
    // SAFETY: any bits are a vector.
    unsafe { std::mem::transmute(words) }
}

/// The even words of two vectors, and the odd ones.
#[target_feature(enable = "avx512bw")]
fn unzip(low: __m512i, high: __m512i) -> [__m512i; 2] {
    const EVEN: [u16; GROUP_LEN] = [
        0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30, 32, 34, 36, 38, 40, 42, 44, 46, 48, 50,
        52, 54, 56, 58, 60, 62,
    ];
    let odd = _mm512_add_epi16(vector(EVEN), _mm512_set1_epi16(1));
    [_mm512_permutex2var_epi16(low, vector(EVEN), high), _mm512_permutex2var_epi16(low, odd, high)]
}

/// A bit for each of a group, set if it shares a band.
#[target_feature(enable = "avx512vbmi2")]
fn which_share(bands: &[Bitmap; BANDS], [a, b, c, d]: [__m512i; 4]) -> u32 {
    let ([low_even, low_odd], [high_even, high_odd]) = (unzip(a, b), unzip(c, d));
    let ([first, third], [second, fourth]) = (unzip(low_even, high_even), unzip(low_odd, high_odd));
    let (words, all) = ([first, second, third, fourth, fourth], |word: u32| _mm512_set1_epi16(word as i16));
    let mut found = _mm512_setzero_si512();
    for (bitmap, &start) in bands.iter().zip(&BAND_STARTS) {
        let at = start as usize / 16;
        let value = _mm512_shrdv_epi16(words[at], words[at + 1], all(start));
        let word_of =
            |half: usize| _mm512_permutex2var_epi16(vector(bitmap[half]), value, vector(bitmap[half + 1]));
        let word = _mm512_mask_blend_epi16(_mm512_test_epi16_mask(value, all(64)), word_of(0), word_of(2));
        found = _mm512_or_si512(found, _mm512_shrdv_epi16(word, word, _mm512_srli_epi16::<7>(value)));
    }
    _mm512_test_epi16_mask(found, all(1))
}

#[target_feature(enable = "avx512vbmi2,popcnt")]
fn keep_sharing(bands: &[Bitmap; BANDS], olds: &[[u8; 8]], sharing: &mut Vec<u64>) {
    sharing.reserve(olds.len() + LANES);
    let mut len = sharing.len();
    for group in olds.chunks(GROUP_LEN) {
        let part = |at: usize| load(&group[group.len().min(at * LANES)..]).0;
        let parts = [part(0), part(1), part(2), part(3)];
        let shares = which_share(bands, parts) & u32::MAX >> (GROUP_LEN - group.len());
        for (part, kept) in parts.into_iter().zip(shares.to_le_bytes()) {
            // SAFETY: there is room for all of `olds` and one more vector.
            unsafe {
                _mm512_storeu_si512(
                    sharing.as_mut_ptr().add(len).cast(),
                    _mm512_mask_compress_epi64(part, kept, part),
                )
            };
            len += kept.count_ones() as usize;
        }
    }
    // SAFETY: so many were written.
    unsafe { sharing.set_len(len) };
}

#[target_feature(enable = "avx512f,avx512vpopcntdq")]
fn within(olds: &[u64], prints: &[u64], bits: u32) -> Vec<[u8; 8]> {
    let mut near = Vec::new();
    for some in olds.chunks(LANES) {
        let ((olds, lanes), mut least) = (load(some), _mm512_set1_epi64(64));
        for print in prints {
            let differing = _mm512_xor_si512(olds, _mm512_set1_epi64(print.cast_signed()));
            least = _mm512_min_epu64(least, _mm512_popcnt_epi64(differing));
        }
        let lanes = _mm512_mask_cmple_epu64_mask(lanes, least, _mm512_set1_epi64(bits.into()));
        if lanes != 0 {
            near.extend(
                (0..some.len()).filter(|lane| lanes >> lane & 1 == 1).map(|lane| some[lane].to_le_bytes()),
            );
        }
    }
    near
}
