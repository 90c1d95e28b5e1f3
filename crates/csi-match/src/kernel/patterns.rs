//! Some patterns, with a lane for each.

use super::Kernel;
use super::complex::{Complex, ComplexRow};
use super::lanes::{Lanes, ROW, Work};
use crate::pattern::{DIMENSIONS, Pattern};

#[derive(Clone, Debug, Default)]
pub(crate) struct Patterns {
    pub(super) values: [ComplexRow; DIMENSIONS],
    pub(super) count: usize,
}

impl Patterns {
    /// The first [`ROW`] patterns.
    pub(crate) fn new(patterns: impl Iterator<Item = Pattern>) -> Self {
        let mut all = Self::default();
        for (lane, pattern) in patterns.take(ROW).enumerate() {
            for (at, row) in all.values.iter_mut().enumerate() {
                (row.re[lane], row.im[lane]) = (pattern.re[at], pattern.im[at]);
            }
            all.count += 1;
        }
        all
    }

    pub(crate) fn at(&self, lane: usize) -> Pattern {
        Pattern { re: self.values.map(|row| row.re[lane]), im: self.values.map(|row| row.im[lane]) }
    }

    /// Replaces each pattern by the mean of those that resemble it. That takes out noise and people who walk,
    /// and keeps a router's beams apart.
    pub(crate) fn smooth(&mut self, kernel: Kernel) {
        kernel.run(Smooth(self));
    }

    #[inline(always)]
    pub(super) fn normalise<L: Lanes>(&mut self, lanes: L, part: usize) {
        let mut energy = lanes.splat(0.0);
        for row in &self.values {
            energy = lanes.add(energy, Complex::load(lanes, row, part).power());
        }
        for row in &mut self.values {
            Complex::load(lanes, row, part).normalised(energy).store(row, part);
        }
    }
}

struct Smooth<'a>(&'a mut Patterns);

impl Work for Smooth<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let (before, count) = (self.0.values, self.0.count.min(ROW));
        let zero = Complex::splat(lanes, 0.0, 0.0);
        for part in 0..count.div_ceil(L::LANES) {
            let mut weights = [zero; ROW];
            for (other, weight) in weights.iter_mut().enumerate().take(count) {
                let mut product = zero;
                for row in &before {
                    let theirs = Complex::splat(lanes, row.re[other], row.im[other]);
                    product = product.add_correlation(theirs, Complex::load(lanes, row, part));
                }
                // The product turns the other's phase to ours, and the similarity weighs it.
                *weight = product.scaled(product.power());
            }
            let mut sums = [zero; DIMENSIONS];
            for (other, &weight) in weights.iter().enumerate().take(count) {
                for (sum, row) in sums.iter_mut().zip(&before) {
                    *sum = sum.add_correlation(Complex::splat(lanes, row.re[other], row.im[other]), weight);
                }
            }
            for (sum, row) in sums.iter().zip(&mut self.0.values) {
                sum.store(row, part);
            }
            self.0.normalise(lanes, part);
        }
    }
}
