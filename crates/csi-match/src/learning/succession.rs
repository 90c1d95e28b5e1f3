//! Replaces transmitters that are gone.
//!
//! A new transmitter waits as a spare, and only ever takes the seat of a dead one. If it could add a seat,
//! someone could leave radios beside the device until they outvote the room's, and then carry them all away.
//!
//! An access point that changes its channel is such a new transmitter, since anyone can send under its address.
//! But its old seat is kept for it.

use std::collections::BTreeSet;

use cba_proto::csi::Link;

use super::{DAY, HOUR, is_due};
use crate::evidence::FULL_FRAMES;
use crate::hearing::{Hearing, evidence};
use crate::strictness::Strictness;
use crate::template::{MAX_SPARE_STATES, Template};
use crate::track::Track;
use crate::transmitter::{GOOD_SCORE, Transmitter, by_transmitter};

/// The least time between two roll calls, and between two looks at new transmitters.
const PAUSE: u64 = 6 * HOUR;
/// The roll calls that a seated transmitter, and a spare, must miss to be dead: three days and one.
/// They are counted, not timed, so that a device that was switched off blames nobody.
const DEAD_SEATED: u8 = 12;
const DEAD_SPARE: u8 = 4;
/// A spare that still matches after this long is no visitor.
const PROBATION: u64 = 3 * DAY;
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
    is_vouched: &impl Fn() -> bool,
) -> Option<Template> {
    if template.upkeep.seats < 2 {
        return None;
    }
    let heard = template.transmitters.iter().zip(&hearing.links);
    let matches: Vec<bool> =
        heard.map(|(one, heard)| evidence(one, heard).score >= Strictness::Standard.threshold()).collect();
    let is_missing = |(&matches, &attended): (&bool, &bool)| attended && !matches;
    let is_roll_call =
        matches.iter().zip(attended).any(is_missing) && is_due(template.upkeep.roll_called_at, now, PAUSE);
    let is_lost = |link: &Link| template.lost().any(|one| one.address() == link.transmitter);
    let has_found = hearing.strangers.keys().any(is_lost);
    let is_look = !hearing.strangers.is_empty()
        && template.room_for_spares() > 0
        && is_due(template.upkeep.scouted_at, now, PAUSE);
    let has_vacancy = |template: &Template| template.seated().count() < template.upkeep.seats.into();
    let is_news = |(one, &matches): (&Transmitter, &bool)| {
        matches && (one.tenure.misses > 0 || (has_vacancy(template) && has_lasted(one, now)))
    };
    let has_news = template.transmitters.iter().zip(&matches).any(is_news);
    if !(is_roll_call || is_look || has_found || has_news) || !is_vouched() {
        return None;
    }

    let mut next = template.clone();
    for ((one, &matches), &attended) in next.transmitters.iter_mut().zip(&matches).zip(attended) {
        let missed = u8::from(is_roll_call && attended);
        one.tenure.misses = if matches { 0 } else { one.tenure.misses.saturating_add(missed) };
    }
    if is_roll_call {
        next.upkeep.roll_called_at = Some(now);
    }
    reseat(&mut next, now)?;
    if has_found {
        take_up_moved(&mut next, hearing, now);
    }
    if is_look {
        scout(&mut next, hearing, now);
    }
    next.transmitters.sort_by_key(Transmitter::key);
    (next != *template).then_some(next)
}

