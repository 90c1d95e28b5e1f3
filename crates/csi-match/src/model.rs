//! What is known of one link.

use cba_proto::csi::{Link, MAX_ANTENNAS};
use serde::{Deserialize, Serialize};

use crate::component::{Component, MAX_COMPONENTS};
use crate::grid::Grid;
use crate::pattern::DIMENSIONS;
use crate::reading::{self, Observation, Reading};
use crate::scorer::Scorer;
use crate::space::Space;

/// Most components that have followed drift.
pub(crate) const MAX_DRIFT: usize = 30;

/// The stored part of a model. Any change here needs a new version of the template format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Parameters {
    pub(crate) link: Link,
    pub(crate) ground: Ground,
    pub(crate) space: Space,
    /// From the enrolment, and from settling that the operator confirmed.
    pub(crate) components: Vec<Component>,
    /// From recordings that matched, the oldest first, each with its date in seconds since 1970 if it had one.
    pub(crate) drift: Vec<(Component, Option<u64>)>,
    /// From settling. They count for nothing until the operator confirms them.
    pub(crate) candidates: Vec<Component>,
    pub(crate) quality: Quality,
    pub(crate) profile_db: Vec<f32>,
}

/// Why a link's patterns are taken to be the room's, and not the radios'.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Ground {
    /// A calibration showed other places through the same radios.
    Calibration,
    /// They fade as no radios do.
    Echoes,
    /// It hops among patterns, and each fades as no filter does.
    Hopping,
    /// They differ from other transmitters' as no two transmitters do. That may be the copies of a router with
    /// several antennas, which tell only its direction, so another transmitter must agree.
    Company,
    /// There is no such reason, and it has no components. Only a template of an earlier release keeps such a link.
    Nothing,
}

/// How the enrolment's trials ended. Scores are in nats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Quality {
    /// What each stretch scored on components that were fitted without it.
    pub(crate) usual: f32,
    /// What its better frames scored on the components of them all, as if nothing had moved.
    pub(crate) best: f32,
    /// See [`crate::pattern::Scatter::variety`].
    pub(crate) variety: f32,
    /// The share of a frame's energy that was noise.
    pub(crate) noise: f32,
    /// How many impostors it was tried on, and how many of them would have passed but for [`Space::offset`].
    pub(crate) impostors: u16,
    pub(crate) close: u16,
}

/// Checked parameters, laid out for scoring.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Model {
    pub(crate) parameters: Parameters,
    pub(crate) grid: Grid,
    pub(crate) scorer: Scorer,
}

impl Model {
    /// There is none for parameters that no fit gives.
    pub(crate) fn new(parameters: Parameters) -> Option<Self> {
        let grid = Grid::new(&parameters.link).filter(|grid| parameters.are_valid(grid))?;
        Some(Self { scorer: Scorer::new(&parameters.space, parameters.counting()), grid, parameters })
    }

    pub(crate) fn link(&self) -> &Link {
        &self.parameters.link
    }

    pub(crate) fn observe(&self, readings: &[Reading]) -> Vec<Observation> {
        reading::observations(&self.grid, &self.parameters.space.basis, readings)
    }

    /// A copy with other parameters, if they are valid.
    pub(crate) fn changed(&self, change: impl FnOnce(&mut Parameters)) -> Option<Self> {
        let mut parameters = self.parameters.clone();
        change(&mut parameters);
        Self::new(parameters)
    }

    /// Roughly how many bytes it holds.
    pub(crate) fn memory(&self) -> usize {
        let Parameters { space, components, drift, candidates, .. } = &self.parameters;
        let patterns = size_of_val(&space.basis[..]) + size_of_val(&space.others[..]);
        let components =
            size_of_val(&components[..]) + size_of_val(&drift[..]) + size_of_val(&candidates[..]);
        // The small tables take about 8 bytes for each subcarrier.
        size_of::<Self>() + self.scorer.memory() + patterns + components + 8 * self.grid.len()
    }
}

impl Parameters {
    /// The components that a proof is compared with.
    pub(crate) fn counting(&self) -> impl Iterator<Item = &Component> + Clone {
        self.components.iter().chain(self.drift.iter().map(|(component, _)| component))
    }

    fn are_valid(&self, grid: &Grid) -> bool {
        let Quality { usual, best, variety, noise, .. } = self.quality;
        let limits = match self.ground {
            Ground::Nothing => [0..=0, 0..=0, 0..=0],
            _ => [1..=MAX_COMPONENTS, 0..=MAX_DRIFT, 0..=MAX_COMPONENTS],
        };
        let counts = [self.components.len(), self.drift.len(), self.candidates.len()];
        self.link.antenna < MAX_ANTENNAS
            && self.profile_db.len() == grid.len()
            && are_modest(&self.profile_db)
            && are_modest(&[usual, best, noise])
            && (0.0..=DIMENSIONS as f32).contains(&variety)
            && self.space.is_valid(grid.len())
            && self.counting().chain(&self.candidates).all(Component::is_valid)
            && limits.iter().zip(&counts).all(|(limit, count)| limit.contains(count))
    }
}

/// The limit is far above what a fit gives, and low enough that no product overflows.
pub(crate) fn are_modest(values: &[f32]) -> bool {
    values.iter().all(|value| value.abs() < 1e3)
}
