//! Which of a walk's frames can stand for a link's other places.

use num_complex::Complex32;

use super::space::{Covariance, covariance, directions, noise};
use crate::cluster;
use crate::grid::{Grid, Spectrum};
use crate::pattern::Direction;
use crate::reading::{self, Reading};
use crate::statistics::quantile;
use crate::tuning::tuning;

/// The frames of a walk that are not too noisy: far from a transmitter, noise would pass for the places' variety.
pub(crate) fn clear_frames(grid: &Grid, walk: &[Reading]) -> Vec<Reading> {
    let (readings, spectra) = reading::spectra(grid, walk);
    let directions = directions(covariance(grid, &spectra)).unwrap_or_default();
    // Only noise reaches the weakest third of the directions, and the others have been fitted to some of it.
    let (strong, weak) = directions.split_at(2 * directions.len() / 3);
    let scale = 3.0 * spectra.len() as f32 / spectra.len().saturating_sub(strong.len()) as f32;
    let noise =
        |spectrum: &Spectrum| scale * weak.iter().map(|(_, vector)| spectrum.similarity(vector)).sum::<f32>();
    let clear =
        readings.into_iter().zip(&spectra).filter(|(_, spectrum)| noise(spectrum) <= tuning().walk_noise);
    clear.map(|(reading, _)| reading).collect()
}

/// Whether a link has the radios of a walk. Other filters put more energy into its weakest directions than it had.
pub(crate) fn has_radios_of(grid: &Grid, readings: &[Reading], walk: &[Reading]) -> bool {
    let [own, walk] = [readings, walk].map(|readings| reading::spectra(grid, readings).1);
    let (centre, directions) = (centre(&own), directions(covariance(grid, &walk)).unwrap_or_default());
    let weak = &directions[directions.len() / 3..];
    let usual = weak.iter().map(|(power, _)| power).sum::<f32>() + noise(grid, &own) / own.len() as f32;
    weak.iter().map(|(_, vector)| centre.similarity(vector)).sum::<f32>() <= usual
}

/// Whether a link has about the echoes of a walk. At a site with far fewer, all places would pass for one.
pub(crate) fn has_echoes_of(grid: &Grid, readings: &[Reading], walk: &[Reading]) -> bool {
    let [own, walk] = [readings, walk].map(|readings| reading::spectra(grid, readings).1);
    let radios = radios_alone(&covariance(grid, &walk));
    let echoes = |spectrum: &Spectrum| 1.0 - spectrum.similarity(&radios);
    let usual = quantile(walk.iter().map(echoes), 0.5) - noise(grid, &walk);
    echoes(&centre(&own)) + tuning().walk_change >= tuning().fewer_echoes * usual
}

/// What a link would give with no echoes, which average out of a walk's powers and of its steps in phase.
fn radios_alone(walk: &Covariance) -> Spectrum {
    let mut phase = 0.0;
    Spectrum::new((0..walk.nrows()).map(|at| {
        phase += walk[(at, at.saturating_sub(1))].arg() as f32;
        Complex32::from_polar((walk[(at, at)].re as f32).sqrt(), phase)
    }))
}

/// A walk without the seconds at its ends in which the sensor lay where it is now mounted.
pub(super) fn without_rests<'a>(grid: &Grid, readings: &[Reading], walk: &'a [Reading]) -> &'a [Reading] {
    let (centre, strength) = (centre(&reading::spectra(grid, readings).1), reading::strength(readings));
    let is_rest = |window: &&[Reading]| {
        let (spectra, strengths) =
            (reading::spectra(grid, window).1, reading::strength(window).zip(strength));
        let nearest = spectra.iter().map(|one| 1.0 - one.similarity(&centre)).fold(1.0, f32::min);
        nearest - noise(grid, &spectra) < tuning().walk_change
            && strengths.is_none_or(|((one, _), (other, _))| (one - other).abs() < tuning().strength_db)
    };
    let windows = || walk.chunk_by(Reading::shares_window);
    let first: usize = windows().take_while(is_rest).map(<[_]>::len).sum();
    let last: usize = windows().rev().take_while(is_rest).map(<[_]>::len).sum();
    if 2 * (first + last) < walk.len() { &walk[first..walk.len() - last] } else { walk }
}

fn centre(spectra: &[Spectrum]) -> Spectrum {
    cluster::centre(spectra.iter().map(|&spectrum| (spectrum, 1.0)))
}
