//! Turns a recording into a template.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use cba_proto::csi::{Frame, Link};

use crate::assessment::Limit;
use crate::evidence::{Evidence, QUORUM_FROM};
use crate::model::{MAX_LASTING, Model, Quality};
use crate::strictness::Strictness;
use crate::template::{MAX_TRANSMITTERS, Template};
use crate::track::Track;
use crate::transmitter::{GOOD_SCORE, Transmitter, by_transmitter, joint_score};
use crate::unfit::{MIN_FRAMES, MIN_MILLIS, Unfit};

/// Most links followed at once, and most frames of each, which take 130 KiB.
const MAX_TRACKS: usize = 96;
const MAX_SAMPLES: usize = 512;
/// A sound ESP32 repeats a frame up to six times.
const STUCK_REPEATS: usize = 8;
/// After this long on each channel, links that have all been steady are not expected to show more.
const STEADY_MILLIS: u32 = 85_000;
/// A radio has stopped once its silence is as long as the time before it, within these bounds.
const SILENCE_SECONDS: [u16; 2] = [Enrolment::PATIENCE_SECONDS, 60];

/// An enrolment in progress. It holds at most 13 MiB, whatever it is given.
#[derive(Debug, Default)]
pub struct Enrolment {
    tracks: BTreeMap<Link, Track>,
    will_settle: bool,
    strictness: Strictness,
    has_frames: bool,
    /// Whether the present round has brought a usable frame that is no repeat.
    has_news: bool,
    /// The rounds up to the last with news, and those since.
    busy_seconds: u16,
    silent_seconds: u16,
}

impl Enrolment {
    /// No shorter recording gives a template, unless the device settles.
    pub const LEAST_SECONDS: u16 = (MIN_MILLIS / 1000 + 1) as u16;
    /// Nor does one with fewer frames of each transmitter.
    pub const LEAST_FRAMES: u32 = MIN_FRAMES as u32;

    /// A radio that gives nothing for this long, from the start or soon after, is given up.
    pub const PATIENCE_SECONDS: u16 = 10;

    /// An enrolment that has heard nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// For a device that will settle: links that are too restless to prove from this recording alone are
    /// kept, and the recording may be half as long.
    #[must_use]
    pub fn settling(self) -> Self {
        Self { will_settle: true, ..self }
    }

    /// For a device whose proofs have this strictness. A template that could not meet it is refused.
    #[must_use]
    pub fn for_strictness(self, strictness: Strictness) -> Self {
        Self { strictness, ..self }
    }

    /// Takes frames in. Those that carry no channel are ignored.
    pub fn add(&mut self, frames: &[Frame]) {
        self.has_frames |= !frames.is_empty();
        for frame in frames {
            if let Some(track) = self.tracks.get_mut(&frame.link) {
                let before = track.heard;
                track.add(frame);
                self.has_news |= track.heard > before;
            } else if let Some(mut track) = Track::of_link(&frame.link, MAX_SAMPLES) {
                track.add(frame);
                if track.heard > 0 && self.make_room() {
                    self.tracks.insert(frame.link, track);
                    self.has_news = true;
                }
            }
        }
    }

    /// Ends a round of this length, or one on each of several channels. Only so is a silence noticed.
    pub fn end_round(&mut self, seconds: u16) {
        self.silent_seconds = self.silent_seconds.saturating_add(seconds);
        if mem::take(&mut self.has_news) {
            self.busy_seconds = self.busy_seconds.saturating_add(mem::take(&mut self.silent_seconds));
        }
    }

    /// Whether recording for longer would add little: every lasting link has been steady for long enough,
    /// or the radio has stopped soon after the start. One that worked for longer may be in a lull.
    pub fn has_enough(&self) -> bool {
        if self.is_silent() && self.busy_seconds < Self::LEAST_SECONDS {
            return true;
        }
        let lasting = self.lasting();
        let channels = BTreeSet::from_iter(lasting.iter().map(|(link, _)| link.channel)).len() as u32;
        lasting.iter().any(|(_, track)| track.span_millis() / channels >= STEADY_MILLIS)
            && lasting.iter().all(|(_, track)| track.is_steady())
    }

