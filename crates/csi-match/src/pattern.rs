//! A frame as the matcher compares it.

use num_complex::Complex32;

use crate::grid::sum;

/// Complex components of a pattern. With 16, weak links were confused more often.
pub(crate) const COMPONENTS: usize = 20;

/// A real number for each component.
pub(crate) type Diagonal = [f32; COMPONENTS];

/// A channel in its link's basis. That of a frame has unit length, and its common phase means nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Pattern {
    pub(crate) re: Diagonal,
    pub(crate) im: Diagonal,
}

impl Pattern {
    pub(crate) fn from_fn(component: impl Fn(usize) -> Complex32) -> Self {
        let values: [Complex32; COMPONENTS] = std::array::from_fn(component);
        Self { re: values.map(|value| value.re), im: values.map(|value| value.im) }
    }

    pub(crate) fn at(&self, component: usize) -> Complex32 {
        Complex32::new(self.re[component], self.im[component])
    }

    #[inline(always)]
    pub(crate) fn powers(&self) -> Diagonal {
        std::array::from_fn(|at| self.re[at] * self.re[at] + self.im[at] * self.im[at])
    }

    /// The inner product with another pattern.
    pub(crate) fn dot(&self, other: &Self) -> Complex32 {
        let total = |terms: Diagonal| {
            let add = |sums: [f32; 4], four: &[f32; 4]| std::array::from_fn(|at| sums[at] + four[at]);
            sum(&terms.as_chunks().0.iter().fold([0.0; 4], add))
        };
        Complex32::new(
            total(std::array::from_fn(|at| self.re[at] * other.re[at] + self.im[at] * other.im[at])),
            total(std::array::from_fn(|at| self.im[at] * other.re[at] - self.re[at] * other.im[at])),
        )
    }

    /// The share of one unit pattern's energy that lies along the other: 1 if they are alike, 0 if unrelated.
    pub(crate) fn similarity(&self, other: &Self) -> f32 {
        self.dot(other).norm_sqr()
    }

    /// Adds another pattern times a factor.
    pub(crate) fn add(&mut self, other: &Self, factor: Complex32) {
        for at in 0..COMPONENTS {
            self.re[at] += other.re[at] * factor.re - other.im[at] * factor.im;
            self.im[at] += other.re[at] * factor.im + other.im[at] * factor.re;
        }
    }

    pub(crate) fn scaled(&self, factors: &Diagonal) -> Self {
        let scale = |parts: &Diagonal| std::array::from_fn(|at| parts[at] * factors[at]);
        Self { re: scale(&self.re), im: scale(&self.im) }
    }

    /// At unit length, or all zeros.
    pub(crate) fn unit(self) -> Self {
        let energy = self.dot(&self).re;
        if energy.is_normal() { self.scaled(&[energy.sqrt().recip(); COMPONENTS]) } else { Self::default() }
    }
}

/// The sum of the outer products of some patterns, in constant memory.
#[derive(Clone, Debug, Default)]
pub(crate) struct Scatter {
    pub(crate) columns: [Pattern; COMPONENTS],
}

impl Scatter {
    pub(crate) fn add(&mut self, pattern: &Pattern, weight: f32) {
        for (at, column) in self.columns.iter_mut().enumerate() {
            column.add(pattern, pattern.at(at).conj() * weight);
        }
    }

    pub(crate) fn trace(&self) -> f32 {
        self.columns.iter().enumerate().map(|(at, column)| column.re[at]).sum()
    }

    /// One over the mean similarity of all pairs of unit patterns: 1 for a steady link, however long it is
    /// heard, and about the root of their number for one that hops among unrelated patterns.
    pub(crate) fn variety(&self) -> f32 {
        let mut rows = Diagonal::default();
        for column in &self.columns {
            rows.iter_mut().zip(column.powers()).for_each(|(row, power)| *row += power);
        }
        let similarity: f32 = rows.iter().sum();
        if similarity > 0.0 { (self.trace().powi(2) / similarity).clamp(1.0, COMPONENTS as f32) } else { 1.0 }
    }
}
