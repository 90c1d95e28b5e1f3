//! From a frame to its fingerprint.

use std::num::NonZeroU8;

use cba_proto::csi::{Band, Chip, Frame, Link, Width};

use super::excerpt::Excerpt;
use super::rounding::Rounding;
use crate::grid;

const BITS: usize = 64;
/// A frame's mean amplitude in the unit of [`Sample::differences`].
const MEAN_AMPLITUDE: f32 = 8192.0;
/// A step, in standard deviations of the noise. Longer steps survive more rounding; from 3 up,
/// honest frames begin to look alike.
const STEP_IN_NOISE: f32 = 2.3;
/// The noise is estimated anew for about this many frames of a link.
const FRAMES_PER_ESTIMATE: usize = 8;
/// Below this mean amplitude, an ESP32's frames take so few values that honest ones look alike. Its gain
/// control keeps them near 20, but esp-csi undoes that.
const COARSE_AMPLITUDE: f32 = 7.0;

/// The length of a fingerprint's steps: 2 × √2ⁿ in the unit of [`Sample::differences`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Step(u8);

impl Step {
    /// For a fingerprint that fits only an exact copy.
    pub(super) const NONE: Self = Self(0);
    const LONGEST: u8 = 23;

    pub(super) fn from_byte(byte: u8) -> Option<Self> {
        (byte <= Self::LONGEST).then_some(Self(byte))
    }

    pub(super) fn to_byte(self) -> u8 {
        self.0
    }

    fn near(length: f32) -> Self {
        Self(((2.0 * (length / 2.0).log2()).round() as u8).clamp(1, Self::LONGEST))
    }

    /// 2¹⁶ over the length, in integers so that every machine gets the same bits.
    /// Any step but [`Self::NONE`] gives 16 bits, which every processor multiplies several at a time.
    fn reciprocal(self) -> i16 {
        ([32768, 23170][usize::from(self.0 % 2)] >> (self.0 / 2)) as i16
    }
}

/// A mean amplitude, in eighths of an octave.
pub(super) type Level = NonZeroU8;

/// What is kept of a frame until its recording ends.
#[derive(Clone, Debug)]
pub(super) struct Sample {
    pub(super) link: Link,
    /// Its place in the recording.
    pub(super) number: u64,
    /// Each is between two subcarriers a third of the band apart.
    differences: [i16; BITS],
    /// How many of the first differences run along the band without a jump.
    smooth: u8,
    mean_amplitude: f32,
    /// Only of an 8-bit chip.
    pub(super) excerpt: Option<Box<Excerpt>>,
}

/// Where the values that count lie in a frame. Finding that takes as long as all else, so it is kept for the next.
#[derive(Clone, Debug, Default)]
pub(super) struct Layout {
    of: Option<(Chip, Band, Width)>,
    positions: Vec<usize>,
}

impl Layout {
    fn positions(&mut self, link: &Link) -> &[usize] {
        let of = (link.chip, link.band, link.width);
        if self.of.replace(of) != Some(of) {
            self.positions.clear();
            self.positions
                .extend(link.subcarriers().take(BITS).map(|subcarrier| link.width.position(subcarrier)));
        }
        &self.positions
    }
}

impl Sample {
    #[inline(always)]
    pub(super) fn of(frame: &Frame, layout: &mut Layout, number: u64, rounding: Rounding) -> Option<Self> {
        let (link, positions) = (frame.link, layout.positions(&frame.link));
        // Packed in words, they are worked on several at a time. Those beyond the count mean nothing.
        let (mut words, count) = ([0; BITS], positions.len());
        for (word, &position) in words.iter_mut().zip(positions) {
            *word = grid::Sample::pack(*frame.bins.get(position)?);
        }
        let mut amplitudes = [0.0_f32; BITS];
        // With both parts in one loop, the compiler works on one value at a time.
        for shift in [0, 16] {
            for (power, &word) in amplitudes.iter_mut().zip(&words) {
                let part = rounding.undo(grid::Sample::unpack(word >> shift).re);
                *power += part * part;
            }
        }
        amplitudes.iter_mut().for_each(|power| *power = power.sqrt());
        let mean_amplitude = amplitudes[..count].iter().sum::<f32>() / count.max(1) as f32;
        // Under one count, even honest frames are often equal.
        if mean_amplitude == 0.0 || (link.chip == Chip::Esp32 && mean_amplitude < 1.0) {
            return None;
        }
        let scale = MEAN_AMPLITUDE / mean_amplitude * 0.5_f32.sqrt();
        let mut differences = [0; BITS];
        // With fewer than 64 subcarriers, each further lap pairs them at another distance.
        for (lap, differences) in differences.chunks_mut(count).enumerate() {
            let (near, far) = amplitudes[..count].split_at((count / 3 + 3 * lap) % count);
            let mut others = [0.0; BITS];
            others[..far.len()].copy_from_slice(far);
            others[far.len()..count].copy_from_slice(near);
            for ((difference, a), b) in differences.iter_mut().zip(&amplitudes).zip(&others) {
                *difference = ((a - b) * scale) as i16;
            }
        }
        let excerpt = has_8_bits(link.chip).then(|| Excerpt::of(frame)).flatten().map(Box::new);
        Some(Self { link, number, excerpt, differences, smooth: (count - count / 3) as u8, mean_amplitude })
    }

