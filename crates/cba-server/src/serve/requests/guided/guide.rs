//! Chooses the rounds of an enrolment or a calibration: first those of any survey, then the channels in turn.
//! Nothing here does I/O.

use std::mem;

use cba_policy::{ChannelChoice, MAX_CHANNELS, Terms};
use cba_proto::{
    csi::Frame,
    settings::{ENROL_ROUND_SECONDS, PROVE_ROUND_SECONDS, Radio, Visit},
};
use csi_match::Unfit;

use super::{
    scouting::{NoResult, Scouting},
    study::Study,
};

/// The rounds are short at first, so that a silence is noticed soon.
const WARY_SECONDS: u16 = 20;
/// What each channel of a survey's choice must get of an enrolment, and of a proof.
const ENROL_SHARE_SECONDS: u16 = 35;
const PROVE_SHARE_SECONDS: u16 = 10;

pub(crate) struct Guide<S> {
    study: S,
    /// The length of the whole recording at most.
    pub(super) limit_seconds: u16,
    is_slow: bool,
    scouting: Option<Scouting>,
    /// What it means if the channels give no frame.
    silence: Option<NoResult>,
    failure: Option<NoResult>,
    most_channels: usize,
    /// With none, the rounds stay on that of the settings.
    channels: Vec<u8>,
    /// The rounds of this lap so far, and the laps before it.
    stop: usize,
    laps: u16,
    lap_began: u16,
}

impl<S: Study> Guide<S> {
    pub(crate) fn new(study: S, terms: &Terms, radio: &Radio) -> Self {
        let settings = terms.settings;
        let survey_seconds =
            (settings.enrol_seconds / 3).min(settings.enrol_seconds.saturating_sub(ENROL_SHARE_SECONDS));
        let may_survey = terms.channels == ChannelChoice::Auto && survey_seconds > 0;
        let surveys = may_survey && !radio.channels.is_empty();
        let shares =
            (settings.enrol_seconds / ENROL_SHARE_SECONDS).min(settings.prove_seconds / PROVE_SHARE_SECONDS);
        Self {
            study,
            limit_seconds: S::WALK_SECONDS
                .map_or(settings.enrol_seconds, |seconds| survey_seconds + seconds * MAX_CHANNELS as u16),
            is_slow: radio.is_slow,
            scouting: surveys.then(|| Scouting::new(radio, survey_seconds)),
            silence: None,
            failure: None,
            most_channels: usize::from(shares).clamp(1, MAX_CHANNELS),
            channels: terms.listed_channels(),
            stop: 0,
            laps: 0,
            lap_began: 0,
        }
    }

    /// Whether it chooses its channels by a survey.
    pub(crate) fn surveys(&self) -> bool {
        self.scouting.is_some()
    }

    /// Takes the channels that a calibration's survey chose, in place of a survey of its own.
    pub(crate) fn follow_calibration(&mut self, channels: &[u8]) {
        if self.surveys() && channels.iter().any(|&channel| channel != 0) {
            self.end_survey(channels, NoResult::SilentSinceCalibration);
        }
    }

    fn end_survey(&mut self, best: &[u8], silence: NoResult) {
        self.channels =
            best.iter().copied().filter(|&channel| channel != 0).take(self.most_channels).collect();
        (self.scouting, self.silence) = (None, Some(silence));
    }

    pub(super) fn percent(&self) -> Option<u8> {
        self.study.percent()
    }

    pub(super) fn next_round(&self) -> Visit {
        let own = Visit {
            channel: self.channels.get(self.stop).copied(),
            seconds: self.seconds(),
            is_survey: false,
        };
        self.scouting.as_ref().map_or(own, Scouting::next_round)
    }

    pub(super) fn add(&mut self, frames: &[Frame]) {
        match &mut self.scouting {
            Some(scouting) => scouting.add(frames),
            None => self.study.add(frames),
        }
    }

    /// Says whether the recording should end.
    pub(super) fn end_round(&mut self) -> bool {
        let Some(scouting) = &mut self.scouting else { return self.end_studied_round() };
        match scouting.end_round() {
            Ok(false) => {}
            Ok(true) => {
                let best = scouting.best_channels(self.most_channels);
                // The survey has heard frames there.
                self.end_survey(&best, Unfit::Stopped.into());
            }
            Err(failure) => self.failure = Some(failure),
        }
        self.failure.is_some()
    }

    pub(super) fn finish(&mut self) -> Result<S::Made, NoResult> {
        if self.scouting.is_some() {
            return Err(self.failure.take().unwrap_or(NoResult::EndedEarly));
        }
        let made = mem::take(&mut self.study).finish();
        made.map_err(|unfit| self.silence.take().filter(|_| unfit == Unfit::NoFrames).unwrap_or(unfit.into()))
    }

    fn end_studied_round(&mut self) -> bool {
        let (seconds, stops) = (self.seconds(), self.channels.len().max(1));
        self.stop = (self.stop + 1) % stops;
        // A walk counts its time on each channel. And a slow radio's rounds are so long that channels without
        // a transmitter would pass for a silence.
        if self.stop == 0 || !(S::WALK_SECONDS.is_some() || self.is_slow) {
            self.study.end_round(seconds);
        }
        if self.stop == 0 {
            (self.laps, self.lap_began) = (self.laps + 1, self.lap_began + seconds * stops as u16);
        }
        self.study.has_enough()
    }

