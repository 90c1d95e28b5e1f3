//! Learns a room's other states, on the operator's word that the device stays put.
//!
//! A thief can make that word false. So what a heartbeat shows is pending until a later recording is vouched
//! for, which shows that the device was still in its place. Without one it lapses, and counts no more unless the
//! operator confirms that the device has not been moved.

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
/// is as strong as it was and the heartbeat is credible: some transmitter matched, there is only this one, or
/// the enrolment left none that could match.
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

    // States that count, states that do not and those that have lapsed are never joined with each other.
    let (mut others, mut kinds) = (Vec::new(), [Vec::new(), Vec::new(), Vec::new()]);
    for state in states.iter().cloned() {
        match state.origin {
            Origin::Pending { counts, .. } => kinds[usize::from(counts)].push(state),
            Origin::Lapsed { .. } => kinds[2].push(state),
            Origin::Lasting | Origin::Drift { .. } => others.push(state),
        }
    }
    // Joined states keep the date of the first, which the operator must be able to vouch for.
    kinds[2].sort_by_key(State::unconfirmed_since);
    let own = &mut kinds[usize::from(counts)];
    own.extend(Fitter::new(&model.grid, space).states(&patterns, MAX_STATES).into_iter().map(pending));
    merge(space, own, room(model));
    while kinds.iter().map(Vec::len).sum::<usize>() > MAX_PENDING {
        let largest = kinds.iter_mut().max_by_key(|kind| kind.len())?;
        merge(space, largest, largest.len() - 1);
    }
    Some([others, kinds.concat()].concat())
}

pub(super) fn has_pending(model: &Model) -> bool {
    model.parameters.states.iter().any(State::is_pending)
}

/// How many states sum a link up. More than it needs cost time, and let more other places in.
fn room(model: &Model) -> usize {
    ((STATES_PER_BEAM * model.parameters.quality.variety.powi(2)) as usize).min(MAX_LASTING)
}

/// The states, with the chosen ones made lasting.
pub(super) fn enclose(model: &Model, is_chosen: fn(&State) -> bool) -> Vec<State> {
    let states = model.parameters.states.iter().cloned();
    let (mut lasting, others): (Vec<_>, Vec<_>) =
        states.partition(|state| state.origin == Origin::Lasting || is_chosen(state));
    lasting.iter_mut().for_each(|state| state.origin = Origin::Lasting);
    merge(&model.parameters.space, &mut lasting, room(model));
    [lasting, others].concat()
}

/// Decides whether the transmitters that came or went during the enrolment are there to stay. That needs no
/// vouching: at worst it leaves those that an enrolment without settling would have kept.
pub(super) fn drop_passers(template: &mut Template, hearing: &Hearing) {
    let is_heard = |heard: &Vec<Heard>| heard.iter().any(|link| link.summary.frames > 0);
    let mut heard = hearing.links.iter().map(is_heard);
    let count = template.transmitters.len();
    template
        .transmitters
        .retain_mut(|one| (heard.next() == Some(true)) | !mem::take(&mut one.tenure.is_fleeting));
    template.upkeep.seats -= (count - template.transmitters.len()) as u8;
}

/// The template after the states that have been pending for too long have lapsed, if it has any.
pub(crate) fn lapsed(template: &Template, now: u64) -> Option<Template> {
    let lapse = |state: &State| match state.origin {
        Origin::Pending { since, .. } if now.abs_diff(since) > GRACE => Some(Origin::Lapsed { since }),
        _ => None,
    };
    let lapsed = |state: &State| State { origin: lapse(state).unwrap_or(state.origin), ..state.clone() };
    let has_any = template.states().any(|state| lapse(state).is_some());
    has_any.then(|| template.with_states(|model| model.parameters.states.iter().map(lapsed).collect()))
}

impl Template {
    /// The date, in seconds since 1970, of the oldest state from settling that nothing has confirmed. Such
    /// a state counts for a day at most.
    pub fn unconfirmed_since(&self) -> Option<u64> {
        self.states().filter_map(State::unconfirmed_since).min()
    }

    /// Takes the operator's word that the device has stayed put since then, so that those states last.
    #[must_use]
    pub fn confirmed(&self) -> Self {
        let mut template = self.with_states(|model| {
            let has_any = model.parameters.states.iter().any(State::is_unconfirmed);
            if has_any { enclose(model, State::is_unconfirmed) } else { model.parameters.states.clone() }
        });
        template.upkeep.doubts = 0;
        template
    }

    /// Forgets those states, for a device that may have been moved since.
    #[must_use]
    pub fn without_unconfirmed(&self) -> Self {
        let is_kept = |state: &&State| !state.is_unconfirmed();
        self.with_states(|model| model.parameters.states.iter().filter(is_kept).cloned().collect())
    }
}
