//! Models the other places that a link could be heard in, and finds the directions in which they differ most.
//!
//! Another place has echoes of about the same delays and strengths, with other phases. So the link's own
//! power delay profile gives the covariance of its nearest impostors.

use nalgebra::DMatrix;

use super::echoes::{Echoes, echo};
use super::filter::Radios;
use super::{MAX_SWEEPS, SYMBOL_NS, evenly};
use crate::grid::{Grid, Spectrum};
use crate::pattern::{COMPONENTS, Diagonal};
use crate::space::{OTHER_SPREADS_NS, Space};

/// Delays on each side of zero, at about half the band's resolution: ±1.2 µs at 20 MHz.
const DELAYS: i16 = 48;
/// The first guess at the profile is the fitted model. This share of it is a long tail, in case that is wrong.
const TAIL: f64 = 0.1;
const TAIL_NS: f32 = 100.0;
/// No guess is sharper than this, which the delays could not show.
const LEAST_SPREAD_NS: f32 = 10.0;
/// The share of its power that a delay gives to each neighbour, since one channel's echoes fade.
const BLUR: f64 = 0.1;
/// The share of a frame's energy on a subcarrier that the profile need not explain.
const FLOOR: f32 = 3e-4;

/// Fits the space to equalised and aligned spectra of unit length.
pub(super) fn space(grid: &Grid, radios: &Radios, spectra: &[Spectrum]) -> Option<Space> {
    let observed = observed_covariance(grid, spectra);
    let offsets = grid.offsets();
    let spacing_ns = SYMBOL_NS / (4.5 * (offsets[offsets.len() - 1] + 2.0));
    let delays: Vec<f32> = (-DELAYS..=DELAYS).map(|at| f32::from(at) * spacing_ns).collect();
    let echoes = folded_echoes(grid, &delays);
    let powers = refine(&first_guess(grid, radios, spectra, &delays), &echoes, &observed);

    let eigen = covariance(&echoes, &normalised(powers)).try_symmetric_eigen(1e-12, MAX_SWEEPS)?;
    let mut order: Vec<usize> = (0..grid.len()).collect();
    order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
    let strongest = order.get(..COMPONENTS)?;
    let basis = eigen.eigenvectors.select_columns(strongest);
    let weakest = eigen.eigenvectors.select_columns(&order[order.len() - order.len() / 3..]);

    let fine: Vec<f32> = (-240_i16..=240).map(|at| 5.0 * f32::from(at)).collect();
    let parts = basis.tr_mul(&folded_echoes(grid, &fine));
    let of_spread = |spread_ns: f32| -> Diagonal {
        let powers = profile(&fine, &[0.0], spread_ns);
        std::array::from_fn(|at| {
            parts.row(at).iter().zip(&powers).map(|(part, power)| part * part * power).sum::<f64>() as f32
        })
    };
    Some(Space {
        basis: basis.row_iter().map(|row| std::array::from_fn(|at| row[at] as f32)).collect(),
        powers: std::array::from_fn(|at| eigen.eigenvalues[strongest[at]].max(0.0) as f32),
        other_powers: OTHER_SPREADS_NS.map(of_spread),
        noise: (weakest.dot(&(&observed * &weakest)) / weakest.ncols() as f64).max(0.0) as f32,
        copies: radios.copies,
        toll: 0.0,
    })
}

/// The real part of the covariance of the folded spectra.
fn observed_covariance(grid: &Grid, spectra: &[Spectrum]) -> DMatrix<f64> {
    let count = grid.len();
    let mut sums = vec![0.0; count * count];
    for Spectrum(values) in spectra.iter().map(|spectrum| grid.fold(spectrum)) {
        for (column, value) in sums.chunks_mut(count).zip(values) {
            column
                .iter_mut()
                .zip(values)
                .for_each(|(sum, other)| *sum += value.re * other.re + value.im * other.im);
        }
    }
    DMatrix::from_iterator(count, count, sums.iter().map(|&sum: &f32| f64::from(sum) / spectra.len() as f64))
}

/// A column of unit length for each delay.
fn folded_echoes(grid: &Grid, delays: &[f32]) -> DMatrix<f64> {
    let (offsets, length) = (grid.offsets(), (grid.len() as f64).sqrt());
    let column = |&delay: &f32| grid.fold(&echo(&offsets, delay)).0.into_iter().take(grid.len());
    let values = delays.iter().flat_map(column).map(|value| f64::from(value.re) / length);
    DMatrix::from_iterator(grid.len(), delays.len(), values)
}

fn first_guess(grid: &Grid, radios: &Radios, spectra: &[Spectrum], delays: &[f32]) -> Vec<f64> {
    let model = Echoes::new(grid, radios.copies, radios.spread_ns, FLOOR);
    let shifts = evenly(spectra, 8).into_iter().map(|spectrum| model.best_shift_ns(&spectrum).0);
    let peaks: Vec<f32> =
        shifts.flat_map(|shift| radios.copies.delays_ns().map(move |delay| delay - shift)).collect();
    let near = profile(delays, &peaks, radios.spread_ns.max(LEAST_SPREAD_NS));
    near.iter()
        .zip(profile(delays, &[0.0], TAIL_NS))
        .map(|(near, tail)| (1.0 - TAIL) * near + TAIL * tail)
        .collect()
}

/// Powers that fall away from each peak, and sum to 1.
fn profile(delays: &[f32], peaks: &[f32], spread_ns: f32) -> Vec<f64> {
    let power =
        |delay: &f32| peaks.iter().map(|peak| f64::from(-(delay - peak).abs() / spread_ns).exp()).sum();
    normalised(delays.iter().map(power).collect())
}

fn normalised(powers: Vec<f64>) -> Vec<f64> {
    let total = powers.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    powers.into_iter().map(|power| power / total).collect()
}

/// One step towards the powers that best explain what was observed. More would fit the fading of single
/// frames. A periodogram would not do: the gaps at DC and the pilots leak power into every delay.
fn refine(guess: &[f64], echoes: &DMatrix<f64>, observed: &DMatrix<f64>) -> Vec<f64> {
    let noise = DMatrix::from_diagonal_element(observed.nrows(), observed.ncols(), f64::from(FLOOR));
    // With a noise floor there always is a factor.
    let factor = (covariance(echoes, guess) + noise).cholesky();
    let filters = factor.map_or_else(|| echoes.clone(), |factor| factor.inverse() * echoes);
    let heard = observed * &filters;
    // The power that a delay's matched filter finds, over what the guess expects it to find.
    let excess =
        |at: usize| filters.column(at).dot(&heard.column(at)) / filters.column(at).dot(&echoes.column(at));
    let powers: Vec<f64> = guess.iter().enumerate().map(|(at, power)| power * excess(at).max(0.0)).collect();
    let beside =
        |at: usize| powers.get(at.wrapping_sub(1)).unwrap_or(&0.0) + powers.get(at + 1).unwrap_or(&0.0);
    (0..powers.len()).map(|at| (1.0 - 2.0 * BLUR) * powers[at] + BLUR * beside(at)).collect()
}

fn covariance(echoes: &DMatrix<f64>, powers: &[f64]) -> DMatrix<f64> {
    let mut sum = DMatrix::zeros(echoes.nrows(), echoes.nrows());
    for (echo, &power) in echoes.column_iter().zip(powers) {
        sum.ger(power, &echo, &echo, 1.0);
    }
    sum
}
