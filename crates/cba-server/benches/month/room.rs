//! A simulated room through the month. It drifts, and two people take new spots every half hour from 8 to 18.

use std::sync::Arc;

use cba_proto::settings::{Round, Settings};
use csi_capture::sim::Simulation;

use crate::kit::{Radio, radio, record_round};

pub(crate) const PERIOD_SECONDS: u64 = 300;
pub(crate) const BEATS_A_DAY: u64 = 24 * 3600 / PERIOD_SECONDS;
const BEATS_IN_ONE_SPOT: u64 = 6;

/// The time for a heartbeat of every device, and the place where they all are then.
#[derive(Clone, Copy)]
pub(crate) struct Beat {
    pub(crate) number: u64,
    pub(crate) place: u32,
}

/// Every fifth room has one transmitter, and the others three.
pub(crate) fn transmitters(room: usize) -> u8 {
    if room % 5 == 4 { 1 } else { 3 }
}

pub(crate) fn empty(room: usize) -> Simulation {
    let rate = Settings::default().samples_per_second.into();
    Simulation::default().room(room as u64).transmitters(transmitters(room)).rate(rate).occupants(0)
}

/// Its devices all hear the same, since to simulate a heartbeat costs more than to judge it.
pub(crate) struct Room {
    empty: Simulation,
    schedule: Vec<Round>,
    radio: Radio,
    /// The latest beat's number, and as many of its rounds as a device has asked for.
    heard: Option<(u64, Vec<Arc<[u8]>>)>,
}

impl Room {
    pub(crate) fn new(room: usize) -> Self {
        let (empty, schedule) = (empty(room), Settings::default().prove_rounds().collect());
        Self { empty, schedule, radio: radio(empty), heard: None }
    }

    /// Beats, and each device's rounds, must come in order.
    pub(crate) fn round(&mut self, beat: Beat, number: usize) -> Option<Arc<[u8]>> {
        self.heard.take_if(|(latest, _)| *latest != beat.number);
        if self.heard.is_none() && beat.number.is_multiple_of(BEATS_IN_ONE_SPOT) {
            let (day, hour) = (beat.number / BEATS_A_DAY, beat.number % BEATS_A_DAY * 24 / BEATS_A_DAY);
            let occupants = if (8..18).contains(&hour) { 2 } else { 0 };
            let now = self.empty.place(beat.place).day(day as u32).occupants(occupants);
            self.radio = radio(now.seed(1 + beat.number).seconds(1000));
        }
        let (_, rounds) = self.heard.get_or_insert((beat.number, Vec::new()));
        if number == rounds.len() && number < self.schedule.len() {
            rounds.push(record_round(&mut self.radio, &self.schedule, number).into());
        }
        rounds.get(number).cloned()
    }
}
