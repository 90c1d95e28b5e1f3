//! Chooses the transmitters of a template.

use cba_proto::csi::Link;

use crate::calibration::Walks;
use crate::evidence::QUORUM_FROM;
use crate::model::Quality;
use crate::template::MAX_TRANSMITTERS;
use crate::track::{Track, by_transmitter};
use crate::transmitter::{GOOD_SCORE, Transmitter, are_comparable, joint_score};
use crate::tuning::tuning;

/// What the transmitters must score together, if each link gives this figure.
#[derive(Clone, Copy)]
pub(crate) struct Aim {
    pub(crate) figure: fn(&Quality) -> f32,
    pub(crate) score: f32,
}

/// Fits every transmitter of some tracks, which are in the order of their links.
pub(crate) fn fit(tracks: &[(&Link, &Track)], walks: &Walks<'_>) -> Vec<Transmitter> {
    let profiles = Vec::from_iter(tracks.iter().map(|(_, track)| track.profile_db()));
    let heard =
        Vec::from_iter(tracks.iter().zip(&profiles).map(|(&(link, _), profile)| (link, &profile[..])));
    by_transmitter(tracks).filter_map(|tracks| Transmitter::fit(tracks, walks, &heard)).collect()
}

/// The transmitters that are worth keeping, if they reach the aim. Each is tried on the others as impostors.
pub(crate) fn choose(
    fitted: &[Transmitter],
    tracks: &[(&Link, &Track)],
    aim: Aim,
) -> Option<Vec<Transmitter>> {
    let strong = fitted.iter().filter_map(|one| one.with_links_from(tuning().threshold / 2.0, aim.figure));
    let mut strong = Vec::from_iter(strong);
    strong.sort_by(|a, b| b.quality(aim.figure).total_cmp(&a.quality(aim.figure)));

    let tracks_of = |one: &Transmitter| {
        Vec::from_iter(
            tracks.iter().filter(|(link, _)| (link.transmitter, link.channel) == one.key()).copied(),
        )
    };
    let mut chosen: Vec<Transmitter> = Vec::new();
    for one in strong {
        // An access point is one witness, on however many channels it was heard.
        let is_twin = |known: &Transmitter| {
            known.address() == one.address()
                || known.is_fooled_by(&tracks_of(&one))
                || one.is_fooled_by(&tracks_of(known))
        };
        if chosen.len() < MAX_TRANSMITTERS && !chosen.iter().any(is_twin) {
            chosen.push(one);
        }
    }
    chosen.truncate(worth_keeping(&chosen, aim.figure));

    let links = Vec::from_iter(chosen.iter().flat_map(Transmitter::models).map(|model| *model.link()));
    for model in chosen.iter_mut().flat_map(|one| &mut one.models) {
        let others = links.iter().filter(|link| are_comparable(link, model.link())).count() as u16 - 1;
        std::sync::Arc::make_mut(model).parameters.quality.impostors += others;
    }
    (joint_score(chosen.iter(), aim.figure) >= aim.score).then_some(chosen)
}

/// How many of these transmitters, the best first, belong in a template. They must agree, so poor ones would
/// hold the others back. But up to three are safer together, if they still have a margin.
fn worth_keeping(transmitters: &[Transmitter], figure: fn(&Quality) -> f32) -> usize {
    let together = |count: usize| joint_score(transmitters[..count].iter(), figure);
    let few = || 0..=transmitters.len().min(QUORUM_FROM);
    let enough = few().map(together).fold(0.0, f32::max).min(1.5 * GOOD_SCORE);
    let few = few().rev().find(|&count| together(count) >= enough).unwrap_or(0);
    transmitters.partition_point(|one| one.quality(figure) >= GOOD_SCORE).max(few)
}
