//! Finds the directions in which a link's places differ most: measured by a calibration, or else assumed.

use nalgebra::DMatrix;
use num_complex::{Complex32, Complex64};

use crate::component::Component;
use crate::grid::{Grid, Spectrum};
use crate::pattern::{DIMENSIONS, Direction, Pattern};
use crate::reading::Observation;
use crate::space::{MAX_OTHERS, Space};
use crate::statistics::quantile;
use crate::tuning::tuning;

/// Far more than an eigendecomposition takes, unless its numbers are no numbers.
const MAX_SWEEPS: usize = 2000;
/// No room is credited with a longer delay spread than a large hall's, which is about 100 ns at 20 MHz.
const MAX_TURN: f32 = 5.0;

pub(super) type Covariance = DMatrix<Complex64>;

/// The space of the places of a walk, and of the enrolled one among them. `noise` is as [`Space::noise`].
pub(super) fn measured(grid: &Grid, walk: &[Spectrum], own: &Covariance, noise: f32) -> Option<Space> {
    let part = f64::from(tuning().own_part);
    let places = covariance(grid, walk).scale(1.0 - part) + own.scale(part);
    let directions = directions(places)?;
    // Noise is in every direction, and by chance about twice as strong in some as in the middle one.
    let mut space = principal(grid, &directions, 2.0 * directions[grid.len() / 2].0, noise)?;
    let observe =
        |spectrum: &Spectrum| Observation { millis: 0, dbm: None, pattern: space.pattern(spectrum) };
    let others = Component::fit(&space, &Vec::from_iter(walk.iter().map(observe)), 1.0, MAX_OTHERS);
    space.others = others.iter().map(|other| other.centre).collect();
    Some(space)
}

/// The space of places that are the enrolled one with other echoes, of this size. They multiply the link's
/// own frames, so whatever its radios add is in all of them, and never counts.
pub(super) fn assumed(grid: &Grid, own: &Covariance, echoes_db: f32, noise: f32) -> Option<Space> {
    let (offsets, turn) = (grid.offsets(), (tuning().turn_per_db * echoes_db).min(MAX_TURN));
    let places = own.map_with_location(|row, column, value| {
        // The echoes' power falls exponentially with their delay.
        let apart = turn * (offsets[row] - offsets[column]) / offsets[offsets.len() - 1];
        value / f64::from(1.0 + apart * apart)
    });
    principal(grid, &directions(places)?, 0.0, noise)
}

/// The space of the strongest directions, whose powers each hold so much noise.
fn principal(grid: &Grid, directions: &[(f32, Spectrum)], held_noise: f32, noise: f32) -> Option<Space> {
    let strongest: &[_; DIMENSIONS] = directions.first_chunk()?;
    Some(Space {
        basis: (0..grid.len()).map(|row| Pattern::from_fn(|at| strongest[at].1.0[row])).collect(),
        powers: strongest.map(|(power, _)| (power - held_noise).max(0.0)),
        noise,
        ..Space::default()
    })
}

fn widen(value: Complex32) -> Complex64 {
    Complex64::new(value.re.into(), value.im.into())
}

/// The eigenvalues and eigenvectors, the largest first.
pub(super) fn directions(covariance: Covariance) -> Option<Vec<(f32, Spectrum)>> {
    let eigen = covariance.try_symmetric_eigen(1e-12, MAX_SWEEPS)?;
    let narrow = |value: &Complex64| Complex32::new(value.re as f32, value.im as f32);
    let vectors = eigen.eigenvectors.column_iter().map(|vector| Spectrum::new(vector.iter().map(narrow)));
    let mut directions = Vec::from_iter(eigen.eigenvalues.iter().map(|&power| power as f32).zip(vectors));
    directions.sort_by(|a, b| b.0.total_cmp(&a.0));
    Some(directions)
}

pub(super) fn covariance(grid: &Grid, spectra: &[Spectrum]) -> Covariance {
    let mut columns = vec![Spectrum::ZERO; grid.len()];
    for spectrum in spectra {
        columns.iter_mut().zip(spectrum.0).for_each(|(column, value)| column.add(spectrum, value.conj()));
    }
    Covariance::from_fn(grid.len(), grid.len(), |row, column| {
        widen(columns[column].0[row]) / spectra.len().max(1) as f64
    })
}

/// The share of a frame's energy that is noise: what changes from frame to frame, and is not smooth over the band.
pub(crate) fn noise(grid: &Grid, spectra: &[Spectrum]) -> f32 {
    let of_pair = |pair: &[Spectrum]| {
        let mut change = pair[1];
        change.add(&pair[0], -pair[1].dot(&pair[0]));
        let bends =
            change.0[..grid.len()].windows(3).map(|near| (near[0] - 2.0 * near[1] + near[2]).norm_sqr());
        // A bend has six times the noise of a value, and a change that of its frame and of the part taken away.
        quantile(bends, 0.5) / std::f32::consts::LN_2 / 6.0 / (1.0 + pair[1].similarity(&pair[0]))
            * grid.len() as f32
    };
    quantile(spectra.windows(2).map(of_pair), 0.5).min(1.0)
}
