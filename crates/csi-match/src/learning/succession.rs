//! Replaces transmitters that are gone.
//!
//! A new transmitter waits as a candidate, and only ever replaces a dead one. If it could be added, someone
//! could leave radios beside the device until they outvote the room's, and then carry them all away.
//!
//! An access point that changes its channel is such a new transmitter, since anyone can send under its address.
//! But no other replaces it meanwhile.

use std::collections::BTreeSet;

use cba_proto::csi::Link;

use super::{DAY, HOUR, is_due};
use crate::calibration::Walks;
use crate::evidence::QUORUM_FROM;
use crate::hearing::{Hearing, evidence};
use crate::strictness::Strictness;
use crate::template::Template;
use crate::track::{Track, by_transmitter};
use crate::transmitter::{GOOD_SCORE, Transmitter};

/// The least time between two roll calls, and between two looks at new transmitters.
const PAUSE: u64 = 6 * HOUR;
/// The roll calls that an active transmitter, and a candidate, must miss to be dead: three days and one.
/// They are counted, not timed, so that a device that was switched off blames nobody.
const DEAD_ACTIVE: u8 = 12;
const DEAD_CANDIDATE: u8 = 4;
/// A candidate that still matches after this long is no visitor.
pub(crate) const PROBATION: u64 = 3 * DAY;
const SHORT_PROBATION: u64 = HOUR;
/// Most new transmitters that are fitted at one look.
const MAX_TRIED: usize = 4;
/// Access points that move apart take the template to at most so many channels.
const MAX_CHANNELS: usize = 6;

/// The template after a recording that was heard with the same transmitters, if it differs.
pub(super) fn review(
    template: &Template,
    hearing: &Hearing,
    attended: &[bool],
    now: u64,
    may_hasten: bool,
    is_mature_match: &impl Fn() -> bool,
) -> Option<Template> {
    if template.upkeep.enrolled < 2 {
        return None;
    }
    let heard = template.transmitters.iter().zip(&hearing.links);
    let matches: Vec<bool> = heard
        .map(|(one, heard)| {
            evidence(one, heard.iter().map(|link| &link.tally)).score >= Strictness::Standard.threshold()
        })
        .collect();
    let is_missing = |(&matches, &attended): (&bool, &bool)| attended && !matches;
    let is_roll_call =
        matches.iter().zip(attended).any(is_missing) && is_due(template.upkeep.roll_called_at, now, PAUSE);
    let is_lost = |link: &Link| template.lost().any(|one| one.address() == link.transmitter);
    let has_found = hearing.strangers.all.keys().any(is_lost);
    let is_look = !hearing.strangers.all.is_empty()
        && template.room_for_candidates() > 0
        && is_due(template.upkeep.scouted_at, now, PAUSE);
    let has_vacancy = |template: &Template| template.active().count() < template.upkeep.enrolled.into();
    let is_news = |(one, &matches): (&Transmitter, &bool)| {
        matches && (one.standing.misses > 0 || (has_vacancy(template) && has_lasted(one, now)))
    };
    let has_news = template.transmitters.iter().zip(&matches).any(is_news);
    let hastened = may_hasten.then(|| early_heir(template, &matches, now)).flatten();
    if !(is_roll_call || is_look || has_found || has_news || hastened.is_some()) || !is_mature_match() {
        return None;
    }

    let mut next = template.clone();
    for ((one, &matches), &attended) in next.transmitters.iter_mut().zip(&matches).zip(attended) {
        let missed = u8::from(is_roll_call && attended);
        one.standing.misses = if matches { 0 } else { one.standing.misses.saturating_add(missed) };
    }
    if is_roll_call {
        next.upkeep.roll_called_at = Some(now);
    }
    if let Some(heir) = hastened {
        let (address, _) = next.transmitters[heir].key();
        next.transmitters.retain(|one| !one.is_active() || one.address() != address);
        let heirs = next.transmitters.iter_mut().filter(|one| one.address() == address);
        heirs.for_each(|one| one.standing.candidate_since = None);
    }
    replace_dead(&mut next, now)?;
    if has_found {
        take_up_moved(&mut next, hearing, now);
    }
    if is_look {
        scout(&mut next, hearing, now);
    }
    next.transmitters.sort_by_key(Transmitter::key);
    (next != *template).then_some(next)
}

