//! What is known of one link, and the evidence that a frame gives.

use cba_proto::csi::{Link, MAX_ANTENNAS};
use num_complex::Complex32;
use serde::{Deserialize, Serialize};

use crate::grid::{Grid, Sample, Spectrum};
use crate::kernel::{Batch, FRAMES, Kernel, Mixture, Patterns};
use crate::pattern::{COMPONENTS, Pattern};
use crate::space::{Space, Whitening};
use crate::state::{self, Axis, Origin, State};

/// Most states of each [`Origin`], with the lapsed among the pending. A router that hops among beams needs about 30 lasting ones.
pub(crate) const MAX_LASTING: usize = 56;
pub(crate) const MAX_DRIFT: usize = 30;
pub(crate) const MAX_PENDING: usize = 16;

/// The stored part of a model. Any change here needs a new version of the template format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Parameters {
    pub(crate) link: Link,
    /// For each subcarrier of the grid, the factor that undoes the radios' filters.
    pub(crate) equaliser: Vec<[f32; 2]>,
    pub(crate) space: Space,
    /// Within each origin, the oldest first.
    pub(crate) states: Vec<State>,
    pub(crate) quality: Quality,
    pub(crate) rssi: Option<i8>,
    pub(crate) profile_db: Vec<f32>,
}

/// How well the enrolment proved itself.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Quality {
    /// What it scored on states that were fitted without the stretch being scored: as a whole, and the
    /// highest threshold at which the whole or some stretch would have been accepted.
    pub(crate) usual: f32,
    pub(crate) best: f32,
    /// What the link would score if nothing in the room moved.
    pub(crate) still: f32,
    /// The share of a frame's energy that changed during it, beside noise.
    pub(crate) wander: f32,
    /// See [`crate::pattern::Scatter::variety`].
    pub(crate) variety: f32,
}

/// Checked parameters, laid out for scoring.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Model {
    pub(crate) parameters: Parameters,
    pub(crate) grid: Grid,
    pub(crate) whitening: Whitening,
    pub(crate) mixture: Mixture,
    pub(crate) rivals: Mixture,
    equaliser: Spectrum,
}

/// Compares batches of samples with a model. Its buffers are large, so it is worth keeping.
pub(crate) struct Comparer<'a> {
    model: &'a Model,
    kernel: Kernel,
    batch: Batch<'a>,
    /// Those of the last batch.
    pub(crate) patterns: Patterns,
}

impl<'a> Comparer<'a> {
    #[inline]
    pub(crate) fn new(model: &'a Model, kernel: Kernel) -> Self {
        Self { model, kernel, batch: Batch::new(kernel, &model.grid), patterns: Patterns::default() }
    }

    /// The nats of up to [`FRAMES`] samples. Those beyond the samples mean nothing.
    pub(crate) fn nats(&mut self, samples: &[Sample]) -> [f32; FRAMES] {
        let Model { parameters, equaliser, mixture, rivals, .. } = self.model;
        self.batch.clean(samples, equaliser);
        self.batch.project(&parameters.space.basis, &mut self.patterns);
        mixture.nats(self.kernel, rivals, &self.patterns)
    }
}

impl Model {
    /// There is none for parameters that no fit gives.
    pub(crate) fn new(parameters: Parameters) -> Option<Self> {
        let grid = Grid::new(&parameters.link).filter(|grid| parameters.are_valid(grid))?;
        let Parameters { space, states, equaliser, .. } = &parameters;
        Some(Self {
            whitening: space.whitening(),
            mixture: Mixture::new(&state::densities(space, states.iter().filter(|state| state.counts()))),
            rivals: space.rivals(),
            equaliser: Spectrum::new(equaliser.iter().map(|&[re, im]| Complex32::new(re, im))),
            grid,
            parameters,
        })
    }

    pub(crate) fn link(&self) -> &Link {
        &self.parameters.link
    }

    pub(crate) fn with_states(&self, states: Vec<State>) -> Option<Self> {
        let Parameters { equaliser, space, profile_db, .. } = &self.parameters;
        let (equaliser, space, profile_db) = (equaliser.clone(), space.clone(), profile_db.clone());
        Self::new(Parameters { states, equaliser, space, profile_db, ..self.parameters })
    }

    /// Roughly how many bytes it holds.
    pub(crate) fn memory(&self) -> usize {
        let Parameters { space, states, .. } = &self.parameters;
        let state = |state: &State| size_of::<State>() + state.axes.len() * size_of::<Axis>();
        let tables = size_of_val(&space.basis[..]) + states.iter().map(state).sum::<usize>();
        // The small tables take about 16 bytes for each subcarrier.
        size_of::<Self>() + self.mixture.memory() + self.rivals.memory() + tables + 16 * self.grid.len()
    }
}

/// For each pattern, the logarithm of how much likelier these states make it than any other place does.
pub(crate) fn nats<'a>(
    space: &Space,
    rivals: &Mixture,
    states: impl Iterator<Item = &'a State> + Clone,
    patterns: &[Pattern],
) -> Vec<f32> {
    Mixture::new(&state::densities(space, states)).nats_of_all(Kernel::fastest(), rivals, patterns)
}

impl Parameters {
    fn are_valid(&self, grid: &Grid) -> bool {
        let Quality { usual, best, still, wander, variety } = self.quality;
        let count = |is: fn(&State) -> bool| self.states.iter().filter(|state| is(state)).count();
        self.link.antenna < MAX_ANTENNAS
            && [self.equaliser.len(), self.profile_db.len()] == [grid.len(); 2]
            && [self.equaliser.as_flattened(), &self.profile_db, &[usual, best, still, wander]]
                .into_iter()
                .all(is_modest)
            && (1.0..=COMPONENTS as f32).contains(&variety)
            && self.space.is_valid(grid.len())
            && self.states.iter().all(State::is_valid)
            && (1..=MAX_LASTING).contains(&count(|state| state.origin == Origin::Lasting))
            && count(State::is_drift) <= MAX_DRIFT
            && count(State::is_unconfirmed) <= MAX_PENDING
    }
}

/// The limit is far above what a fit gives, and low enough that no product overflows.
pub(crate) fn is_modest(values: &[f32]) -> bool {
    values.iter().fold(true, |all, value| all & (value.abs() < 1e3))
}

/// Whether two links differ in nothing but the antenna, and so hear the same WiFi frames.
pub(crate) fn are_antennas(a: &Link, b: &Link) -> bool {
    Link { antenna: b.antenna, ..*a } == *b
}
