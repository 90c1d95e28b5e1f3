//! A plain model of a channel: each of the transmitter's copies, with echoes that die away around it.

use std::f32::consts::TAU;

use num_complex::Complex32;

use super::SYMBOL_NS;
use crate::grid::{Grid, MAX_BINS, Spectrum};
use crate::kernel::vectorised;
use crate::space::Copies;

/// The delay spreads that are tried, from a small room to a hall.
pub(super) const SPREADS_NS: [f32; 4] = [6.0, 15.0, 35.0, 80.0];
/// The step in which a channel is shifted at 20 MHz. It is finer on wider bands.
const SHIFT_STEP_NS: f32 = 10.0;

pub(super) struct Echoes<'a> {
    grid: &'a Grid,
    pub(super) copies: Copies,
    /// The inverse of the covariance over subcarriers, which weighs each delay by how unlikely it is.
    roughness: Vec<[f32; MAX_BINS]>,
    pub(super) log_determinant: f32,
}

impl<'a> Echoes<'a> {
    /// The noise is a share of a frame's energy on each subcarrier.
    pub(super) fn new(grid: &'a Grid, copies: Copies, spread_ns: f32, noise: f32) -> Self {
        let (subcarriers, count) = (grid.subcarriers(), grid.len());
        let correlation = |lag: i16| {
            let turn = f64::from(TAU * f32::from(lag) / SYMBOL_NS);
            let comb: f64 = copies.delays_ns().map(|delay| (turn * f64::from(delay)).cos()).sum();
            let fall = 1.0 + (turn * f64::from(spread_ns)).powi(2);
            comb / f64::from(copies.count) / fall / count as f64
                + if lag == 0 { f64::from(noise) } else { 0.0 }
        };
        let by_lag: Vec<f64> = (0..=subcarriers[count - 1] - subcarriers[0]).map(correlation).collect();
        let (roughness, log_determinant) = mirrored_inverse(count, |row, column| {
            by_lag[usize::from(subcarriers[row].abs_diff(subcarriers[column]))]
        });
        Self { grid, copies, roughness, log_determinant }
    }

    /// The spectrum times the inverse covariance.
    pub(super) fn weigh(&self, spectrum: &Spectrum) -> Spectrum {
        let (mut re, mut im) = ([0.0; MAX_BINS], [0.0; MAX_BINS]);
        for (row, value) in self.roughness.iter().zip(spectrum.0) {
            for at in 0..MAX_BINS {
                re[at] += row[at] * value.re;
                im[at] += row[at] * value.im;
            }
        }
        Spectrum(std::array::from_fn(|at| Complex32::new(re[at], im[at])))
    }

    /// The shift that fits a spectrum best, and the spectrum's roughness after it. Alignment puts the mean
    /// delay at zero, and that lies wherever the strongest copies do.
    pub(super) fn best_shift_ns(&self, spectrum: &Spectrum) -> (f32, f32) {
        let subcarriers = self.grid.subcarriers();
        let width = subcarriers[subcarriers.len() - 1] - subcarriers[0];
        let mut by_lag = vec![Complex32::ZERO; width as usize + 1];
        for (at, row) in self.roughness.iter().enumerate() {
            for earlier in 0..=at {
                by_lag[(subcarriers[at] - subcarriers[earlier]) as usize] +=
                    spectrum.0[at] * spectrum.0[earlier].conj() * row[earlier];
            }
        }
        let step_ns = SHIFT_STEP_NS * (52.0 / f32::from(width)).min(1.0);
        let steps = ((self.copies.reach_ns() + 2.0 * SHIFT_STEP_NS) / step_ns) as i16;
        let shifts: Vec<f32> = (-steps..=steps).map(|step| f32::from(step) * step_ns).collect();
        let turns: Vec<Complex32> =
            shifts.iter().map(|shift| Complex32::cis(TAU * shift / SYMBOL_NS)).collect();
        // Horner's rule, for all shifts side by side.
        let mut sums = vec![Complex32::ZERO; shifts.len()];
        vectorised(
            #[inline(always)]
            || {
                for term in by_lag[1..].iter().rev() {
                    sums.iter_mut().zip(&turns).for_each(|(sum, turn)| *sum = (*sum + term) * turn);
                }
            },
        );
        let costs = shifts.into_iter().zip(sums).map(|(shift, sum)| (shift, by_lag[0].re + 2.0 * sum.re));
        costs.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default()
    }
}

