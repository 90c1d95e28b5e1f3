//! How much likelier each pattern is under one mixture of densities than under any density of another.
//!
//! Densities lie across the lanes, so the inner loop is only broadcasts and multiply-adds.

use super::Kernel;
use super::complex::{Complex, ComplexRow};
use super::lanes::{Lanes, ROW, Row, Work};
use crate::pattern::{COMPONENTS, Diagonal, Pattern};

/// Most axes of a density. With two, weak links were refused twice as often; eight gained nothing.
pub(crate) const AXES: usize = 4;

/// One density's ratio stays within e^±60, which a float holds with room to spare.
const MAX_ROOT: f32 = 20.0;
/// No unit pattern comes nearer to a density whose variances sum to about 1. Rounding must not either.
const LEAST_DISTANCE: f32 = 0.25;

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
            log_determinant += growth.ln();
            axes.push(axis.scaled(&[growth.sqrt().recip(); COMPONENTS]));
        }
        Self { gain: ((log_weight - log_determinant) / COMPONENTS as f32).exp(), precisions, axes }
    }
}

/// Densities in blocks of [`ROW`]. Unused lanes have no gain.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Mixture(Vec<Block>);

#[derive(Clone, Debug, Default, PartialEq)]
#[repr(align(64))]
struct Block {
    gains: Row,
    precisions: [Row; COMPONENTS],
    /// As many as the block's fullest density has.
    axes: Vec<[ComplexRow; COMPONENTS]>,
}

impl Mixture {
    pub(crate) fn new(mut densities: Vec<Density>) -> Self {
        densities.sort_by_key(|density| std::cmp::Reverse(density.axes.len()));
        Self(densities.chunks(ROW).map(Block::new).collect())
    }

    /// Writes, for each pattern, the sum of these densities over the highest of the rivals'. The rivals have
    /// no axes. A pattern of zeros gets the least ratio.
    pub(crate) fn ratios(&self, kernel: Kernel, rivals: &Self, patterns: &[Pattern], ratios: &mut [f32]) {
        kernel.run(Ratios { blocks: &self.0, rivals: &rivals.0, patterns, ratios });
    }

    pub(crate) fn memory(&self) -> usize {
        self.0.iter().map(|block| size_of::<Block>() + size_of_val(block.axes.as_slice())).sum()
    }
}

impl Block {
    fn new(densities: &[Density]) -> Self {
        let mut block = Self { axes: vec![Default::default(); densities[0].axes.len()], ..Self::default() };
        block.precisions = [[1.0; ROW]; COMPONENTS];
        for (lane, density) in densities.iter().enumerate() {
            block.gains[lane] = density.gain;
            block.precisions.iter_mut().zip(density.precisions).for_each(|(row, value)| row[lane] = value);
            for (rows, axis) in block.axes.iter_mut().zip(&density.axes) {
                for (at, row) in rows.iter_mut().enumerate() {
                    (row.re[lane], row.im[lane]) = (axis.re[at], axis.im[at]);
                }
            }
        }
        block
    }

    #[inline(always)]
    fn diagonal_distances<L: Lanes, const TILE: usize>(
        &self,
        lanes: L,
        part: usize,
        powers: &[Diagonal; TILE],
    ) -> [L::Vector; TILE] {
        let mut distances = [lanes.splat(0.0); TILE];
        for (at, row) in self.precisions.iter().enumerate() {
            let precisions = lanes.load(row, part);
            for (distance, powers) in distances.iter_mut().zip(powers) {
                *distance = lanes.mul_add(precisions, lanes.splat(powers[at]), *distance);
            }
        }
        distances
    }
}

struct Ratios<'a> {
    blocks: &'a [Block],
    rivals: &'a [Block],
    patterns: &'a [Pattern],
    ratios: &'a mut [f32],
}

impl Work for Ratios<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        // A tile takes three registers for each pattern, and four more.
        if L::REGISTERS >= 32 { self.in_tiles::<L, 8>(lanes) } else { self.in_tiles::<L, 4>(lanes) }
    }
}

impl Ratios<'_> {
    #[inline(always)]
    fn in_tiles<L: Lanes, const TILE: usize>(self, lanes: L) {
        let (tiles, rest) = self.patterns.as_chunks::<TILE>();
        let (ratio_tiles, ratio_rest) = self.ratios.as_chunks_mut::<TILE>();
        for (patterns, ratios) in tiles.iter().zip(ratio_tiles) {
            *ratios = tile(lanes, self.blocks, self.rivals, patterns);
        }
        for (pattern, ratio) in rest.iter().zip(ratio_rest) {
            [*ratio] = tile(lanes, self.blocks, self.rivals, std::array::from_ref(pattern));
        }
    }
}

#[inline(always)]
fn tile<L: Lanes, const TILE: usize>(
    lanes: L,
    blocks: &[Block],
    rivals: &[Block],
    patterns: &[Pattern; TILE],
) -> [f32; TILE] {
    let mut powers = [[0.0; COMPONENTS]; TILE];
    for (powers, pattern) in powers.iter_mut().zip(patterns) {
        *powers = pattern.powers();
    }
    let nearest_rivals = nearest(lanes, rivals, &powers);
    let mut sums = [lanes.splat(0.0); TILE];
    for block in blocks {
        for part in 0..ROW / L::LANES {
            let mut distances = block.diagonal_distances(lanes, part, &powers);
            for rows in &block.axes {
                let mut products = [Complex::splat(lanes, 0.0, 0.0); TILE];
                for (at, row) in rows.iter().enumerate() {
                    let axes = Complex::load(lanes, row, part);
                    for (product, pattern) in products.iter_mut().zip(patterns) {
                        *product = product
                            .add_correlation(Complex::splat(lanes, pattern.re[at], pattern.im[at]), axes);
                    }
                }
                for (distance, product) in distances.iter_mut().zip(&products) {
                    *distance = lanes.mul_sub(product.im, product.im, *distance);
                    *distance = lanes.mul_sub(product.re, product.re, *distance);
                }
            }
            let gains = lanes.load(&block.gains, part);
            for at in 0..TILE {
                let distances = lanes.max(distances[at], lanes.splat(LEAST_DISTANCE));
                let roots = lanes.div(lanes.mul(gains, lanes.splat(nearest_rivals[at])), distances);
                sums[at] = add_power(lanes, roots, sums[at]);
            }
        }
    }
    let mut ratios = [0.0; TILE];
    for (ratio, &sum) in ratios.iter_mut().zip(&sums) {
        *ratio = lanes.total(sum);
    }
    ratios
}

/// Each pattern's least distance over gain.
#[inline(always)]
fn nearest<L: Lanes, const TILE: usize>(
    lanes: L,
    blocks: &[Block],
    powers: &[Diagonal; TILE],
) -> [f32; TILE] {
    let mut highest = [lanes.splat(f32::MIN); TILE];
    for block in blocks {
        for part in 0..ROW / L::LANES {
            let gains = lanes.max(lanes.load(&block.gains, part), lanes.splat(1e-20));
            let factors = lanes.div(lanes.splat(-1.0), gains);
            for (highest, distances) in highest.iter_mut().zip(block.diagonal_distances(lanes, part, powers))
            {
                *highest = lanes.max(*highest, lanes.mul(distances, factors));
            }
        }
    }
    let mut least = [0.0; TILE];
    for (least, &highest) in least.iter_mut().zip(&highest) {
        *least = -lanes.highest(highest);
    }
    least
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
