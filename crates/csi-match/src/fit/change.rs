//! Whether the frames of a walk are of different places.

use super::radios::Radios;
use super::space::noise;
use crate::grid::{Grid, Spectrum};
use crate::pattern::Direction;
use crate::reading::{self, Reading};
use crate::statistics::quantile;
use crate::tuning::tuning;

/// The frames of a link, of which so many are compared.
const COMPARED: usize = 64;
/// A link's latest frames. They span some seconds, so that each of a router's beams is among them.
pub(crate) const RECENT_FRAMES: usize = 16;

/// How a link's frames differ from each other, as shares of their energy beside noise.
pub(crate) struct Change {
    spectra: Vec<Spectrum>,
    noise: f32,
    /// What four pairs in five differ by, and what two in five do.
    most: f32,
    usual: f32,
    strength_db: Option<f32>,
}

impl Change {
    pub(crate) fn new(grid: &Grid, readings: &[Reading]) -> Self {
        let spectra = reading::spectra(grid, readings).1;
        let some = Vec::from_iter(spectra.iter().step_by(spectra.len().div_ceil(COMPARED).max(1)));
        let pairs =
            some.iter().enumerate().flat_map(|(at, one)| some[..at].iter().map(move |other| (one, other)));
        let (distances, noise) =
            (pairs.map(|(one, other)| 1.0 - one.similarity(other)), noise(grid, &spectra));
        let [most, usual] = [0.2, 0.6].map(|share| quantile(distances.clone(), share) - 2.0 * noise);
        let strength_db = reading::strength(readings).map(|(_, variance)| variance.sqrt());
        Self { spectra, noise, most, usual, strength_db }
    }

    pub(crate) fn is_enough(&self) -> bool {
        self.most >= tuning().walk_change
    }

    pub(crate) fn shows_other_places(&self, grid: &Grid) -> bool {
        // People change a still sensor's channel too, but seldom its strength as a walk does. Where a direct
        // path drowns the echoes, the strength follows the distance, and so varies more.
        let least_db = tuning().strength_db * if self.usual < tuning().direct_path { 2.0 } else { 1.0 };
        self.is_enough() && self.strength_db.is_none_or(|db| db >= least_db) && !self.is_of_bearing(grid)
    }

    /// Without echoes, the copies that a router's antennas send change only with its direction. Places then lie
    /// along a line, so that many pairs are far more alike than usual, and every place on one bearing is the same.
    /// Such a link has the fades of copies, or goes a long way in small steps, where echoes change at each.
    fn is_of_bearing(&self, grid: &Grid) -> bool {
        let (tuning, radios) = (tuning(), Radios::of(grid));
        let of_copies = |frame: &Spectrum| {
            let left = radios.unexplained(&frame.powers(grid.len()));
            (left.by_filters.powi(2) - left.by_anything.powi(2)).sqrt()
        };
        let step = |frames: &[Spectrum]| {
            let distances = frames[1..].iter().map(|other| 1.0 - frames[0].similarity(other));
            distances.fold(1.0, f32::min) - 2.0 * self.noise
        };
        let creeps = self.usual >= tuning.direct_path
            && quantile(self.spectra.windows(RECENT_FRAMES).map(step), 0.5) < tuning.walk_step * self.usual;
        let some = self.spectra.iter().step_by(self.spectra.len().div_ceil(RECENT_FRAMES).max(1));
        self.most < tuning.walk_spread * self.usual
            && (creeps || quantile(some.map(of_copies), 0.5) >= tuning.company_db)
    }
}