/// The inverse and the logarithm of the determinant of a covariance over a grid. A grid's symmetry keeps the even
/// and the odd parts of a spectrum apart, so two matrices of half the size do, for a quarter of the work.
fn mirrored_inverse(count: usize, covariance: impl Fn(usize, usize) -> f64) -> (Vec<[f32; MAX_BINS]>, f32) {
    let (half, mirror) = (count / 2, |at: usize| count - 1 - at);
    let [(even, of_even), (odd, of_odd)] = [1.0, -1.0].map(|sign| {
        let mut rows = vec![[0.0; MAX_BINS / 2]; half];
        for (at, row) in rows.iter_mut().enumerate() {
            let folded = |column| covariance(at, column) + sign * covariance(at, mirror(column));
            (0..half).for_each(|column| row[column] = folded(column));
        }
        let log_determinant = vectorised(
            #[inline(always)]
            || invert(&mut rows),
        );
        (rows, log_determinant)
    });
    let mut inverse = vec![[0.0; MAX_BINS]; count];
    for (column, row) in (0..half).flat_map(|column| (0..half).map(move |row| (column, row))) {
        let (even, odd) = (even[row][column] / 2.0, odd[row][column] / 2.0);
        for (column, value) in [(column, even + odd), (mirror(column), even - odd)] {
            (inverse[row][column], inverse[mirror(row)][mirror(column)]) = (value as f32, value as f32);
        }
    }
    (inverse, (of_even + of_odd) as f32)
}

/// Inverts a covariance with a noise floor, whose pivots are all positive, and gives the logarithm of its determinant.
/// A proof that learns waits for eight of these, and at this size nalgebra takes several times as long.
#[inline(always)]
fn invert(rows: &mut [[f64; MAX_BINS / 2]]) -> f64 {
    let (count, mut log_determinant) = (rows.len(), 0.0);
    for at in 0..count {
        let pivot = std::mem::replace(&mut rows[at][at], 1.0);
        let scaled = rows[at].map(|value| value * pivot.recip());
        for row in rows.iter_mut() {
            let factor = row[at];
            row.iter_mut().zip(&scaled).for_each(|(value, scaled)| *value -= factor * scaled);
            row[at] = -factor * scaled[at];
        }
        (rows[at], log_determinant) = (scaled, log_determinant + pivot.ln());
    }
    log_determinant
}

/// The spectrum of a lone echo, with a magnitude of 1 on each subcarrier.
pub(super) fn echo(offsets: &[f32], delay_ns: f32) -> Spectrum {
    Spectrum::new(offsets.iter().map(|offset| Complex32::cis(TAU * offset * delay_ns / SYMBOL_NS)))
}

#[test]
fn the_halves_give_the_inverse_of_the_whole() {
    use nalgebra::DMatrix;
    let subcarriers = [-9_i16, -8, -5, -2, 2, 5, 8, 9];
    let covariance =
        |row: usize, column: usize| 0.9_f64.powi((subcarriers[row] - subcarriers[column]).abs().into());
    let factor = DMatrix::from_fn(8, 8, covariance).cholesky().unwrap();
    let (whole, expected) = (factor.inverse(), factor.ln_determinant());
    let (rows, log_determinant) = mirrored_inverse(8, covariance);
    assert!((DMatrix::from_fn(8, 8, |row, column| f64::from(rows[row][column])) - whole).amax() < 1e-5);
    assert!((f64::from(log_determinant) - expected).abs() < 1e-5);
}
