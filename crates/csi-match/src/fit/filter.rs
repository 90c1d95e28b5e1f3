//! Finds what the radios add to a channel, so that it is not mistaken for the room: their filters, and the
//! copies of a transmitter with several antennas.
//!
//! Those are the same everywhere, and would make any two places look alike. The fit takes the likeliest
//! account of a few frames as radios and a short channel. That needs no table for each chip, and errs on the
//! safe side: what the radios could have caused is not counted as evidence.

use std::f32::consts::{FRAC_PI_2, PI};

use nalgebra::{DMatrix, DVector};
use num_complex::Complex32;

use super::echoes::{Echoes, SPREADS_NS, echo};
use super::{clean, evenly};
use crate::grid::{Grid, Sample, Spectrum};
use crate::space::Copies;

/// How many frames the fit looks at, for each antenna.
const LOOKS: usize = 4;
/// Each is the mean of so many successive ones, as far as they are alike.
const AVERAGED: usize = 9;
const ALIKE: f32 = 0.8;
/// The share of a frame's energy on a subcarrier that the model need not explain, beside the noise.
const FLOOR: f32 = 1e-4;
/// Steps of Gauss and Newton's method.
const STEPS: usize = 2;

/// The usual size of the notch at DC, in subcarriers. Its sign depends on the firmware's order of I and Q.
const NOTCH: f32 = 1.5;
/// The ripple's usual depth, and its paces in radians from the middle of the band to the edge.
const RIPPLE: f32 = 0.15;
const RIPPLE_PACES: [f32; 5] = [1.0, 3.1, 5.1, 7.1, 9.2];
/// Several copies must explain the frames better than one by so many nats.
const COPIES_MARGIN: f32 = 2.5;

/// From this distance to the middle, in subcarriers, a band is wider than 20 MHz; from twice it, than 40.
const HALF_CHANNEL: f32 = 32.0;

#[derive(Clone)]
pub(super) struct Radios {
    /// The factors that undo the filters, at a geometric mean of 1.
    pub(super) equaliser: Spectrum,
    pub(super) copies: Copies,
    /// The delay spread of the channel that remains.
    pub(super) spread_ns: f32,
}

/// Fits the samples of each of a receiver's antennas, which have one kind of filter.
pub(super) fn radios(grid: &Grid, antennas: &[Vec<Sample>]) -> Radios {
    let offsets = grid.offsets();
    let runs = antennas.iter().flat_map(|samples| {
        let starts: Vec<usize> = (0..samples.len().saturating_sub(AVERAGED - 1).max(1)).collect();
        evenly(&starts, LOOKS).into_iter().map(|start| &samples[start..samples.len().min(start + AVERAGED)])
    });
    let runs = evenly(&runs.collect::<Vec<_>>(), 2 * LOOKS);
    let seams = seams(grid, &runs);
    let runs: Vec<Vec<Spectrum>> =
        runs.iter().map(|run| clean(grid, &seams, run).iter().map(Spectrum::unit).collect()).collect();
    let noise = FLOOR + noise(grid, &runs) / 4.0;
    let looks: Vec<Spectrum> = runs.iter().map(|run| mean(run)).collect();

    let filter = Filter { offsets: &offsets, shapes: &shapes(&offsets) };
    let mut best = (f32::MIN, Radios { equaliser: seams, copies: Copies::ALL[0], spread_ns: SPREADS_NS[1] });
    for (copies, spread_ns) in Copies::ALL.into_iter().flat_map(|copies| SPREADS_NS.map(|ns| (copies, ns))) {
        let echoes = Echoes::new(grid, copies, spread_ns, noise);
        let mut strengths = vec![0.0; 1 + filter.shapes.len()];
        // A first fit shows the channel better, and so where its copies lie.
        let likelihood = filter
            .fit(&mut strengths, &echoes, &looks)
            .and_then(|_| filter.fit(&mut strengths, &echoes, &looks));
        let merit = likelihood.unwrap_or(f32::MIN) - if copies.count > 1 { COPIES_MARGIN } else { 0.0 };
        if merit > best.0 {
            best =
                (merit, Radios { equaliser: filter.factors(&strengths).product(&seams), copies, spread_ns });
        }
    }
    best.1
}

/// The standard turns some 20 MHz parts of a wide frame by right angles, and most chips leave that in.
fn seams(grid: &Grid, runs: &[&[Sample]]) -> Spectrum {
    let offsets = grid.offsets();
    let mut factors = echo(&offsets, 0.0);
    let seams: &[f32] = match offsets[offsets.len() - 1] / HALF_CHANNEL {
        ..1.0 => return factors,
        ..2.0 => &[0.0],
        _ => &[-2.0 * HALF_CHANNEL, 0.0, 2.0 * HALF_CHANNEL],
    };
    // A transmitter's copies have nulls of their own, which a lone channel would take for a seam.
    let models = Copies::ALL.map(|copies| Echoes::new(grid, copies, 50.0, 1e-3));
    let samples = evenly(&runs.concat(), 4 * LOOKS);
    let cost = |factors: &Spectrum| -> f32 {
        let spectra = Vec::from_iter(clean(grid, factors, &samples).iter().map(Spectrum::unit));
        let of_model = |model: &Echoes<'_>| -> f32 {
            let misfits = spectra.iter().map(|spectrum| model.best_shift_ns(spectrum).1.ln());
            misfits.map(|misfit| model.log_determinant + grid.len() as f32 * misfit).sum()
        };
        models.iter().map(of_model).fold(f32::INFINITY, f32::min)
    };
    for &seam in seams.iter().chain(seams) {
        let turned = [0.0, 1.0, 2.0, 3.0].map(|quarters| {
            let turn = |&at: &f32| Complex32::cis(if at > seam { quarters * FRAC_PI_2 } else { 0.0 });
            let factors = Spectrum::new(offsets.iter().map(turn)).product(&factors);
            (cost(&factors), factors)
        });
        factors = turned.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).map_or(factors, |best| best.1);
    }
    factors
}

