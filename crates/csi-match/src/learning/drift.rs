//! Follows a room that changes slowly.

use super::{HOUR, MATURITY, MIN_FRAMES, is_due, mature_nats, unfamiliar};
use crate::fit::Fitter;
use crate::hearing::Heard;
use crate::model::{MAX_DRIFT, Model};
use crate::pattern::Pattern;
use crate::state::{Origin, State};

/// The least time between two states of a link. It does not divide a day, so that they come at every hour.
const PAUSE: u64 = 7 * HOUR;
// A state must not be pushed out before it can vouch for its successors.
const _: () = assert!(MAX_DRIFT as u64 * PAUSE > MATURITY * 4 / 3);

/// What each frame of a new state must get from the mature ones. It sets how far one step reaches.
const TIE_NATS: f32 = 4.5;
/// A few seconds count for less than an enrolment.
const WEIGHT: f32 = 0.3;

/// The states with one more, if the link has moved a little way from them.
pub(super) fn follow(
    model: &Model,
    states: &[State],
    heard: &Heard,
    now: Option<u64>,
    is_vouched: impl Fn() -> bool,
) -> Option<Vec<State>> {
    let dates = || {
        states.iter().filter_map(|state| match state.origin {
            Origin::Drift { since } => Some(since),
            _ => None,
        })
    };
    if now.is_some_and(|now| !is_due(dates().next_back().flatten(), now, PAUSE)) {
        return None;
    }
    let patterns = unfamiliar(model, heard)?;
    let ties = patterns.iter().zip(mature_nats(model, now, &patterns));
    let mut tied: Vec<Pattern> =
        ties.filter(|&(_, nats)| nats >= TIE_NATS).map(|(pattern, _)| *pattern).collect();
    if tied.len() < MIN_FRAMES || !is_vouched() {
        return None;
    }

    let fitter = Fitter::new(&model.grid, &model.parameters.space);
    if fitter.hops(&tied) {
        tied = fitter.clusters(&tied, 1).pop()?;
    }
    let state = State { origin: Origin::Drift { since: now }, ..fitter.state(&tied, WEIGHT)? };
    let mut states = states.to_vec();
    if dates().count() == MAX_DRIFT {
        states.remove(states.iter().position(State::is_drift)?);
    }
    states.push(state);
    Some(states)
}