    /// The template. This takes some tens of milliseconds for each transmitter.
    pub fn finish(self) -> Result<Template, Unfit> {
        let lasting = self.lasting();
        if lasting.is_empty() {
            return Err(self.why_none_lasts());
        }
        let mut fitted: Vec<Transmitter> =
            by_transmitter(&lasting).filter_map(|tracks| Transmitter::fit(tracks, MAX_LASTING)).collect();
        let promise = |model: &&Model| model.parameters.quality.still;
        let models = fitted.iter().flat_map(Transmitter::models);
        let nearest_miss = models.max_by(|a, b| promise(a).total_cmp(&promise(b))).map(Limit::of);

        // A device that settles is judged by what the room could give, and any other by what it gave.
        let [best, usual]: [fn(&Quality) -> f32; 2] = match self.will_settle {
            true => [|quality| quality.best.max(quality.still), |quality| quality.usual.max(quality.still)],
            false => [|quality| quality.best, |quality| quality.usual],
        };
        let threshold = Strictness::Standard.threshold();
        // A weak link would only lower its transmitter's mean.
        fitted
            .iter_mut()
            .for_each(|one| one.models.retain(|model| best(&model.parameters.quality) >= threshold));
        fitted.retain(|one| !one.models.is_empty());
        fitted.sort_by(|a, b| b.quality(usual).total_cmp(&a.quality(usual)));

        let mut chosen: Vec<Transmitter> = Vec::new();
        let staying_millis = self.staying_millis();
        for mut transmitter in fitted {
            let is_short = |model: &Model| self.tracks[model.link()].span_millis() < staying_millis;
            transmitter.tenure.is_fleeting = transmitter.models.iter().all(|model| is_short(model));
            let is_twin = |model: &Model| {
                chosen.iter().any(|other| other.is_twin(model.link(), &self.tracks[model.link()]))
            };
            // An access point is one witness, on however many channels it was heard.
            let is_known = chosen.iter().any(|other| other.address() == transmitter.address());
            if chosen.len() < MAX_TRANSMITTERS && !is_known && !transmitter.models().any(is_twin) {
                chosen.push(transmitter);
            }
        }
        chosen.truncate(worth_keeping(&Vec::from_iter(chosen.iter().map(|one| one.quality(usual)))));
        if joint_score(chosen.iter(), best) < self.strictness.recovery_score() {
            // For a device that settles, movement is no obstacle: a still room would not have done either.
            let limit = nearest_miss.map(|limit| {
                if self.will_settle && limit == Limit::Movement { Limit::Echoes } else { limit }
            });
            return Err(limit.map_or(Unfit::NoFrames, Limit::refusal));
        }
        Ok(Template::new(chosen))
    }

    /// Passing phones use a new address for each scan, so the least heard link gives way to a new one.
    fn make_room(&mut self) -> bool {
        if self.tracks.len() == MAX_TRACKS
            && let Some((&link, track)) = self.tracks.iter().min_by_key(|(_, track)| track.heard)
            && track.heard < MIN_FRAMES
        {
            self.tracks.remove(&link);
        }
        self.tracks.len() < MAX_TRACKS
    }

    fn is_silent(&self) -> bool {
        self.silent_seconds >= self.busy_seconds.clamp(SILENCE_SECONDS[0], SILENCE_SECONDS[1])
    }

    fn min_millis(&self) -> u32 {
        if self.will_settle { MIN_MILLIS / 2 } else { MIN_MILLIS }
    }

    /// The links that were heard enough. Passers-by are left out, unless settling can tell if they stay.
    fn lasting(&self) -> Vec<(&Link, &Track)> {
        let least_millis = if self.will_settle { self.min_millis() } else { self.staying_millis() };
        self.frequent().filter(|(_, track)| track.span_millis() >= least_millis).collect()
    }

    fn frequent(&self) -> impl Iterator<Item = (&Link, &Track)> {
        self.tracks.iter().filter(|(_, track)| track.heard >= MIN_FRAMES && !track.has_junk())
    }

    /// A link that was heard for less than half as long as another may have been passing by.
    fn staying_millis(&self) -> u32 {
        let longest = self.frequent().map(|(_, track)| track.span_millis()).max().unwrap_or(0);
        self.min_millis().max(longest / 2)
    }

    fn why_none_lasts(&self) -> Unfit {
        let usable = || self.tracks.values().filter(|track| !track.has_junk());
        if !self.has_frames {
            Unfit::NoFrames
        } else if usable().next().is_none() {
            Unfit::Blank
        } else if usable().any(|track| track.repeats >= STUCK_REPEATS.max(track.heard)) {
            Unfit::Frozen
        } else if self.is_silent() {
            Unfit::Stopped
        } else if usable().any(|track| track.span_millis() >= self.min_millis()) {
            Unfit::Sparse
        } else {
            Unfit::TooShort
        }
    }
}

/// How many transmitters of these falling scores belong in a template. They must agree, so poor ones would
/// hold the others back. But up to three are safer together, if they still have a margin.
fn worth_keeping(scores: &[f32]) -> usize {
    let has_margin = |&count: &usize| {
        let each = scores[..count].iter().map(|&score| Evidence { score, is_heard: true });
        Evidence::joint_score(each.collect()) >= scores[0].min(1.5 * GOOD_SCORE)
    };
    let few = (1..=scores.len().min(QUORUM_FROM)).rev().find(has_margin).unwrap_or(0);
    scores.partition_point(|&score| score >= GOOD_SCORE).max(few)
}
