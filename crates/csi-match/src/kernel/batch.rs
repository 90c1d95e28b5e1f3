//! From raw values to patterns, with a lane for each frame.

use num_complex::Complex32;

use super::Kernel;
use super::complex::{Complex, ComplexRow};
use super::lanes::{Lanes, ROW, Row, Work};
use super::patterns::Patterns;
use crate::grid::{Grid, MAX_BINS, Sample, Spectrum};
use crate::pattern::{DIMENSIONS, Direction, Pattern};
use crate::tuning::tuning;

/// Most frames in a batch.
pub(crate) const FRAMES: usize = ROW;

/// The spectra of the frames of one window, with their mean delay at zero.
pub(crate) struct Batch<'a> {
    kernel: Kernel,
    grid: &'a Grid,
    frames: usize,
    bins: [ComplexRow; MAX_BINS],
    /// 1 for each frame, but 0 for those that are drowned in noise.
    kept: Row,
}

impl<'a> Batch<'a> {
    #[inline(always)]
    pub(crate) fn new(kernel: Kernel, grid: &'a Grid) -> Self {
        Self { kernel, grid, frames: 0, bins: [ComplexRow::ZERO; MAX_BINS], kept: [0.0; ROW] }
    }

    /// Replaces the frames with the first [`FRAMES`] samples.
    pub(crate) fn load<'b>(&mut self, samples: impl Iterator<Item = &'b Sample>) {
        let mut lanes = [&Sample::ZERO; ROW];
        self.frames = lanes.iter_mut().zip(samples).map(|(lane, sample)| *lane = sample).count();
        let coherences = self.kernel.run(Load { batch: self, samples: &lanes });
        // It is the same at any place, so that dropping frames never favours an impostor.
        let least = coherences.iter().fold(0.0, |best, &one| one.max(best)) - tuning().drowned;
        self.kept = coherences.map(|coherence| f32::from(coherence >= least));
    }

    /// The lanes of the frames that are not drowned.
    pub(crate) fn kept(&self) -> impl Iterator<Item = usize> {
        (0..self.frames).filter(|&lane| self.kept[lane] > 0.0)
    }

    /// At unit length.
    pub(crate) fn spectrum(&self, lane: usize) -> Spectrum {
        Spectrum::new(self.bins.iter().map(|bin| Complex32::new(bin.re[lane], bin.im[lane]))).unit()
    }

    /// Projects each spectrum on a basis that has a row for each subcarrier. A drowned frame gives zeros.
    pub(crate) fn project(&self, basis: &[Pattern], patterns: &mut Patterns) {
        patterns.count = self.frames;
        self.kernel.run(Project { batch: self, basis, patterns });
    }
}

struct Load<'a, 'b> {
    batch: &'a mut Batch<'b>,
    samples: &'a [&'a Sample; ROW],
}

/// Gives each frame's correlation between neighbouring subcarriers: near 1 for a channel, and near 0 for noise.
impl Work<Row> for Load<'_, '_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) -> Row {
        let Batch { grid, frames, bins, .. } = self.batch;
        let mut coherences = [0.0; ROW];
        for part in 0..frames.div_ceil(L::LANES).min(ROW / L::LANES) {
            let mut energy = lanes.splat(1.0);
            for first in (0..grid.len().min(MAX_BINS)).step_by(L::LANES) {
                let words = words_by_bin(lanes, &self.samples[part * L::LANES..], first);
                let bins = &mut bins[first..][..L::LANES];
                for at in 0..L::LANES {
                    let value = Complex::unpack(lanes, words[at]);
                    energy = lanes.add(energy, value.power());
                    value.store(&mut bins[at], part);
                }
            }
            let agreement = lanes.sqrt(align(lanes, grid, bins, part).power());
            lanes.store(&mut coherences, part, lanes.div(agreement, energy));
        }
        coherences
    }
}

