//! How long each round of a recording lasts, and on which channel.

use alloc::vec::Vec;

use cba_proto::settings::{
    MAX_RECORDING_SECONDS, MAX_SAMPLES_PER_SECOND, PROVE_ROUND_SECONDS, SLOW_ROUND_SECONDS, Settings, Visit,
};

/// A survey is short, so it keeps every beacon.
const SURVEY_RATE: u8 = 10;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Calibrate,
    Enrol,
    Prove,
    Heartbeat,
}

pub(crate) struct Schedule {
    purpose: Purpose,
    settings: Settings,
    tour: Vec<u8>,
    is_slow: bool,
    rounds: usize,
    recorded_seconds: u16,
}

#[derive(Clone, Copy)]
pub(crate) struct Round {
    pub(crate) visit: Visit,
    /// Seconds since the recording began.
    pub(crate) start: u16,
    /// Most frames kept of each transmitter in a second.
    pub(crate) rate: u8,
}

impl Schedule {
    pub(crate) fn new(purpose: Purpose, settings: Settings, tour: &[u8], is_slow: bool) -> Self {
        Self { purpose, settings, tour: tour.into(), is_slow, rounds: 0, recorded_seconds: 0 }
    }

    pub(crate) fn seconds_left(&self) -> u16 {
        let Settings { enrol_seconds, prove_seconds, .. } = self.settings;
        let limit = match self.purpose {
            // The server ends it.
            Purpose::Calibrate => MAX_RECORDING_SECONDS,
            Purpose::Enrol => enrol_seconds,
            Purpose::Prove | Purpose::Heartbeat => prove_seconds,
        };
        limit.clamp(1, MAX_RECORDING_SECONDS) - self.recorded_seconds
    }

    /// The round that the server has chosen, or else the device's own, which only proofs and heartbeats have.
    pub(crate) fn next(&mut self, chosen: Option<Visit>) -> Option<Round> {
        let Visit { channel, seconds, is_survey } = chosen.unwrap_or_else(|| self.own_visit());
        let (start, seconds) = (self.recorded_seconds, seconds.max(1).min(self.seconds_left()));
        (self.rounds, self.recorded_seconds) = (self.rounds + 1, start + seconds);
        let least_rate = if is_survey { SURVEY_RATE } else { 1 };
        let rate = self.settings.samples_per_second.clamp(least_rate, MAX_SAMPLES_PER_SECOND);
        let visit = Visit { channel: channel.or(self.settings.channel), seconds, is_survey };
        (seconds > 0).then_some(Round { visit, start, rate })
    }

    /// By how many seconds the device's own next round is longer than this one.
    pub(crate) fn growth_after(&self, round: Round) -> u16 {
        self.own_visit().seconds.saturating_sub(round.visit.seconds)
    }

    fn own_visit(&self) -> Visit {
        let stops = self.tour.len().max(1);
        let seconds = match self.purpose {
            _ if !self.is_slow => PROVE_ROUND_SECONDS,
            // What the first round leaves open takes long. But a heartbeat must give way soon.
            Purpose::Prove if self.rounds >= stops => 2 * SLOW_ROUND_SECONDS,
            _ => SLOW_ROUND_SECONDS,
        };
        Visit { channel: self.tour.get(self.rounds % stops).copied(), seconds, is_survey: false }
    }
}
