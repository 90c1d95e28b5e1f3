//! A frame as the matcher compares it.

use num_complex::Complex32;
use serde::{Deserialize, Serialize};

use crate::statistics::sum;

/// The complex values of a pattern. With more, radios' artefacts in the weakest were taken for the room.
pub(crate) const DIMENSIONS: usize = 8;

/// A real number for each dimension.
pub(crate) type Diagonal = [f32; DIMENSIONS];

/// A channel, of which only the direction matters: its gain and common phase mean nothing.
pub(crate) trait Direction: Copy {
    const ZERO: Self;

    /// The inner product with another.
    fn dot(&self, other: &Self) -> Complex32;

    /// Adds another times a factor.
    fn add(&mut self, other: &Self, factor: Complex32);

    /// At unit length, or all zeros.
    fn unit(&self) -> Self {
        let (mut unit, energy) = (Self::ZERO, self.dot(self).re);
        if energy.is_normal() {
            unit.add(self, energy.sqrt().recip().into());
        }
        unit
    }

    /// The share of one unit channel's energy that lies along the other: 1 if they are alike, 0 if unrelated.
    fn similarity(&self, other: &Self) -> f32 {
        self.dot(other).norm_sqr()
    }
}

/// A channel in its link's basis.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pattern {
    pub(crate) re: Diagonal,
    pub(crate) im: Diagonal,
}

impl Pattern {
    pub(crate) fn from_fn(value: impl Fn(usize) -> Complex32) -> Self {
        let values: [Complex32; DIMENSIONS] = std::array::from_fn(value);
        Self { re: values.map(|value| value.re), im: values.map(|value| value.im) }
    }

    pub(crate) fn at(&self, dimension: usize) -> Complex32 {
        Complex32::new(self.re[dimension], self.im[dimension])
    }

    pub(crate) fn scaled(&self, factors: &Diagonal) -> Self {
        let scale = |parts: &Diagonal| std::array::from_fn(|at| parts[at] * factors[at]);
        Self { re: scale(&self.re), im: scale(&self.im) }
    }

    pub(crate) fn is_unit(&self) -> bool {
        (self.dot(self).re - 1.0).abs() < 1e-3
    }
}

impl Direction for Pattern {
    const ZERO: Self = Self { re: [0.0; DIMENSIONS], im: [0.0; DIMENSIONS] };

    fn dot(&self, other: &Self) -> Complex32 {
        let re: Diagonal = std::array::from_fn(|at| self.re[at] * other.re[at] + self.im[at] * other.im[at]);
        let im: Diagonal = std::array::from_fn(|at| self.im[at] * other.re[at] - self.re[at] * other.im[at]);
        Complex32::new(sum(&re), sum(&im))
    }

    fn add(&mut self, other: &Self, factor: Complex32) {
        for at in 0..DIMENSIONS {
            self.re[at] += other.re[at] * factor.re - other.im[at] * factor.im;
            self.im[at] += other.re[at] * factor.im + other.im[at] * factor.re;
        }
    }
}

/// The sum of the outer products of some unit patterns, in constant memory.
#[derive(Clone, Debug, Default)]
pub(crate) struct Scatter([Pattern; DIMENSIONS]);

impl Scatter {
    pub(crate) fn add(&mut self, pattern: &Pattern) {
        for (at, column) in self.0.iter_mut().enumerate() {
            column.add(pattern, pattern.at(at).conj());
        }
    }

    /// One over the mean similarity of all pairs: 1 for a steady link, however long it is heard, and up to
    /// their number for one that hops among unrelated patterns.
    pub(crate) fn variety(&self) -> f32 {
        let trace: f32 = self.0.iter().enumerate().map(|(at, column)| column.re[at]).sum();
        let similarity: f32 = self.0.iter().map(|column| column.dot(column).re).sum();
        if similarity > 0.0 { (trace * trace / similarity).clamp(1.0, DIMENSIONS as f32) } else { 1.0 }
    }
}
