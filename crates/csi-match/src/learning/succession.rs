//! Replaces transmitters that are gone.
//!
//! A new transmitter waits as a spare, and only ever takes the seat of a dead one. If it could add a seat,
//! someone could leave radios beside the device until they outvote the room's, and then carry them all away.

use super::{DAY, HOUR, is_due};
use crate::evidence::FULL_FRAMES;
use crate::hearing::{Hearing, evidence};
use crate::strictness::Strictness;
use crate::template::{MAX_SPARE_STATES, Template};
use crate::transmitter::{GOOD_SCORE, Transmitter};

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

/// The template after a recording that was heard with the same transmitters, if it differs.
pub(super) fn review(
    template: &Template,
    hearing: &Hearing,
    now: u64,
    is_vouched: &impl Fn() -> bool,
) -> Option<Template> {
    if template.upkeep.seats < 2 {
        return None;
    }
    let heard = template.transmitters.iter().zip(&hearing.links);
    let matches: Vec<bool> =
        heard.map(|(one, heard)| evidence(one, heard).score >= Strictness::Standard.threshold()).collect();
    let is_roll_call = matches.contains(&false) && is_due(template.upkeep.roll_called_at, now, PAUSE);
    let is_look = !hearing.strangers.is_empty()
        && template.room_for_spares() > 0
        && is_due(template.upkeep.scouted_at, now, PAUSE);
    let has_vacancy = |template: &Template| template.seated().count() < template.upkeep.seats.into();
    let is_news = |(one, &matches): (&Transmitter, &bool)| {
        matches && (one.tenure.misses > 0 || (has_vacancy(template) && has_lasted(one, now)))
    };
    if !(is_roll_call || is_look || template.transmitters.iter().zip(&matches).any(is_news)) || !is_vouched()
    {
        return None;
    }

    let mut next = template.clone();
    for (one, &matches) in next.transmitters.iter_mut().zip(&matches) {
        one.tenure.misses = if matches { 0 } else { one.tenure.misses.saturating_add(is_roll_call.into()) };
    }
    if is_roll_call {
        next.upkeep.roll_called_at = Some(now);
    }
    // Several weak transmitters can vouch together where none matches by itself. They all stay.
    if next.seated().any(|one| !is_dead(one)) {
        next.transmitters.retain(|one| !is_dead(one));
    }
    while has_vacancy(&next)
        && let Some(heir) =
            next.transmitters.iter_mut().find(|one| one.tenure.misses == 0 && has_lasted(one, now))
    {
        heir.tenure.spare_since = None;
    }
    while next.room_for_spares() < 0 {
        next.transmitters.remove(next.transmitters.iter().rposition(|one| !one.is_seated())?);
    }
    if is_look {
        scout(&mut next, hearing, now);
    }
    Some(next)
}

fn is_dead(transmitter: &Transmitter) -> bool {
    transmitter.tenure.misses >= if transmitter.is_seated() { DEAD_SEATED } else { DEAD_SPARE }
}

fn has_lasted(transmitter: &Transmitter, now: u64) -> bool {
    transmitter.tenure.spare_since.is_some_and(|since| now.saturating_sub(since) >= PROBATION)
}

/// Takes good new transmitters up as spares.
fn scout(template: &mut Template, hearing: &Hearing, now: u64) {
    template.upkeep.scouted_at = Some(now);
    let tracks = hearing
        .strangers
        .iter()
        .filter(|(_, track)| track.heard >= FULL_FRAMES as usize && !track.has_junk());
    let tracks: Vec<_> = tracks.collect();
    let mut strangers: Vec<_> = tracks.chunk_by(|a, b| a.0.transmitter == b.0.transmitter).collect();
    // Each look starts further on, so that poor transmitters do not hide a good one for ever.
    let start = (now / PAUSE).wrapping_mul(MAX_TRIED as u64) % strangers.len().max(1) as u64;
    strangers.rotate_left(start as usize);
    for tracks in strangers.into_iter().take(MAX_TRIED) {
        let is_twin = |known: &Transmitter| tracks.iter().any(|(link, track)| known.is_twin(link, track));
        if template.room_for_spares() > 0
            && !template.transmitters.iter().any(is_twin)
            && let Some(mut spare) = Transmitter::fit(tracks, MAX_SPARE_STATES)
            && spare.quality(|quality| quality.still) >= GOOD_SCORE
        {
            spare.tenure.spare_since = Some(now);
            template.transmitters.push(spare);
        }
    }
    template.transmitters.sort_by_key(Transmitter::address);
}
