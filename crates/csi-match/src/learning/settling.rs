//! Learns a room's other states, on the operator's word that the device stays put.
//!
//! A thief can make that word false. So what a heartbeat shows is pending until a later recording is vouched
//! for, which shows that the device was still in its place. Without one it lapses.

use std::mem;

use super::{DAY, unfamiliar};
use crate::fit::{Fitter, merge};
use crate::hearing::{Heard, Hearing};
use crate::model::{MAX_LASTING, MAX_PENDING, Model};
use crate::state::{Origin, State};
use crate::template::Template;

/// How long a state stays pending: a room is empty again by the next night.
const GRACE: u64 = DAY;
/// Most states from one heartbeat, and what they count together beside an enrolment ten times as long.
const MAX_STATES: usize = 6;
const WEIGHT: f32 = 0.1;
const STATES_PER_BEAM: f32 = 8.0;
/// People shade a link by up to so many dB. Another room mostly differs by more.
const SAME_STRENGTH_DB: u8 = 8;

/// The states with those that a heartbeat showed, if it showed something new.
///
/// One person can change a link beyond recognition for hours. So pending states count at once, if the link
/// is as strong as it was and the heartbeat is credible: some transmitter matched, or there is only this one.
pub(super) fn teach(
    model: &Model,
    states: &[State],
    heard: &Heard,
    now: u64,
    is_credible: bool,
) -> Option<Vec<State>> {
    let (patterns, space) = (unfamiliar(model, heard)?, &model.parameters.space);
    let strengths = model.parameters.rssi.zip(heard.strength.dbm());
    let counts = is_credible
        && strengths.is_some_and(|(enrolled, heard)| enrolled.abs_diff(heard) <= SAME_STRENGTH_DB);
    let weight = WEIGHT * patterns.len() as f32 / heard.kept.len() as f32;
    let pending = |state: State| State {
        weight: weight * state.weight,
        origin: Origin::Pending { since: now, counts },
        ..state
    };

    let is_of_a_kind =
        |state: &State| matches!(state.origin, Origin::Pending { counts: same, .. } if same == counts);
    let (mut kind, mut states): (Vec<_>, Vec<_>) = states.iter().cloned().partition(is_of_a_kind);
    // States that count and states that do not are never joined, and the other kind keeps room for one.
    kind.extend(Fitter::new(&model.grid, space).states(&patterns, MAX_STATES).into_iter().map(pending));
    let others = states.iter().filter(|state| state.is_pending()).count();
    merge(space, &mut kind, (MAX_PENDING - others.max(1)).clamp(1, room(model)));
    states.append(&mut kind);
    Some(states)
}

pub(super) fn has_pending(model: &Model) -> bool {
    model.parameters.states.iter().any(State::is_pending)
}

/// How many states sum a link up. More than it needs cost time, and let more other places in.
fn room(model: &Model) -> usize {
    ((STATES_PER_BEAM * model.parameters.quality.variety.powi(2)) as usize).min(MAX_LASTING)
}

/// The states, with the pending ones made lasting.
pub(super) fn enclose(model: &Model) -> Vec<State> {
    let (drift, mut lasting): (Vec<_>, Vec<_>) =
        model.parameters.states.iter().cloned().partition(State::is_drift);
    lasting.iter_mut().for_each(|state| state.origin = Origin::Lasting);
    merge(&model.parameters.space, &mut lasting, room(model));
    [lasting, drift].concat()
}

/// Settles whether the transmitters that came or went during the enrolment are there to stay.
pub(super) fn drop_passers(template: &mut Template, hearing: &Hearing) {
    let is_heard = |heard: &Vec<Heard>| heard.iter().any(|link| link.summary.frames > 0);
    let mut heard = hearing.links.iter().map(is_heard);
    let count = template.transmitters.len();
    template
        .transmitters
        .retain_mut(|one| (heard.next() == Some(true)) | !mem::take(&mut one.standing.is_fleeting));
    template.upkeep.seats -= (count - template.transmitters.len()) as u8;
}

/// The template without the states that have been pending for too long, if it has any.
pub(crate) fn without_lapsed(template: &Template, now: u64) -> Option<Template> {
    let has_lapsed =
        |state: &State| matches!(state.origin, Origin::Pending { since, .. } if now.abs_diff(since) > GRACE);
    let mut models = template.transmitters.iter().flat_map(|transmitter| &transmitter.models);
    let mut template =
        models.any(|model| model.parameters.states.iter().any(has_lapsed)).then(|| template.clone())?;
    for model in template.transmitters.iter_mut().flat_map(|transmitter| &mut transmitter.models) {
        *model = model.with_states(
            model.parameters.states.iter().filter(|state| !has_lapsed(state)).cloned().collect(),
        )?;
    }
    Some(template)
}