/// One access point that has matched for a short while on its new channel. Two must agree, so whoever forges this
/// one still needs a whole probation for the next.
fn early_heir(template: &Template, matches: &[bool], now: u64) -> Option<usize> {
    let has_quorum = template.active().count().min(template.upkeep.enrolled.into()) >= QUORUM_FROM;
    let is_heir = |(one, &matches): (&Transmitter, &bool)| {
        let has_waited =
            one.standing.candidate_since.is_some_and(|since| now.saturating_sub(since) >= SHORT_PROBATION);
        matches
            && has_waited
            && template.namesake(one).is_some_and(|old| old.is_active() && old.standing.misses > 0)
    };
    template.transmitters.iter().zip(matches).position(is_heir).filter(|_| has_quorum)
}

/// Drops the dead, and replaces them by candidates that have lasted.
fn replace_dead(template: &mut Template, now: u64) -> Option<()> {
    let before = template.clone();
    let is_heir = |one: &Transmitter| one.standing.misses == 0 && has_lasted(one, now);
    let has_gone = |one: &Transmitter| {
        is_dead(one)
            && (!one.is_active() || before.namesake(one).is_none_or(|moved| is_heir(moved) || is_dead(moved)))
    };
    // Several weak transmitters can match together where none matches by itself. They all stay.
    if before.active().any(|one| !is_dead(one)) {
        template.transmitters.retain(|one| !has_gone(one));
    }
    while template.active().count() < template.upkeep.enrolled.into() {
        let heirs = template.transmitters.iter().enumerate();
        let heirs = heirs.filter(|(_, one)| is_heir(one) && template.namesake(one).is_none());
        let Some((at, _)) = heirs.min_by_key(|(_, one)| before.namesake(one).is_none()) else { break };
        template.transmitters[at].standing.candidate_since = None;
    }
    while template.room_for_candidates() < 0 {
        template.transmitters.remove(least_needed_candidate(template)?);
    }
    Some(())
}

fn least_needed_candidate(template: &Template) -> Option<usize> {
    let candidates = template.transmitters.iter().enumerate().filter(|(_, one)| !one.is_active());
    candidates.max_by_key(|(_, one)| template.namesake(one).is_none()).map(|(at, _)| at)
}

fn is_dead(transmitter: &Transmitter) -> bool {
    transmitter.standing.misses >= if transmitter.is_active() { DEAD_ACTIVE } else { DEAD_CANDIDATE }
}

fn has_lasted(transmitter: &Transmitter, now: u64) -> bool {
    transmitter.standing.candidate_since.is_some_and(|since| now.saturating_sub(since) >= PROBATION)
}

/// A candidate, if the tracks are of a good transmitter that the template lacks.
fn candidate(template: &Template, tracks: &[(&Link, &Track)], now: u64) -> Option<Transmitter> {
    let is_new = !template.transmitters.iter().any(|known| known.is_fooled_by(tracks));
    let mut candidate = is_new
        .then(|| Transmitter::fit(tracks, &Walks::new(), &template.profiles()))??
        .with_links_from(GOOD_SCORE, |quality| quality.best)?;
    candidate.standing.candidate_since = Some(now);
    Some(candidate)
}

/// Takes lost access points up on their new channels, in place of other candidates if need be.
fn take_up_moved(template: &mut Template, hearing: &Hearing, now: u64) {
    for tracks in by_transmitter(&Vec::from_iter(hearing.strangers.frequent())) {
        let Link { transmitter, channel, .. } = *tracks[0].0;
        let channels = template.transmitters.iter().map(Transmitter::channel).chain([channel]);
        let displaced = least_needed_candidate(template).filter(|_| template.room_for_candidates() <= 0);
        if template.lost().any(|one| one.address() == transmitter)
            && BTreeSet::from_iter(channels).len() <= MAX_CHANNELS
            && displaced.is_none_or(|at| template.namesake(&template.transmitters[at]).is_none())
            && let Some(moved) = candidate(template, tracks, now)
        {
            displaced.map(|at| template.transmitters.remove(at));
            template.transmitters.push(moved);
        }
    }
}

/// Takes good new transmitters up as candidates.
fn scout(template: &mut Template, hearing: &Hearing, now: u64) {
    template.upkeep.scouted_at = Some(now);
    let tracks = Vec::from_iter(hearing.strangers.frequent());
    let mut strangers = Vec::from_iter(by_transmitter(&tracks));
    // Each look starts further on, so that poor transmitters do not hide a good one for ever.
    let start = (now / PAUSE).wrapping_mul(MAX_TRIED as u64) % strangers.len().max(1) as u64;
    strangers.rotate_left(start as usize);
    for tracks in strangers.into_iter().take(MAX_TRIED) {
        let is_known = template.transmitters.iter().any(|one| one.address() == tracks[0].0.transmitter);
        if template.room_for_candidates() > 0 && !is_known {
            template.transmitters.extend(candidate(template, tracks, now));
        }
    }
}
