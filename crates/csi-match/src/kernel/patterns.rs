//! Some patterns, with a lane for each.

use super::complex::ComplexRow;
use super::lanes::ROW;
use crate::pattern::{COMPONENTS, Pattern};

#[derive(Clone, Debug, Default)]
pub(crate) struct Patterns {
    pub(super) components: [ComplexRow; COMPONENTS],
    pub(super) count: usize,
}

impl Patterns {
    /// The first [`ROW`] patterns.
    pub(super) fn new(patterns: &[Pattern]) -> Self {
        let mut all = Self { count: patterns.len().min(ROW), ..Self::default() };
        for (lane, pattern) in patterns.iter().take(ROW).enumerate() {
            for (at, row) in all.components.iter_mut().enumerate() {
                (row.re[lane], row.im[lane]) = (pattern.re[at], pattern.im[at]);
            }
        }
        all
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Pattern> {
        (0..self.count.min(ROW)).map(|lane| Pattern {
            re: std::array::from_fn(|at| self.components[at].re[lane]),
            im: std::array::from_fn(|at| self.components[at].im[lane]),
        })
    }
}
