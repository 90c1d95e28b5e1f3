//! Complex numbers across vector lanes.

use std::ops::{Add, Mul};

use super::lanes::{Lanes, ROW, Row};

/// One complex number for each lane of the widest vector.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(align(64))]
pub(super) struct ComplexRow {
    pub(super) re: Row,
    pub(super) im: Row,
}

impl ComplexRow {
    pub(super) const ZERO: Self = Self { re: [0.0; ROW], im: [0.0; ROW] };
}

/// One complex number for each lane, in registers.
#[derive(Clone, Copy)]
pub(super) struct Complex<L: Lanes> {
    lanes: L,
    pub(super) re: L::Vector,
    pub(super) im: L::Vector,
}

impl<L: Lanes> Complex<L> {
    #[inline(always)]
    pub(super) fn splat(lanes: L, re: f32, im: f32) -> Self {
        Self { lanes, re: lanes.splat(re), im: lanes.splat(im) }
    }

    #[inline(always)]
    pub(super) fn load(lanes: L, row: &ComplexRow, part: usize) -> Self {
        Self { lanes, re: lanes.load(&row.re, part), im: lanes.load(&row.im, part) }
    }

    /// As [`crate::grid::Sample::unpack`], for a word in each lane.
    #[inline(always)]
    pub(super) fn unpack(lanes: L, words: L::Vector) -> Self {
        Self { lanes, re: lanes.low_i16(words), im: lanes.high_i16(words) }
    }

    #[inline(always)]
    pub(super) fn store(self, row: &mut ComplexRow, part: usize) {
        self.lanes.store(&mut row.re, part, self.re);
        self.lanes.store(&mut row.im, part, self.im);
    }

    /// `self + a * conj(b)`
    #[inline(always)]
    pub(super) fn add_correlation(self, a: Self, b: Self) -> Self {
        let lanes = self.lanes;
        let re = lanes.mul_add(a.im, b.im, lanes.mul_add(a.re, b.re, self.re));
        Self { lanes, re, im: lanes.mul_sub(a.re, b.im, lanes.mul_add(a.im, b.re, self.im)) }
    }

    /// `self * conj(other)`
    #[inline(always)]
    pub(super) fn correlation(self, other: Self) -> Self {
        let lanes = self.lanes;
        let re = lanes.mul_add(self.im, other.im, lanes.mul(self.re, other.re));
        Self { lanes, re, im: lanes.mul_sub(self.re, other.im, lanes.mul(self.im, other.re)) }
    }

    #[inline(always)]
    pub(super) fn scaled(self, factor: L::Vector) -> Self {
        Self { re: self.lanes.mul(self.re, factor), im: self.lanes.mul(self.im, factor), ..self }
    }

    #[inline(always)]
    pub(super) fn power(self) -> L::Vector {
        self.lanes.mul_add(self.re, self.re, self.lanes.mul(self.im, self.im))
    }

    /// The number divided by the root of an energy. No energy gives zero.
    #[inline(always)]
    pub(super) fn normalised(self, energy: L::Vector) -> Self {
        let lanes = self.lanes;
        let scale =
            lanes.div(lanes.splat(1.0), lanes.sqrt(lanes.max(energy, lanes.splat(f32::MIN_POSITIVE))));
        self.scaled(scale)
    }

    #[inline(always)]
    pub(super) fn unit(self) -> Self {
        self.normalised(self.power())
    }
}

impl<L: Lanes> Add for Complex<L> {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self { re: self.lanes.add(self.re, other.re), im: self.lanes.add(self.im, other.im), ..self }
    }
}

impl<L: Lanes> Mul for Complex<L> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        let lanes = self.lanes;
        let re = lanes.mul_sub(self.im, other.im, lanes.mul(self.re, other.re));
        Self { lanes, re, im: lanes.mul_add(self.im, other.re, lanes.mul(self.re, other.im)) }
    }
}