/// The noise on a subcarrier: what changes from frame to frame, and is not smooth over the band.
fn noise(grid: &Grid, runs: &[Vec<Spectrum>]) -> f32 {
    let of_pair = |pair: &[Spectrum]| {
        let mut change = pair[1];
        change.add(&pair[0], -pair[1].dot(&pair[0]));
        let bends =
            change.0[..grid.len()].windows(3).map(|near| (near[0] - 2.0 * near[1] + near[2]).norm_sqr());
        // A bend has six times the noise of a value, and a change twice that of a frame.
        bends.sum::<f32>() / 12.0 / (grid.len() - 2) as f32
    };
    super::median(runs.iter().flat_map(|run| run.windows(2).map(of_pair)).collect())
}

fn mean(run: &[Spectrum]) -> Spectrum {
    let mut sum = Spectrum::ZERO;
    for spectrum in run {
        let factor = run[run.len() / 2].dot(spectrum);
        sum.add(spectrum, if factor.norm_sqr() > ALIKE { factor } else { Complex32::ZERO });
    }
    sum.unit()
}

/// The logarithms of what filters do to a channel, each at its usual strength.
fn shapes(offsets: &[f32]) -> Vec<Spectrum> {
    let edge = offsets[offsets.len() - 1];
    let shape = |value: &dyn Fn(f32) -> Complex32| level(offsets.iter().map(|offset| value(offset / edge)));
    // The low-pass filter: its group delay, its fall at the edges, and the bow of its passband.
    let mut shapes = vec![
        shape(&|at| Complex32::new(0.0, 1.5 * (at.powi(3) - at))),
        shape(&|at| (0.4 * at.powi(16)).into()),
        shape(&|at| (0.15 * (PI * at).cos()).into()),
    ];
    // A digital filter ripples in amplitude alone, and an echo in amplitude and phase alike.
    let depth = RIPPLE / (RIPPLE_PACES.len() as f32).sqrt();
    for pace in RIPPLE_PACES {
        shapes.extend([0.0, FRAC_PI_2].map(|phase| shape(&|at| (depth * (pace * at + phase).cos()).into())));
    }
    shapes
}

/// Logarithms without their mean gain.
fn level(values: impl ExactSizeIterator<Item = Complex32> + Clone) -> Spectrum {
    let mean = values.clone().map(|value| value.re).sum::<f32>() / values.len() as f32;
    Spectrum::new(values.map(|value| value - mean))
}

/// A notch and some shapes. Their strengths are in that order, and count in multiples of the usual ones.
struct Filter<'a> {
    offsets: &'a [f32],
    shapes: &'a [Spectrum],
}

impl Filter<'_> {
    fn factors(&self, strengths: &[f32]) -> Spectrum {
        let mut logarithm =
            level(self.offsets.iter().map(|at| Complex32::new(1.0, NOTCH * strengths[0] / at).ln()));
        self.shapes
            .iter()
            .zip(&strengths[1..])
            .for_each(|(shape, strength)| logarithm.add(shape, strength.into()));
        Spectrum::new(logarithm.0[..self.offsets.len()].iter().map(|value| value.exp()))
    }

    /// Moves the strengths to the likeliest. Returns the log likelihood of a look, less the price of the
    /// strengths' freedom. There is none if the numbers ran away.
    fn fit(&self, strengths: &mut [f32], echoes: &Echoes<'_>, looks: &[Spectrum]) -> Option<f32> {
        let factors = self.factors(strengths);
        let shift = |look: &Spectrum| {
            look.product(&echo(self.offsets, echoes.best_shift_ns(&look.product(&factors)).0))
        };
        let looks: Vec<Spectrum> = looks.iter().map(shift).collect();
        let (count, share) = (strengths.len(), self.offsets.len() as f32 / looks.len() as f32);
        let mut likelihood = 0.0;
        for _ in 0..STEPS {
            let notch = level(
                self.offsets
                    .iter()
                    .map(|&at| Complex32::new(0.0, NOTCH) / Complex32::new(at, NOTCH * strengths[0])),
            );
            let factors = self.factors(strengths);
            let mut gradient = DVector::from_column_slice(strengths);
            let mut curvature = DMatrix::<f32>::identity(count, count);
            likelihood = -echoes.log_determinant - gradient.norm_squared() / 2.0;
            for look in looks.iter().map(|look| look.product(&factors)) {
                let cost = echoes.weigh(&look).dot(&look).re;
                likelihood -= share * cost.ln();
                let slopes: Vec<Spectrum> =
                    [&notch].into_iter().chain(self.shapes).map(|shape| shape.product(&look)).collect();
                for (row, slope) in slopes.iter().enumerate() {
                    let (weighed, scale) = (echoes.weigh(slope), 2.0 * share / cost);
                    gradient[row] += scale * weighed.dot(&look).re;
                    // The factorisation reads only the lower triangle.
                    (0..=row).for_each(|column| {
                        curvature[(row, column)] += scale * weighed.dot(&slopes[column]).re
                    });
                }
            }
            let curvature = curvature.cholesky()?;
            likelihood -= curvature.ln_determinant() / 2.0;
            strengths
                .iter_mut()
                .zip(&curvature.solve(&gradient))
                .for_each(|(strength, change)| *strength -= change);
        }
        (likelihood.is_finite() && strengths.iter().all(|strength| strength.abs() < 10.0))
            .then_some(likelihood)
    }
}
