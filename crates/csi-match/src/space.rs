//! The directions in which a link's places differ, and where other places lie in them.

use serde::{Deserialize, Serialize};

use crate::grid::Spectrum;
use crate::pattern::{Diagonal, Direction, Pattern};
use crate::tuning::tuning;

/// Most components of a calibration.
pub(crate) const MAX_OTHERS: usize = 32;

/// It is stored, so any change needs a new version of the template format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Space {
    /// Orthonormal columns, with a row for each subcarrier.
    pub(crate) basis: Vec<Pattern>,
    /// The share of a frame's energy in each dimension, over all places, the largest first.
    pub(crate) powers: Diagonal,
    /// The share that noise has in each dimension of a smoothed frame.
    pub(crate) noise: f32,
    /// The centres of a calibration's components. There are none without a calibration.
    pub(crate) others: Vec<Pattern>,
    /// The nats by which the link's scores are lowered, so that no frame of its calibration passes for the place.
    pub(crate) offset: f32,
}

impl Space {
    pub(crate) fn is_valid(&self, bins: usize) -> bool {
        self.basis.len() == bins
            && self.basis.iter().flat_map(|row| [row.re, row.im]).flatten().all(|part| part.abs() <= 1.01)
            && self.powers.iter().chain([&self.noise]).all(|share| (0.0..=1.01).contains(share))
            && (0.0..1e3).contains(&self.offset)
            && self.others.len() <= MAX_OTHERS
            && self.others.iter().all(Pattern::is_unit)
    }

    pub(crate) fn pattern(&self, spectrum: &Spectrum) -> Pattern {
        let mut pattern = Pattern::ZERO;
        for (value, row) in spectrum.0.iter().zip(&self.basis) {
            pattern.add(&Pattern { re: row.re, im: row.im.map(|part| -part) }, *value);
        }
        pattern.unit()
    }

    /// The variances of frames that lie around a centre, `width` times as far as places differ. The first
    /// dimension is mostly what all places share, so they differ in it no more than in the second.
    pub(crate) fn around(&self, width: f32) -> Diagonal {
        self.with_noise(std::array::from_fn(|at| width * self.powers[at.max(1)]))
    }

    /// The variances of places whose dimensions from `first` on have `factor` times their usual power.
    pub(crate) fn with_tail(&self, first: usize, factor: f32) -> Diagonal {
        self.with_noise(std::array::from_fn(|at| self.powers[at] * if at < first { 1.0 } else { factor }))
    }

    /// Factors after which the dimensions that stand well above the noise count alike.
    pub(crate) fn whitening(&self) -> Diagonal {
        self.around(0.1).map(|variance| variance.sqrt().recip())
    }

    fn with_noise(&self, variances: Diagonal) -> Diagonal {
        variances.map(|variance| variance + self.noise + tuning().floor)
    }
}
