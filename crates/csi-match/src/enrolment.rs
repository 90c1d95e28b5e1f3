//! Turns a recording into a template.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;

use cba_proto::csi::{Frame, Link};

use crate::assessment;
use crate::calibration::Calibration;
use crate::selection::{self, Aim};
use crate::strictness::Strictness;
use crate::template::Template;
use crate::track::{Limits, Track, Tracks};
use crate::unfit::{MIN_FRAMES, MIN_MILLIS, Unfit};

/// A link's frames take 132 KiB.
const LIMITS: Limits = Limits { links: 96, frames: 512, least_frames: MIN_FRAMES };
/// After this long on each channel, links that have all been steady are not expected to show more.
const STEADY_MILLIS: u32 = 85_000;
/// A radio has stopped once its silence is as long as the time before it, within these bounds.
const SILENCE_SECONDS: [u16; 2] = [Enrolment::PATIENCE_SECONDS, 60];

/// An enrolment in progress. It holds at most 13 MiB, whatever it is given.
#[derive(Debug)]
pub struct Enrolment {
    tracks: Tracks,
    calibration: Option<Arc<Calibration>>,
    may_have_moved: bool,
    will_settle: bool,
    strictness: Strictness,
    has_frames: bool,
    /// Whether the present round has brought a usable frame that is no repeat.
    has_news: bool,
    /// The rounds up to the last with news, and those since.
    busy_seconds: u16,
    silent_seconds: u16,
}

impl Default for Enrolment {
    fn default() -> Self {
        Self::new()
    }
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
        Self {
            tracks: Tracks::new(LIMITS),
            calibration: None,
            may_have_moved: false,
            will_settle: false,
            strictness: Strictness::default(),
            has_frames: false,
            has_news: false,
            busy_seconds: 0,
            silent_seconds: 0,
        }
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

    /// For a device that was calibrated. Links that the calibration lacks, or heard through other radios, are enrolled as without one.
    #[must_use]
    pub fn calibrated(self, calibration: Arc<Calibration>) -> Self {
        Self { calibration: Some(calibration), ..self }
    }

    /// For a device that may have come to another site since it was calibrated. Links with far fewer echoes than the
    /// calibration heard are enrolled as without one. So are some spots of the same site, which a new walk then serves.
    #[must_use]
    pub fn perhaps_moved(self) -> Self {
        Self { may_have_moved: true, ..self }
    }

    /// Takes frames in. Those that carry no channel are ignored.
    pub fn add(&mut self, frames: &[Frame]) {
        self.has_frames |= !frames.is_empty();
        frames.iter().for_each(|frame| self.has_news |= self.tracks.add(frame));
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
        let walks = self
            .calibration
            .as_ref()
            .map(|one| one.serving(&lasting, self.may_have_moved))
            .unwrap_or_default();
        let fitted = selection::fit(&lasting, &walks);
        // A device that settles is judged by what the room could give, and any other by what it gave.
        let aim = Aim {
            figure: if self.will_settle { |quality| quality.best } else { |quality| quality.usual },
            score: self.strictness.recovery_score(),
        };
        let chosen = selection::choose(&fitted, &lasting, aim);
        chosen
            .map(Template::new)
            .ok_or_else(|| assessment::refusal(&fitted, !walks.is_empty(), self.will_settle))
    }

    fn is_silent(&self) -> bool {
        self.silent_seconds >= self.busy_seconds.clamp(SILENCE_SECONDS[0], SILENCE_SECONDS[1])
    }

    fn min_millis(&self) -> u32 {
        if self.will_settle { MIN_MILLIS / 2 } else { MIN_MILLIS }
    }

    /// The links that were heard enough. One that was heard for less than half as long as another may have
    /// been passing by, unless the calibration heard it too.
    fn lasting(&self) -> Vec<(&Link, &Track)> {
        let longest = self.tracks.frequent().map(|(_, track)| track.span_millis()).max().unwrap_or(0);
        let least_millis = |link| self.min_millis().max(if self.was_walked(link) { 0 } else { longest / 2 });
        self.tracks.frequent().filter(|(link, track)| track.span_millis() >= least_millis(link)).collect()
    }

    fn was_walked(&self, link: &Link) -> bool {
        self.calibration.as_ref().is_some_and(|calibration| calibration.walks.contains_key(link))
    }

    fn why_none_lasts(&self) -> Unfit {
        if !self.has_frames {
            Unfit::NoFrames
        } else if let Some(fault) = self.tracks.fault() {
            fault
        } else if self.is_silent() {
            Unfit::Stopped
        } else if self.tracks.all.values().any(|track| track.span_millis() >= self.min_millis()) {
            Unfit::Sparse
        } else {
            Unfit::TooShort
        }
    }
}
