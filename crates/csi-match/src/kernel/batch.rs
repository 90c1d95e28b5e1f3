//! From raw values to patterns, with a lane for each frame.

use num_complex::Complex32;

use super::Kernel;
use super::complex::{Complex, ComplexRow};
use super::lanes::{Lanes, ROW, Work};
use super::patterns::Patterns;
use crate::grid::{Grid, MAX_BINS, Sample, Spectrum};
use crate::pattern::COMPONENTS;

/// Most frames in a batch.
pub(crate) const FRAMES: usize = ROW;

/// The spectra of some frames, without the radios' filters and with their mean delay at zero.
pub(crate) struct Batch<'a> {
    kernel: Kernel,
    grid: &'a Grid,
    frames: usize,
    bins: [ComplexRow; MAX_BINS],
}

impl<'a> Batch<'a> {
    #[inline(always)]
    pub(crate) fn new(kernel: Kernel, grid: &'a Grid) -> Self {
        Self { kernel, grid, frames: 0, bins: [ComplexRow::ZERO; MAX_BINS] }
    }

    /// Replaces the frames with the first [`FRAMES`] samples.
    pub(crate) fn clean(&mut self, samples: &[Sample], equaliser: &Spectrum) {
        self.frames = samples.len().min(FRAMES);
        self.kernel.run(Clean { batch: self, samples, equaliser });
    }

    pub(crate) fn spectra(&self) -> impl Iterator<Item = Spectrum> {
        (0..self.frames)
            .map(|lane| Spectrum::new(self.bins.iter().map(|bin| Complex32::new(bin.re[lane], bin.im[lane]))))
    }

    /// Folds each spectrum as [`Grid::fold`] does, and projects it with one row of weights for each value.
    pub(crate) fn project(&self, basis: &[[f32; COMPONENTS]], patterns: &mut Patterns) {
        patterns.count = self.frames;
        self.kernel.run(Project { batch: self, basis, components: &mut patterns.components });
    }
}

struct Clean<'a, 'b> {
    batch: &'a mut Batch<'b>,
    samples: &'a [Sample],
    equaliser: &'a Spectrum,
}

impl Work for Clean<'_, '_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let Batch { grid, frames, bins, .. } = self.batch;
        let samples: [&Sample; ROW] =
            std::array::from_fn(|lane| self.samples.get(lane).unwrap_or(&Sample([0; MAX_BINS])));
        for part in 0..frames.div_ceil(L::LANES).min(ROW / L::LANES) {
            for first in (0..grid.len().min(MAX_BINS)).step_by(L::LANES) {
                let words = words_by_bin(lanes, &samples[part * L::LANES..], first);
                let (bins, factors) =
                    (&mut bins[first..][..L::LANES], &self.equaliser.0[first..][..L::LANES]);
                for at in 0..L::LANES {
                    let factor = Complex::splat(lanes, factors[at].re, factors[at].im);
                    (Complex::unpack(lanes, words[at]) * factor).store(&mut bins[at], part);
                }
            }
            align(lanes, grid, bins, part);
        }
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
#[inline(always)]
fn align<L: Lanes>(lanes: L, grid: &Grid, bins: &mut [ComplexRow; MAX_BINS], part: usize) {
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
}

struct Project<'a> {
    batch: &'a Batch<'a>,
    basis: &'a [[f32; COMPONENTS]],
    components: &'a mut [ComplexRow; COMPONENTS],
}

impl Work for Project<'_> {
    #[inline(always)]
    fn run<L: Lanes>(mut self, lanes: L) {
        for part in 0..self.batch.frames.div_ceil(L::LANES).min(ROW / L::LANES) {
            if L::REGISTERS >= 32 {
                self.in_groups::<L, 10>(lanes, part)
            } else {
                self.in_groups::<L, 4>(lanes, part)
            }
            let mut energy = lanes.splat(0.0);
            for component in self.components.iter() {
                energy = lanes.add(energy, Complex::load(lanes, component, part).power());
            }
            for component in self.components.iter_mut() {
                Complex::load(lanes, component, part).normalised(energy).store(component, part);
            }
        }
    }
}

impl Project<'_> {
    /// Sums so many components at a time, in registers.
    #[inline(always)]
    fn in_groups<L: Lanes, const GROUP: usize>(&mut self, lanes: L, part: usize) {
        let count = self.batch.grid.len();
        let (lower, upper) = self.batch.bins[..count].split_at(count / 2);
        for (group, components) in self.components.as_chunks_mut::<GROUP>().0.iter_mut().enumerate() {
            let mut sums = [Complex::splat(lanes, 0.0, 0.0); GROUP];
            for ((low, high), [for_even, for_odd]) in
                lower.iter().rev().zip(upper).zip(self.basis.as_chunks().0)
            {
                let (low, high) = (Complex::load(lanes, low, part), Complex::load(lanes, high, part));
                let (even, odd) = (high + low, high.turned_difference(low));
                for (at, sum) in sums.iter_mut().enumerate() {
                    let at = GROUP * group + at;
                    *sum = sum.add_weighted(even, for_even[at]).add_weighted(odd, for_odd[at]);
                }
            }
            for (sum, component) in sums.iter().zip(components) {
                sum.store(component, part);
            }
        }
    }
}
