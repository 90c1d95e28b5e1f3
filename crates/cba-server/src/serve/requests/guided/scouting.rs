//! The survey's way through the channels. Nothing here does I/O.

use std::collections::VecDeque;

use cba_proto::{
    csi::Frame,
    settings::{Radio, Visit},
};
use csi_match::{Enrolment, Survey, Unfit};

/// About how long a slow radio takes to start a round.
const START_SECONDS: u16 = 3;
/// A radio that has heard nothing at all on the likeliest channels is given up after this long.
const DEAF_SECONDS: u16 = 14;

/// Why a recording gives no template, or no calibration.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum NoResult {
    #[error(transparent)]
    Unfit(#[from] Unfit),
    #[error(
        "the radio heard nothing on channel {}; stop the sensor and check it with `cba-sensor doctor`, or have \
         the operator name a channel that is in use with --channel",
        .0.iter().map(u8::to_string).collect::<Vec<_>>().join(", ")
    )]
    Deaf(Vec<u8>),
    #[error("the recording ended during the survey of the channels; record for longer")]
    EndedEarly,
    #[error(
        "no usable frames were heard on the channels of the device's calibration; if its transmitters have \
         changed their channels, run `cba calibrate` again, and else check the radio with `cba-sensor doctor`"
    )]
    SilentSinceCalibration,
}

pub(super) struct Scouting {
    survey: Survey,
    ahead: VecDeque<u8>,
    visited: Vec<u8>,
    visit_seconds: u16,
    /// What a visit takes by the clock.
    clock_seconds: u16,
    seconds_left: u16,
    silent_seconds: u16,
    frames_in_round: usize,
    /// The most frames of a visit, and their channel. After a silence, it shows whether the radio still works.
    busiest: Option<(usize, u8)>,
}

impl Scouting {
    /// It records for at most `seconds`.
    pub(super) fn new(radio: &Radio, seconds: u16) -> Self {
        let longest = if radio.is_slow { 1 } else { 3 };
        let visit_seconds = (seconds / (2 * radio.channels.len().max(1) as u16)).clamp(1, longest);
        Self {
            survey: Survey::new(),
            ahead: radio.channels.iter().copied().collect(),
            visited: Vec::new(),
            visit_seconds,
            clock_seconds: visit_seconds + if radio.is_slow { START_SECONDS } else { 0 },
            seconds_left: seconds,
            silent_seconds: 0,
            frames_in_round: 0,
            busiest: None,
        }
    }

    pub(super) fn next_round(&self) -> Visit {
        let channel = self.channel_to_recheck().or(self.ahead.front().copied());
        Visit { channel, seconds: self.visit_seconds, is_survey: true }
    }

    pub(super) fn add(&mut self, frames: &[Frame]) {
        self.frames_in_round += frames.len();
        self.survey.add(frames);
    }

    /// Says whether the survey is over.
    pub(super) fn end_round(&mut self) -> Result<bool, NoResult> {
        self.survey.end_round();
        let frames = std::mem::take(&mut self.frames_in_round);
        if self.channel_to_recheck().is_some() {
            if frames == 0 {
                return Err(Unfit::Stopped.into());
            }
        } else if let Some(channel) = self.ahead.pop_front() {
            self.visited.push(channel);
            self.busiest = self.busiest.max((frames > 0).then_some((frames, channel)));
        }
        self.silent_seconds = if frames == 0 { self.silent_seconds + self.clock_seconds } else { 0 };
        self.seconds_left = self.seconds_left.saturating_sub(self.visit_seconds);
        let is_over = self.ahead.is_empty() || self.seconds_left == 0;
        if self.busiest.is_none() && (is_over || self.silent_seconds >= DEAF_SECONDS) {
            return Err(NoResult::Deaf(self.visited.clone()));
        }
        Ok(is_over)
    }

    /// Up to `most`, and at least one once the survey is over.
    pub(super) fn best_channels(&self, most: usize) -> Vec<u8> {
        let best = self.survey.best_channels(most);
        if best.is_empty() { Vec::from_iter(self.busiest.map(|(_, channel)| channel)) } else { best }
    }

    fn channel_to_recheck(&self) -> Option<u8> {
        self.busiest
            .filter(|_| self.silent_seconds >= Enrolment::PATIENCE_SECONDS)
            .map(|(_, channel)| channel)
    }
}
