//! Tries a link on its own frames and on impostors, before it is kept.

use super::space::{self, Covariance};
use crate::component::{Component, MAX_COMPONENTS};
use crate::evidence::Tally;
use crate::grid::Grid;
use crate::model::Model;
use crate::reading::{self, Observation, Reading};
use crate::scorer::Scorer;
use crate::space::Space;
use crate::tuning::tuning;

/// The recording is cut into stretches of this length, or into four if it is short.
const STRETCH_MILLIS: u32 = 10_000;
/// The parts into which a calibration is cut.
const FOLDS: usize = 4;

/// What every other stretch of the frames scores on the components of the credited frames in the rest.
pub(super) fn usual_score(space: &Space, all: &[Observation], credited: &[Observation]) -> f32 {
    let times = || all.iter().map(|one| one.millis);
    let first = times().min().unwrap_or(0);
    let length = STRETCH_MILLIS.min((times().max().unwrap_or(0) - first) / 4 + 1);
    // Only those with frames are numbered, since a radio that visits several channels leaves regular gaps.
    let stretches =
        Vec::from_iter(std::collections::BTreeSet::from_iter(times().map(|time| (time - first) / length)));
    let half = |observations: &[Observation], parity: usize| {
        let number = |one: &Observation| stretches.partition_point(|&at| at < (one.millis - first) / length);
        Vec::from_iter(observations.iter().filter(|one| number(one) % 2 == parity).copied())
    };
    let mut tally = Tally::default();
    for parity in 0..2 {
        let components = Component::fit(space, &half(credited, 1 - parity), 1.0, MAX_COMPONENTS);
        tally.add(&Scorer::new(space, components.iter()), &half(all, parity));
    }
    tally.score()
}

/// Whether a link would take these frames for its place.
pub(crate) fn passes(model: &Model, readings: &[Reading]) -> bool {
    let mut tally = Tally::default();
    tally.add(&model.scorer, &model.observe(readings));
    tally.score() >= tuning().threshold
}

/// Whether it would take its own mirror image, whose echoes have other phases.
pub(super) fn passes_mirror_image(model: &Model, readings: &[Reading]) -> bool {
    let mirrored = |reading: &Reading| Reading { sample: reading.sample.mirrored(&model.grid), ..*reading };
    passes(model, &Vec::from_iter(readings.iter().map(mirrored)))
}

/// What each frame of a walk scores as the enrolled place, on a model that was fitted without its stretch.
pub(super) fn nats_of_walk(
    grid: &Grid,
    walk: &[Reading],
    enrolled: &[Reading],
    own: &Covariance,
    noise: f32,
) -> Option<Vec<f32>> {
    let mut nats = Vec::new();
    for fold in 0..FOLDS {
        let held_out = fold * walk.len() / FOLDS..(fold + 1) * walk.len() / FOLDS;
        let fitted = [&walk[..held_out.start], &walk[held_out.end..]].concat();
        let space = space::measured(grid, &reading::spectra(grid, &fitted).1, own, noise)?;
        let observe = |readings: &[Reading]| reading::observations(grid, &space.basis, readings);
        let components = Component::fit(&space, &observe(enrolled), 1.0, MAX_COMPONENTS);
        // Each frame of a walk is of another place, so none is smoothed with its neighbours.
        let impostors = Vec::from_iter(walk[held_out].chunks(1).flat_map(observe));
        nats.extend(Scorer::new(&space, components.iter()).nats(&impostors));
    }
    Some(nats)
}
