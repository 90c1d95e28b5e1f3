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

/// How a link's frames differ from each other, as shares of their energy beside noise.
pub(crate) struct Change {
    frames: Vec<Spectrum>,
    /// What four pairs in five differ by, and what two in five do.
    most: f32,
    usual: f32,
}

impl Change {
    pub(crate) fn new(grid: &Grid, readings: &[Reading]) -> Self {
        let spectra = reading::spectra(grid, readings).1;
        let frames = Vec::from_iter(spectra.iter().step_by(spectra.len().div_ceil(COMPARED).max(1)).copied());
        let pairs = frames
            .iter()
            .enumerate()
            .flat_map(|(at, one)| frames[..at].iter().map(move |other| (one, other)));
        let (distances, noise) =
            (pairs.map(|(one, other)| 1.0 - one.similarity(other)), noise(grid, &spectra));
        let [most, usual] = [0.2, 0.6].map(|share| quantile(distances.clone(), share) - 2.0 * noise);
        Self { frames, most, usual }
    }

    pub(crate) fn is_enough(&self) -> bool {
        self.most >= tuning().walk_change
    }

    /// Without echoes, the copies that a router's antennas send change only with its direction. Places then lie
    /// along a line, so that many pairs are far more alike than usual, and every place on one bearing is the same.
    pub(crate) fn is_of_bearing(&self, grid: &Grid) -> bool {
        let radios = Radios::of(grid);
        let of_copies = |frame: &Spectrum| {
            let left = radios.unexplained(&frame.powers(grid.len()));
            (left.by_filters.powi(2) - left.by_anything.powi(2)).sqrt()
        };
        self.most < tuning().walk_spread * self.usual
            && quantile(self.frames.iter().step_by(4).map(of_copies), 0.5) >= tuning().company_db
    }
}