    #[inline(always)]
    pub(super) fn fingerprint(&self, step: Step) -> u64 {
        if step == Step::NONE {
            let mix = |hash: u64, &value: &i16| {
                (hash ^ value as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
            };
            return self.differences.iter().fold(1, mix);
        }
        // Equal amplitudes are common on the 8-bit chips, so zero must not lie on a step's edge.
        const OFFSET: i32 = 24_000;
        let reciprocal = step.reciprocal();
        let is_odd = |difference: i16| ((i32::from(difference) * i32::from(reciprocal) + OFFSET) >> 16) & 1;
        let mut odd = [0; BITS];
        for (odd, &difference) in odd.iter_mut().zip(&self.differences) {
            *odd = is_odd(difference) as u8;
        }
        // The product's highest byte has the eight bytes' lowest bits, the first byte's highest.
        let packed = |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x8040_2010_0804_0201) >> 56;
        odd.as_chunks().0.iter().fold(0, |bits, eight| (bits << 8) | packed(eight))
    }

    /// The frame's level, if its chip holds that steady. On the 8-bit chips it varies tenfold.
    pub(super) fn level(&self) -> Option<Level> {
        Level::new(((8.0 * self.mean_amplitude.log2()) as u8).max(1)).filter(|_| !has_8_bits(self.link.chip))
    }

    /// Whether its amplitude is under two thirds of what a Raspberry Pi gives.
    pub(super) fn is_faint(&self) -> bool {
        self.mean_amplitude < 350.0 && !has_8_bits(self.link.chip)
    }

    fn is_coarse(&self) -> bool {
        self.mean_amplitude < COARSE_AMPLITUDE && self.link.chip == Chip::Esp32
    }

    /// The noise of two frames of a link. A change of the channel is smooth along the band, so the
    /// second differences leave it out.
    fn noise_against(&self, other: &Self) -> f32 {
        let change: [f32; BITS] =
            std::array::from_fn(|i| f32::from(self.differences[i]) - f32::from(other.differences[i]));
        let bends = change[..self.smooth.into()].windows(3).map(|three| three[0] - 2.0 * three[1] + three[2]);
        let count = bends.len() as f32;
        // A second difference has 6 times the variance of its terms, and there are two frames.
        (bends.map(|bend| bend * bend).sum::<f32>() / (12.0 * count)).sqrt()
    }
}

fn has_8_bits(chip: Chip) -> bool {
    matches!(chip, Chip::Esp32 | Chip::Intel5300)
}

/// The step for each of one link's samples, which are in their order of arrival.
pub(super) fn steps<'a>(link: &'a [&Sample]) -> impl Iterator<Item = Step> + 'a {
    let stretch = link.len().div_ceil((link.len() / FRAMES_PER_ESTIMATE).max(1)).max(1);
    let steps = Vec::from_iter(link.chunks(stretch).map(|samples| {
        let fine = Vec::from_iter(samples.iter().copied().filter(|sample| !sample.is_coarse()));
        if fine.is_empty() { Step::NONE } else { step_of(&fine) }
    }));
    // Some come out long by chance, so the median is their limit. Not on an 8-bit chip, whose noise varies tenfold.
    let mut sorted = steps.clone();
    sorted.sort_unstable();
    let is_steady = link.iter().all(|sample| !has_8_bits(sample.link.chip));
    let longest = sorted.get(sorted.len() / 2).copied().filter(|_| is_steady).unwrap_or(Step(Step::LONGEST));
    link.chunks(stretch).zip(steps).flat_map(move |(samples, step)| {
        let step = step.min(longest);
        samples.iter().map(move |sample| if sample.is_coarse() { Step::NONE } else { step })
    })
}

/// Too short a step only costs tolerance, and too long a step could refuse honest proofs. So this
/// goes by the quieter frames, and by the rounding alone where there are too few to tell.
fn step_of(samples: &[&Sample]) -> Step {
    let pairs = samples.windows(2).map(|pair| pair[0].noise_against(pair[1]));
    let mut noises: Vec<f32> = pairs.filter(|&noise| noise > 0.0).collect();
    noises.sort_unstable_by(f32::total_cmp);
    let noise = match noises.len() {
        0..3 => MEAN_AMPLITUDE / samples[0].mean_amplitude / 12.0_f32.sqrt(),
        count => noises[count / 4],
    };
    Step::near(STEP_IN_NOISE * noise)
}

/// The median of the steady levels.
pub(super) fn typical_level(samples: &[Sample]) -> Option<Level> {
    let mut levels: Vec<Level> = samples.iter().filter_map(Sample::level).collect();
    levels.sort_unstable();
    levels.get(levels.len() / 2).copied()
}
