//! How much likelier each pattern is under one mixture of densities than under any density of another.
//!
//! Frames lie across the lanes, so the inner loops are only broadcasts and multiply-adds.

use super::Kernel;
use super::complex::Complex;
use super::lanes::{Lanes, ROW, Row, Work};
use super::patterns::Patterns;
use crate::pattern::{COMPONENTS, Diagonal, Pattern};

/// Most axes of a density. With two, weak links were refused twice as often; eight gained nothing.
pub(crate) const AXES: usize = 4;

/// One density's ratio stays within e^±60, which a float holds with room to spare.
const MAX_ROOT: f32 = 20.0;
/// No unit pattern comes nearer to a density whose variances sum to about 1. Rounding must not either.
const LEAST_DISTANCE: f32 = 0.25;

/// A spread that widens its direction by less than this factor is not worth its time.
const LEAST_GROWTH: f32 = 1.5;

/// The density of the direction of a complex Gaussian vector: `(gain / distance)^COMPONENTS`, where the
/// distance of `z` is `Σ precision·|z|² - Σ |<z, axis>|²`.
#[derive(Clone, Debug)]
pub(crate) struct Density {
    pub(crate) gain: f32,
    pub(crate) precisions: Diagonal,
    pub(crate) axes: Vec<Pattern>,
}

impl Density {
    /// The covariance is a diagonal, plus the outer product of each of at most [`AXES`] spreads.
    pub(crate) fn new(log_weight: f32, variances: &Diagonal, spreads: &[Pattern]) -> Self {
        let precisions = variances.map(f32::recip);
        let mut log_determinant =
            variances.iter().map(|&variance| f64::from(variance)).product::<f64>().ln() as f32;
        let mut axes: Vec<Pattern> = Vec::with_capacity(spreads.len());
        // Sherman and Morrison's formula, once for each spread.
        for spread in spreads {
            let mut axis = spread.scaled(&precisions);
            axes.iter().for_each(|earlier| axis.add(earlier, -spread.dot(earlier)));
            let growth = 1.0 + axis.dot(spread).re.max(0.0);
            if growth < LEAST_GROWTH {
                continue;
            }
            log_determinant += growth.ln();
            axes.push(axis.scaled(&[growth.sqrt().recip(); COMPONENTS]));
        }
        Self { gain: ((log_weight - log_determinant) / COMPONENTS as f32).exp(), precisions, axes }
    }
}

/// So many densities, and so many axes, are summed side by side in registers.
const OCTET: usize = 8;
const QUAD: usize = 4;
/// The axes of so many densities are packed together, so that few of the registers sum padding.
const GROUP: usize = 4 * OCTET;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Mixture(Vec<Group>);

#[derive(Clone, Debug, Default, PartialEq)]
struct Group {
    count: usize,
    gains: [f32; GROUP],
    inverse_gains: [f32; GROUP],
    precisions: Vec<[[f32; OCTET]; COMPONENTS]>,
    quads: Vec<Quad>,
}

/// Axes, component by component. Unused ones are zero.
#[derive(Clone, Debug, Default, PartialEq)]
struct Quad {
    parts: [[[f32; 2]; QUAD]; COMPONENTS],
    /// The density in the group that each belongs to.
    owners: [u8; QUAD],
}

impl Mixture {
    pub(crate) fn new(densities: &[Density]) -> Self {
        Self(densities.chunks(GROUP).map(Group::new).collect())
    }

    /// For each pattern, the logarithm of the sum of these densities over the highest of the rivals', which
    /// have no axes. A pattern of zeros gets the least.
    pub(crate) fn nats(&self, kernel: Kernel, rivals: &Self, patterns: &Patterns) -> Row {
        let mut ratios = [1.0; ROW];
        kernel.run(Ratios { groups: &self.0, rivals: &rivals.0, patterns, ratios: &mut ratios });
        ratios.map(|ratio| ratio.max(f32::MIN_POSITIVE).ln())
    }

    /// The same for any number of patterns.
    pub(crate) fn nats_of_all(&self, kernel: Kernel, rivals: &Self, patterns: &[Pattern]) -> Vec<f32> {
        let of_some =
            |some: &[Pattern]| self.nats(kernel, rivals, &Patterns::new(some)).into_iter().take(some.len());
        patterns.chunks(ROW).flat_map(of_some).collect()
    }

    pub(crate) fn memory(&self) -> usize {
        let tables = |group: &Group| size_of_val(&group.precisions[..]) + size_of_val(&group.quads[..]);
        self.0.iter().map(|group| size_of::<Group>() + tables(group)).sum()
    }
}

