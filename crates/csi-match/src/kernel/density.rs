//! How much likelier each pattern is under a place's mixture than under its background model.
//!
//! Each density is that of the direction of a complex Gaussian vector: `1 / (det C × (z* C⁻¹ z)^DIMENSIONS)`.
//! It is kept as `distance^-DIMENSIONS`, with the determinant and its weight folded into the distance.
//! Frames lie across the lanes, so the inner loops are only broadcasts and multiply-adds.

use super::Kernel;
use super::complex::Complex;
use super::lanes::{Lanes, ROW, Row, Work};
use super::patterns::Patterns;
use crate::pattern::{DIMENSIONS, Diagonal, Direction, Pattern};

/// Densities whose covariance is one diagonal, plus the outer product of a centre of their own.
#[derive(Clone, Debug, Default, PartialEq)]
#[cfg_attr(feature = "bench", derive(serde::Serialize))]
pub(crate) struct Family {
    precisions: Diagonal,
    pub(crate) members: Vec<Member>,
}

/// The distance of `z` is `scale × Σ precision·|z|² - |<z, axis>|²`.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "bench", derive(serde::Serialize))]
pub(crate) struct Member {
    scale: f32,
    axis: Pattern,
}

/// The other places that a frame could come from. It is held against the density that explains it best.
#[derive(Clone, Debug, Default, PartialEq)]
#[cfg_attr(feature = "bench", derive(serde::Serialize))]
pub(crate) struct Background {
    /// Those with a diagonal covariance, as their scaled precisions.
    pub(crate) diagonals: Vec<Diagonal>,
    pub(crate) family: Family,
}

/// The root of the determinant of a diagonal covariance.
fn scale(variances: &Diagonal) -> f32 {
    (variances.iter().map(|variance| variance.ln()).sum::<f32>() / DIMENSIONS as f32).exp()
}

impl Family {
    /// Each centre has its weight.
    pub(crate) fn new(variances: &Diagonal, centres: impl Iterator<Item = (Pattern, f32)>) -> Self {
        let (precisions, shared) = (variances.map(f32::recip), scale(variances));
        let member = |(centre, weight): (Pattern, f32)| {
            // Sherman and Morrison's formula.
            let axis = centre.scaled(&precisions);
            let growth = 1.0 + axis.dot(&centre).re;
            let scale = shared * (growth / weight).powf((DIMENSIONS as f32).recip());
            Member { scale, axis: axis.scaled(&[(scale / growth).sqrt(); DIMENSIONS]) }
        };
        Self { precisions, members: centres.map(member).collect() }
    }

    pub(crate) fn memory(&self) -> usize {
        size_of_val(&self.members[..])
    }

    /// Folds each member's distances into `total`.
    #[inline(always)]
    fn fold<L: Lanes, const SUM: bool>(&self, probe: &Probe<'_, L>, mut total: L::Vector) -> L::Vector {
        let shared = probe.weighed(&self.precisions);
        let (quads, rest) = self.members.as_chunks::<4>();
        for quad in quads {
            total = probe.fold::<SUM, 4>(quad, shared, total);
        }
        for member in rest {
            total = probe.fold::<SUM, 1>(std::array::from_ref(member), shared, total);
        }
        total
    }
}

impl Background {
    pub(crate) fn new(variances: impl Iterator<Item = Diagonal>, family: Family) -> Self {
        let diagonal = |variances: Diagonal| {
            let scale = scale(&variances);
            variances.map(|variance| scale / variance)
        };
        Self { diagonals: variances.map(diagonal).collect(), family }
    }

    /// For each pattern, the logarithm of the sum of the place's densities over the best of these. A pattern of
    /// zeros gets the least, as does any if the place has no density.
    pub(crate) fn nats(&self, kernel: Kernel, place: &[Family], patterns: &Patterns) -> Row {
        let ratios = kernel.run(Ratios { place, background: self, patterns });
        ratios
            .map(|ratio| if ratio > f32::MIN_POSITIVE { ratio.min(f32::MAX) } else { f32::MIN_POSITIVE }.ln())
    }

    pub(crate) fn memory(&self) -> usize {
        size_of_val(&self.diagonals[..]) + self.family.memory()
    }
}

/// As many patterns as a vector has lanes.
struct Probe<'a, L: Lanes> {
    lanes: L,
    patterns: &'a Patterns,
    part: usize,
    powers: [L::Vector; DIMENSIONS],
}

impl<L: Lanes> Probe<'_, L> {
    #[inline(always)]
    fn weighed(&self, precisions: &Diagonal) -> L::Vector {
        let mut sum = self.lanes.splat(0.0);
        for (&precision, &power) in precisions.iter().zip(&self.powers) {
            sum = self.lanes.mul_add(self.lanes.splat(precision), power, sum);
        }
        sum
    }

    /// Adds the members' densities to `total` if `SUM`, and else takes the least of it and their distances.
    #[inline(always)]
    fn fold<const SUM: bool, const COUNT: usize>(
        &self,
        members: &[Member; COUNT],
        shared: L::Vector,
        mut total: L::Vector,
    ) -> L::Vector {
        let lanes = self.lanes;
        let mut products = [Complex::splat(lanes, 0.0, 0.0); COUNT];
        for (at, row) in self.patterns.values.iter().enumerate() {
            let value = Complex::load(lanes, row, self.part);
            for (product, Member { axis, .. }) in products.iter_mut().zip(members) {
                *product = product.add_correlation(value, Complex::splat(lanes, axis.re[at], axis.im[at]));
            }
        }
        for (Complex { re, im, .. }, member) in products.into_iter().zip(members) {
            let distance =
                lanes.mul_sub(im, im, lanes.mul_sub(re, re, lanes.mul(lanes.splat(member.scale), shared)));
            total = if SUM {
                let root = lanes.div(lanes.splat(1.0), root_power(lanes, distance));
                lanes.mul_add(root, root, total)
            } else {
                lanes.min(total, distance)
            };
        }
        total
    }
}

struct Ratios<'a> {
    place: &'a [Family],
    background: &'a Background,
    patterns: &'a Patterns,
}

impl Work<Row> for Ratios<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) -> Row {
        let (patterns, mut ratios) = (self.patterns, [0.0; ROW]);
        for part in 0..patterns.count.div_ceil(L::LANES).min(ROW / L::LANES) {
            let mut probe = Probe { lanes, patterns, part, powers: [lanes.splat(0.0); DIMENSIONS] };
            for (power, row) in probe.powers.iter_mut().zip(&patterns.values) {
                *power = Complex::load(lanes, row, part).power();
            }
            let (mut nearest, mut sum) = (lanes.splat(f32::MAX), lanes.splat(0.0));
            for precisions in &self.background.diagonals {
                nearest = lanes.min(nearest, probe.weighed(precisions));
            }
            nearest = self.background.family.fold::<L, false>(&probe, nearest);
            for family in self.place {
                sum = family.fold::<L, true>(&probe, sum);
            }
            let root = root_power(lanes, nearest);
            lanes.store(&mut ratios, part, lanes.mul(lanes.mul(sum, root), root));
        }
        ratios
    }
}

/// The root of `distance^DIMENSIONS`.
#[inline(always)]
fn root_power<L: Lanes>(lanes: L, distance: L::Vector) -> L::Vector {
    const { assert!(DIMENSIONS == 8) };
    let square = lanes.mul(distance, distance);
    lanes.mul(square, square)
}
