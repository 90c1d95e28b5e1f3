//! The subcarriers that matching uses, and a frame's values on them.

use cba_proto::csi::{Frame, Iq, Link};
use num_complex::Complex32;

use crate::pattern::Direction;
use crate::statistics::sum;

/// Most subcarriers on a grid.
pub(crate) const MAX_BINS: usize = 64;

/// A frame whose power stays within this share of its first subcarrier's is no measurement: noise alone
/// would vary more. Constant and saturated frames are like that.
const LEAST_RIPPLE: f32 = 0.04;

/// One over the subcarrier spacing.
pub(crate) const SYMBOL_NS: f32 = 3200.0;

/// Subcarriers in pairs about the middle of a band, so that a channel has a mirror image.
/// Wide bands are thinned, which keeps their delay resolution and makes every band cost the same.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Grid {
    /// Rising, and counted from the receiver's centre.
    subcarriers: Vec<i16>,
    fft_size: usize,
    /// The least distance between two of them.
    pub(crate) step: i16,
    /// The indices whose successor is one step away.
    pub(crate) neighbours: Vec<u8>,
}

/// A frame's raw values on a grid; zero beyond its length. Each is one word, with the real part in its low half.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sample(pub(crate) [i32; MAX_BINS]);

/// Values on a grid; zero beyond its length.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Spectrum(pub(crate) [Complex32; MAX_BINS]);

impl Grid {
    /// The grid of a link, unless the link is impossible.
    pub(crate) fn new(link: &Link) -> Option<Self> {
        let bins = link.band.width.bins() as i16;
        let stride = bins / 64;
        let offered: Vec<i16> =
            link.subcarriers().filter(|k| stride == 1 || k & (stride - 1) == 2 % stride).collect();
        if offered.is_empty() {
            return None;
        }
        let middle = (2 * i16::from(link.band.index) + 1) * (bins / 2) - link.width.bins() as i16 / 2;
        let paired = |sum: i16| -> Vec<i16> {
            offered.iter().copied().filter(|k| offered.binary_search(&(sum - k)).is_ok()).collect()
        };
        let mut subcarriers = paired(2 * middle);
        if 2 * subcarriers.len() < offered.len() {
            // The Intel 5300 reports even subcarriers below the centre and odd ones above it.
            subcarriers = paired(2 * middle + 1);
        }
        let step = subcarriers.windows(2).map(|pair| pair[1] - pair[0]).min()?;
        let is_neighbour = |&at: &u8| subcarriers[usize::from(at) + 1] - subcarriers[usize::from(at)] == step;
        let neighbours = (0..subcarriers.len().min(MAX_BINS) as u8 - 1).filter(is_neighbour).collect();
        let fits = subcarriers.len() <= MAX_BINS;
        fits.then_some(Self { subcarriers, fft_size: link.width.bins(), step, neighbours })
    }

    pub(crate) fn len(&self) -> usize {
        self.subcarriers.len()
    }

    pub(crate) fn subcarriers(&self) -> &[i16] {
        &self.subcarriers
    }

    /// Each subcarrier's distance from the middle of the grid, rising.
    pub(crate) fn offsets(&self) -> Vec<f32> {
        let middle = f32::from(self.subcarriers[0] + self.subcarriers[self.len() - 1]) / 2.0;
        self.subcarriers.iter().map(|&k| f32::from(k) - middle).collect()
    }

    /// Reads a frame's values into a sample of this grid. Returns whether they are a measurement.
    #[inline]
    pub(crate) fn read(&self, frame: &Frame, sample: &mut Sample) -> bool {
        let is_whole = frame.bins.len() == self.fft_size
            && (self.gather::<64>(frame, sample)
                || self.gather::<128>(frame, sample)
                || self.gather::<256>(frame, sample));
        let mut powers = sample.0[..self.len()].iter().map(|&word| Sample::unpack(word).norm_sqr());
        let first = powers.next().unwrap_or(0.0);
        is_whole && powers.any(|power| (power - first).abs() > LEAST_RIPPLE * first)
    }

    /// With the size known, no index needs a check.
    #[inline(always)]
    fn gather<const BINS: usize>(&self, frame: &Frame, sample: &mut Sample) -> bool {
        let Ok(bins) = <&[Iq; BINS]>::try_from(&frame.bins[..]) else { return false };
        // A grid has an even length.
        for (values, pair) in
            sample.0.as_chunks_mut::<2>().0.iter_mut().zip(self.subcarriers.as_chunks::<2>().0)
        {
            *values = pair.map(|k| Sample::pack(bins[k as usize % BINS]));
        }
        true
    }
}

impl Sample {
    pub(crate) const ZERO: Self = Self([0; MAX_BINS]);

    /// Conjugated and reversed. That keeps the echoes' delays and any symmetric filter, and changes their phases.
    pub(crate) fn mirrored(&self, grid: &Grid) -> Self {
        let mut mirrored = Self::ZERO;
        for (slot, &word) in mirrored.0.iter_mut().zip(self.0[..grid.len()].iter().rev()) {
            *slot = Self::pack([word as i16, ((word >> 16) as i16).saturating_neg()]);
        }
        mirrored
    }

    /// The power of each value.
    pub(crate) fn powers(&self) -> [f32; MAX_BINS] {
        let mut powers = [0.0; MAX_BINS];
        powers.iter_mut().zip(self.0).for_each(|(power, word)| *power = Self::unpack(word).norm_sqr());
        powers
    }

    #[inline(always)]
    pub(crate) fn pack([re, im]: [i16; 2]) -> i32 {
        i32::from(re.cast_unsigned()) | i32::from(im) << 16
    }

    #[inline(always)]
    pub(crate) fn unpack(word: i32) -> Complex32 {
        Complex32::new((word << 16 >> 16) as f32, (word >> 16) as f32)
    }
}

impl Spectrum {
    /// The power on each of the first so many subcarriers.
    pub(crate) fn powers(&self, bins: usize) -> Vec<f32> {
        self.0[..bins].iter().map(Complex32::norm_sqr).collect()
    }

    /// The first [`MAX_BINS`] values.
    pub(crate) fn new(values: impl IntoIterator<Item = Complex32>) -> Self {
        let mut spectrum = Self::ZERO;
        spectrum.0.iter_mut().zip(values).for_each(|(slot, value)| *slot = value);
        spectrum
    }
}

impl Direction for Spectrum {
    const ZERO: Self = Self([Complex32::ZERO; MAX_BINS]);

    fn dot(&self, other: &Self) -> Complex32 {
        let products: [Complex32; MAX_BINS] = std::array::from_fn(|at| self.0[at] * other.0[at].conj());
        Complex32::new(sum(&products.map(|value| value.re)), sum(&products.map(|value| value.im)))
    }

    fn add(&mut self, other: &Self, factor: Complex32) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, value)| *sum += value * factor);
    }
}