impl Group {
    fn new(densities: &[Density]) -> Self {
        let quads =
            vec![Quad::default(); densities.iter().map(|one| one.axes.len()).sum::<usize>().div_ceil(QUAD)];
        let precisions = vec![Default::default(); densities.len().div_ceil(OCTET)];
        let (mut group, mut placed) =
            (Self { count: densities.len(), precisions, quads, ..Self::default() }, 0);
        for (owner, density) in densities.iter().enumerate() {
            (group.gains[owner], group.inverse_gains[owner]) = (density.gain, density.gain.recip());
            for (row, value) in group.precisions[owner / OCTET].iter_mut().zip(density.precisions) {
                row[owner % OCTET] = value;
            }
            for axis in &density.axes {
                let (quad, slot) = (&mut group.quads[placed / QUAD], placed % QUAD);
                quad.parts
                    .iter_mut()
                    .enumerate()
                    .for_each(|(at, row)| row[slot] = [axis.re[at], axis.im[at]]);
                quad.owners[slot] = owner as u8;
                placed += 1;
            }
        }
        group
    }

    #[inline(always)]
    fn find_distances<L: Lanes>(
        &self,
        lanes: L,
        patterns: &Patterns,
        powers: &[L::Vector; COMPONENTS],
        part: usize,
        distances: &mut [L::Vector; GROUP],
    ) {
        for (octet, distances) in self.precisions.iter().zip(distances.as_chunks_mut::<OCTET>().0) {
            let mut sums = [lanes.splat(0.0); OCTET];
            for (precisions, &power) in octet.iter().zip(powers) {
                for (sum, &precision) in sums.iter_mut().zip(precisions) {
                    *sum = lanes.mul_add(lanes.splat(precision), power, *sum);
                }
            }
            *distances = sums;
        }
        let (pairs, rest) =
            if L::REGISTERS >= 32 { self.quads.as_chunks::<2>() } else { (&[][..], &self.quads[..]) };
        for pair in pairs {
            subtract_axes(lanes, pair, patterns, part, distances);
        }
        for quad in rest {
            subtract_axes(lanes, std::array::from_ref(quad), patterns, part, distances);
        }
    }
}

#[inline(always)]
fn subtract_axes<L: Lanes, const COUNT: usize>(
    lanes: L,
    quads: &[Quad; COUNT],
    patterns: &Patterns,
    part: usize,
    distances: &mut [L::Vector; GROUP],
) {
    let mut products = [[Complex::splat(lanes, 0.0, 0.0); QUAD]; COUNT];
    for (at, row) in patterns.components.iter().enumerate() {
        let component = Complex::load(lanes, row, part);
        for (products, quad) in products.iter_mut().zip(quads) {
            for (product, &[re, im]) in products.iter_mut().zip(&quad.parts[at]) {
                *product = product.add_correlation(component, Complex::splat(lanes, re, im));
            }
        }
    }
    for (products, quad) in products.iter().zip(quads) {
        for (product, &owner) in products.iter().zip(&quad.owners) {
            let distance = &mut distances[usize::from(owner) % GROUP];
            *distance = lanes.sub(*distance, product.power());
        }
    }
}

struct Ratios<'a> {
    groups: &'a [Group],
    rivals: &'a [Group],
    patterns: &'a Patterns,
    ratios: &'a mut Row,
}

impl Work for Ratios<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let mut distances = [lanes.splat(0.0); GROUP];
        for part in 0..self.patterns.count.div_ceil(L::LANES).min(ROW / L::LANES) {
            let mut powers = [lanes.splat(0.0); COMPONENTS];
            for (power, row) in powers.iter_mut().zip(&self.patterns.components) {
                *power = Complex::load(lanes, row, part).power();
            }
            // The least distance over gain.
            let mut nearest = lanes.splat(f32::MAX);
            for group in self.rivals {
                group.find_distances(lanes, self.patterns, &powers, part, &mut distances);
                for (&distance, &inverse) in distances.iter().zip(&group.inverse_gains).take(group.count) {
                    nearest = lanes.min(nearest, lanes.mul(distance, lanes.splat(inverse)));
                }
            }
            let mut sum = lanes.splat(0.0);
            for group in self.groups {
                group.find_distances(lanes, self.patterns, &powers, part, &mut distances);
                for (&distance, &gain) in distances.iter().zip(&group.gains).take(group.count) {
                    let distance = lanes.max(distance, lanes.splat(LEAST_DISTANCE));
                    sum = add_power(lanes, lanes.div(lanes.mul(lanes.splat(gain), nearest), distance), sum);
                }
            }
            lanes.store(self.ratios, part, sum);
        }
    }
}

/// `sum + root^COMPONENTS`
#[inline(always)]
fn add_power<L: Lanes>(lanes: L, root: L::Vector, sum: L::Vector) -> L::Vector {
    const { assert!(COMPONENTS == 20) };
    let root = lanes.min(lanes.max(root, lanes.splat(MAX_ROOT.recip())), lanes.splat(MAX_ROOT));
    let second = lanes.mul(root, root);
    let fifth = lanes.mul(lanes.mul(second, second), root);
    let tenth = lanes.mul(fifth, fifth);
    lanes.mul_add(tenth, tenth, sum)
}