/// A vector for each of as many bins as there are lanes, from the `first` on, with a lane for each sample.
#[inline(always)]
fn words_by_bin<L: Lanes>(lanes: L, samples: &[&Sample], first: usize) -> [L::Vector; ROW] {
    let mut vectors = [lanes.splat(0.0); ROW];
    for lane in 0..L::LANES {
        let (words, mut row) = (&samples[lane].0[first..][..L::LANES], [0.0; ROW]);
        for at in 0..L::LANES {
            row[at] = f32::from_bits(words[at].cast_unsigned());
        }
        vectors[lane] = lanes.load(&row, 0);
    }
    lanes.transpose(&mut vectors);
    vectors
}

/// Takes out the even advance of the phase over the band: the receiver's timing error and the mean delay.
/// Returns the sum of the neighbouring subcarriers' products.
#[inline(always)]
fn align<L: Lanes>(lanes: L, grid: &Grid, bins: &mut [ComplexRow; MAX_BINS], part: usize) -> Complex<L> {
    let mut retreat = Complex::splat(lanes, 0.0, 0.0);
    for &at in &grid.neighbours {
        let (this, next) = (&bins[usize::from(at)], &bins[usize::from(at) + 1]);
        // A sum of products, not multiply-adds, whose longer chain each step would wait for.
        retreat = retreat + Complex::load(lanes, this, part).correlation(Complex::load(lanes, next, part));
    }
    let one = Complex::splat(lanes, 1.0, 0.0);
    let whole_step = retreat.unit();
    let half_step = (whole_step + one).unit();
    // The grid is symmetric, so the turns go outwards from its middle, and each serves two subcarriers.
    let (lower, upper) = bins[..grid.len()].split_at_mut(grid.len() / 2);
    let subcarriers = &grid.subcarriers()[lower.len() - 1..];
    let (mut turn, mut across) = (one, one);
    for (at, ((low, high), pair)) in lower.iter_mut().rev().zip(upper).zip(subcarriers.windows(2)).enumerate()
    {
        let (mut gap, turned) = (pair[1] - pair[0], if at == 0 { &mut across } else { &mut turn });
        while gap >= grid.step {
            (gap, *turned) = (gap - grid.step, *turned * whole_step);
        }
        if gap > 0 {
            *turned = *turned * half_step;
        }
        (Complex::load(lanes, high, part) * across * turn).store(high, part);
        Complex::load(lanes, low, part).correlation(turn).store(low, part);
    }
    retreat
}

struct Project<'a> {
    batch: &'a Batch<'a>,
    basis: &'a [Pattern],
    patterns: &'a mut Patterns,
}

impl Work for Project<'_> {
    #[inline(always)]
    fn run<L: Lanes>(mut self, lanes: L) {
        for part in 0..self.batch.frames.div_ceil(L::LANES).min(ROW / L::LANES) {
            if L::REGISTERS >= 32 {
                self.in_groups::<L, DIMENSIONS>(lanes, part)
            } else {
                self.in_groups::<L, 4>(lanes, part)
            }
            self.patterns.normalise(lanes, part);
        }
    }
}

impl Project<'_> {
    /// Sums so many dimensions at a time, in registers.
    #[inline(always)]
    fn in_groups<L: Lanes, const GROUP: usize>(&mut self, lanes: L, part: usize) {
        let kept = lanes.load(&self.batch.kept, part);
        for (group, values) in self.patterns.values.as_chunks_mut::<GROUP>().0.iter_mut().enumerate() {
            let mut sums = [Complex::splat(lanes, 0.0, 0.0); GROUP];
            for (bin, row) in self.batch.bins.iter().zip(self.basis) {
                let bin = Complex::load(lanes, bin, part);
                for (at, sum) in sums.iter_mut().enumerate() {
                    let at = GROUP * group + at;
                    *sum = sum.add_correlation(bin, Complex::splat(lanes, row.re[at], row.im[at]));
                }
            }
            for (sum, value) in sums.iter().zip(values) {
                sum.scaled(kept).store(value, part);
            }
        }
    }
}