/// Drops the dead, and gives their seats to spares that have lasted.
fn reseat(template: &mut Template, now: u64) -> Option<()> {
    let before = template.clone();
    let is_heir = |one: &Transmitter| one.tenure.misses == 0 && has_lasted(one, now);
    let has_gone = |one: &Transmitter| {
        is_dead(one)
            && (!one.is_seated() || before.namesake(one).is_none_or(|moved| is_heir(moved) || is_dead(moved)))
    };
    // Several weak transmitters can vouch together where none matches by itself. They all stay.
    if before.seated().any(|one| !is_dead(one)) {
        template.transmitters.retain(|one| !has_gone(one));
    }
    while template.seated().count() < template.upkeep.seats.into() {
        let heirs = template.transmitters.iter().enumerate();
        let heirs = heirs.filter(|(_, one)| is_heir(one) && template.namesake(one).is_none());
        let Some((at, _)) = heirs.min_by_key(|(_, one)| before.namesake(one).is_none()) else { break };
        template.transmitters[at].tenure.spare_since = None;
    }
    while template.room_for_spares() < 0 {
        template.transmitters.remove(least_needed_spare(template)?);
    }
    Some(())
}

fn least_needed_spare(template: &Template) -> Option<usize> {
    let spares = template.transmitters.iter().enumerate().filter(|(_, one)| !one.is_seated());
    spares.max_by_key(|(_, one)| template.namesake(one).is_none()).map(|(at, _)| at)
}

fn is_dead(transmitter: &Transmitter) -> bool {
    transmitter.tenure.misses >= if transmitter.is_seated() { DEAD_SEATED } else { DEAD_SPARE }
}

fn has_lasted(transmitter: &Transmitter, now: u64) -> bool {
    transmitter.tenure.spare_since.is_some_and(|since| now.saturating_sub(since) >= PROBATION)
}

/// The new transmitters that were heard well enough to be fitted.
fn strangers(hearing: &Hearing) -> Vec<(&Link, &Track)> {
    let is_usable = |track: &Track| track.heard >= FULL_FRAMES as usize && !track.has_junk();
    hearing.strangers.iter().filter(|(_, track)| is_usable(track)).collect()
}

/// A spare, if the tracks are of a good transmitter that the template lacks.
fn spare(template: &Template, tracks: &[(&Link, &Track)], now: u64) -> Option<Transmitter> {
    let is_new = !template.transmitters.iter().any(|known| known.has_twin_in(tracks));
    let mut spare = is_new.then(|| Transmitter::fit(tracks, MAX_SPARE_STATES))??;
    spare.tenure.spare_since = Some(now);
    (spare.quality(|quality| quality.still) >= GOOD_SCORE).then_some(spare)
}

/// Takes lost access points up on their new channels, in place of other spares if need be.
fn take_up_moved(template: &mut Template, hearing: &Hearing, now: u64) {
    for tracks in by_transmitter(&strangers(hearing)) {
        let Link { transmitter, channel, .. } = *tracks[0].0;
        let channels = template.transmitters.iter().map(Transmitter::channel).chain([channel]);
        let displaced = least_needed_spare(template).filter(|_| template.room_for_spares() <= 0);
        if template.lost().any(|one| one.address() == transmitter)
            && BTreeSet::from_iter(channels).len() <= MAX_CHANNELS
            && displaced.is_none_or(|at| template.namesake(&template.transmitters[at]).is_none())
            && let Some(moved) = spare(template, tracks, now)
        {
            displaced.map(|at| template.transmitters.remove(at));
            template.transmitters.push(moved);
        }
    }
}

/// Takes good new transmitters up as spares.
fn scout(template: &mut Template, hearing: &Hearing, now: u64) {
    template.upkeep.scouted_at = Some(now);
    let tracks = strangers(hearing);
    let mut strangers = Vec::from_iter(by_transmitter(&tracks));
    // Each look starts further on, so that poor transmitters do not hide a good one for ever.
    let start = (now / PAUSE).wrapping_mul(MAX_TRIED as u64) % strangers.len().max(1) as u64;
    strangers.rotate_left(start as usize);
    for tracks in strangers.into_iter().take(MAX_TRIED) {
        let is_known = template.transmitters.iter().any(|one| one.address() == tracks[0].0.transmitter);
        if template.room_for_spares() > 0 && !is_known {
            template.transmitters.extend(spare(template, tracks, now));
        }
    }
}