    /// The length of this lap's rounds.
    fn seconds(&self) -> u16 {
        let is_wary = self.lap_began < WARY_SECONDS;
        match (self.is_slow, self.channels.len()) {
            (true, _) if self.laps == 0 => PROVE_ROUND_SECONDS,
            // The installer waits for the progress, and every channel should hear every part of the walk.
            (false, _) if S::WALK_SECONDS.is_some() => PROVE_ROUND_SECONDS,
            (true, ..=1) if self.laps > 1 && S::WALK_SECONDS.is_none() => 2 * ENROL_ROUND_SECONDS,
            (true, _) => ENROL_ROUND_SECONDS,
            (false, 2..) if is_wary => PROVE_ROUND_SECONDS,
            (false, ..=1) if !is_wary => ENROL_ROUND_SECONDS,
            (false, _) => ENROL_ROUND_SECONDS / 2,
        }
    }
}

#[cfg(test)]
mod tests {
    use csi_capture::sim::Simulation;
    use csi_match::{Enrolment, Template};

    use super::*;

    /// Where a Raspberry Pi can be tuned to.
    fn tunable(is_slow: bool) -> Radio {
        let channels = [6, 1, 11].into_iter().chain((36..=64).step_by(4)).chain((100..=140).step_by(4));
        Radio { channels: Vec::from_iter(channels).try_into().unwrap(), is_slow }
    }

    /// Enrols in a room whose transmitters are on `in_use`, with a radio that works for `lifetime` seconds.
    /// Also gives the time by the clock.
    fn enrol(
        choice: ChannelChoice,
        radio: Radio,
        in_use: &[u8],
        lifetime: u16,
    ) -> (Result<Template, NoResult>, u16) {
        enrol_on(&Terms { channels: choice, ..Terms::default() }, radio, in_use, lifetime)
    }

    fn enrol_on(
        terms: &Terms,
        radio: Radio,
        in_use: &[u8],
        lifetime: u16,
    ) -> (Result<Template, NoResult>, u16) {
        let mut guide = Guide::new(Enrolment::new(), terms, &radio);
        let (mut recorded, mut clock) = (0, 0);
        while recorded < terms.settings.enrol_seconds {
            let Visit { channel, seconds, .. } = guide.next_round();
            let room = Simulation::default()
                .people(0)
                .transmitters(in_use.len() as u8)
                .channels(in_use.iter().copied());
            let frames = room
                .seed(recorded.into())
                .seconds(seconds.min(lifetime.saturating_sub(recorded)).into())
                .frames();
            let heard = frames.filter(|frame| frame.link.channel == channel.unwrap_or(6));
            guide.add(&Vec::from_iter(
                heard.map(|frame| Frame { millis: frame.millis + 1000 * u32::from(recorded), ..frame }),
            ));
            (recorded, clock) = (recorded + seconds, clock + seconds + 3 * u16::from(guide.is_slow));
            if guide.end_round() {
                break;
            }
        }
        (guide.finish(), clock)
    }

    #[test]
    fn a_radio_that_stops_or_never_sends_fails_within_twenty_seconds() {
        let several = |channels: &[u8]| ChannelChoice::Several(channels.into());
        let cases = [
            (ChannelChoice::One, tunable(false)),
            (ChannelChoice::One, tunable(true)),
            (several(&[6, 1]), tunable(false)),
            (several(&[6, 1, 11, 36]), tunable(false)),
            (ChannelChoice::Auto, tunable(false)),
            (ChannelChoice::Auto, tunable(true)),
            (ChannelChoice::Auto, Radio::default()),
        ];
        for (choice, radio) in cases {
            let (stopped, seconds) = enrol(choice.clone(), radio.clone(), &[6], 1);
            assert_eq!(
                (stopped, seconds <= 20),
                (Err(Unfit::Stopped.into()), true),
                "{choice:?} {radio:?} {seconds}"
            );
            let (deaf, seconds) = enrol(choice.clone(), radio.clone(), &[6], 0);
            assert!(matches!(deaf, Err(NoResult::Deaf(_) | NoResult::Unfit(Unfit::NoFrames))), "{deaf:?}");
            assert!(seconds <= 20, "{choice:?} {radio:?} {seconds}");
        }
    }

    #[test]
    fn channels_without_a_transmitter_are_no_silence() {
        for (is_slow, in_use) in
            [false, true].into_iter().flat_map(|is_slow| [1, 6, 11, 36].map(|on| (is_slow, on)))
        {
            let choice = ChannelChoice::Several(vec![1, 6, 11, 36]);
            let (template, _) = enrol(choice, tunable(is_slow), &[in_use; 3], u16::MAX);
            assert_eq!(template.unwrap().channels(), [in_use]);
        }
    }

    #[test]
    fn a_survey_leaves_a_short_enrolment_the_time_that_it_needs() {
        let mut terms = Terms { channels: ChannelChoice::Auto, ..Terms::default() };
        for seconds in [21, 30, 36, 45] {
            terms.settings.enrol_seconds = seconds;
            let (template, _) = enrol_on(&terms, tunable(false), &[6; 3], u16::MAX);
            assert_eq!(template.unwrap().channels(), [6], "in {seconds} s");
        }
    }

    #[test]
    fn a_survey_picks_the_four_channels_with_the_most_transmitters() {
        let in_use = [1, 6, 6, 11, 40, 40, 40, 132, 132, 64, 64];
        let mut channels =
            enrol(ChannelChoice::Auto, tunable(false), &in_use, u16::MAX).0.unwrap().channels();
        channels.sort_unstable();
        assert_eq!(channels, [6, 40, 64, 132]);
    }
}
