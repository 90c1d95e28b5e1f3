//! Tries an enrolment on itself.

use std::collections::BTreeSet;

use num_complex::Complex32;

use super::states::Fitter;
use super::{evenly, median};
use crate::evidence::Tally;
use crate::model::Quality;
use crate::pattern::Pattern;
use crate::space::Space;
use crate::state::State;
use crate::tuning::tuning;

/// The recording is cut into stretches of this length, or into four if it is short.
const STRETCH_MILLIS: u32 = 10_000;
/// The best stretch is a lucky one, and a short proof needs a margin too.
const LUCK: f32 = 1.6;

/// A link pays this share of the nats that it gives beyond [`SHARP_NATS`].
const TOLL_RATE: f32 = 0.3;
const SHARP_NATS: f32 = 12.0;
/// With less of its energy in echoes, a link shows mostly what the fit has left of the radios' filters. It
/// pays so many nats for each factor of e that it falls short.
const FLAT: f32 = 0.04;
const FLAT_RATE: f32 = 8.0;

/// A sharp link can spare some nats, and is the likeliest to owe them to the radios. The more looks a
/// proof has, the less one lucky match matters.
pub(super) fn toll(quality: &Quality, patterns: &[Pattern]) -> f32 {
    let sharpness = quality.still.midpoint(quality.usual);
    let echoes = median(patterns.iter().map(|pattern| 1.0 - pattern.powers()[0]).collect());
    (TOLL_RATE * (sharpness - SHARP_NATS)).clamp(0.0, tuning().toll) / quality.variety
        + FLAT_RATE * (FLAT / echoes.max(1e-6)).ln().max(0.0)
}

/// Every other stretch is scored on the states of the rest. `overall` is the state of all the patterns.
pub(super) fn quality(
    fitter: &Fitter<'_>,
    overall: &State,
    times: &[u32],
    patterns: &[Pattern],
    max_states: usize,
) -> Quality {
    let whitening = fitter.space.whitening();
    let (first, last) =
        times.iter().fold((u32::MAX, 0), |(first, last), &time| (first.min(time), last.max(time)));
    let length = STRETCH_MILLIS.min(last.saturating_sub(first) / 4 + 1);
    let (mut whole, mut best) = (Tally::default(), 0.0_f32);
    // Only those with frames are numbered, since a radio that visits several channels leaves regular gaps.
    let stretches = Vec::from_iter(BTreeSet::from_iter(times.iter().map(|time| (time - first) / length)));
    let number = |time: &u32| stretches.partition_point(|&stretch| stretch < (time - first) / length);
    for turn in 0..2 {
        let numbered = times.iter().map(number).zip(patterns.iter().copied());
        let (tried, fitted): (Vec<_>, Vec<_>) = numbered.partition(|(stretch, _)| stretch % 2 == turn);
        let states = fitter.states(&Vec::from_iter(fitted.iter().map(|frame| frame.1)), max_states);
        let nats = fitter.nats(&states, &Vec::from_iter(tried.iter().map(|frame| frame.1)));
        let scored: Vec<_> = tried.iter().zip(nats).collect();
        for stretch in scored.chunk_by(|a, b| a.0.0 == b.0.0) {
            let mut tally = Tally::default();
            for ((_, pattern), nats) in stretch {
                [&mut tally, &mut whole].into_iter().for_each(|tally| tally.add(&whitening, pattern, *nats));
            }
            best = best.max(tally.score() * tally.weight() / LUCK);
        }
    }
    let still = median(evenly(patterns, 5).iter().map(|pattern| still_nats(fitter, pattern)).collect());
    Quality {
        usual: whole.score(),
        best: best.max(whole.score()),
        still: still.max(0.0),
        wander: wander(fitter.space, overall),
        variety: whole.variety(),
    }
}

fn wander(space: &Space, state: &State) -> f32 {
    state.spreads(space)[1..].iter().map(|spread| spread.dot(spread).re - space.noise).sum()
}

/// What the state of one frame gives another that differs by no more than noise and a slight movement.
fn still_nats(fitter: &Fitter<'_>, pattern: &Pattern) -> f32 {
    let space = fitter.space;
    // A frame's own noise would not come again.
    let pattern =
        &pattern.scaled(&space.powers.map(|power| (1.0 - 2.0 * space.noise / power).max(0.0))).unit();
    let next = Pattern::from_fn(|at| {
        let variance = tuning().strays[0] * space.powers[at] / 2.0 + space.noise;
        pattern.at(at) + Complex32::from_polar(variance.sqrt(), (at * at) as f32)
    });
    fitter.nats(fitter.state(&[*pattern], 1.0).as_slice(), &[next.unit()])[0]
}
