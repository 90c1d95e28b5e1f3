//! How a device records, and how a recording divides into rounds.

use serde::{Deserialize, Serialize};

use crate::{csi::Width, wire::List};

/// Length of a round of a proof. The server decides after each.
pub const PROVE_ROUND_SECONDS: u16 = 2;
/// Length of a round of an enrolment.
pub const ENROL_ROUND_SECONDS: u16 = 10;
/// The shortest round that is worth its start on a [slow](Radio::is_slow) radio.
pub const SLOW_ROUND_SECONDS: u16 = 4;
/// Longest recording.
pub const MAX_RECORDING_SECONDS: u16 = 1800;
/// Highest sampling rate; the pseudo TA counts a round's samples in 8 bits.
pub const MAX_SAMPLES_PER_SECOND: u8 = 25;

/// Primary channels.
pub type Channels = List<u8, 64>;

/// What a device's radio can do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Radio {
    /// Where it can be tuned to, the likeliest first. Empty if it cannot, does not say or was not asked.
    pub channels: Channels,
    /// It takes seconds to start each round, as CROSSCON's sensor does.
    pub is_slow: bool,
}

/// A round of the server's choice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Visit {
    /// The primary channel, or that of the settings.
    pub channel: Option<u8>,
    /// How long it lasts, if the recording has that much time left.
    pub seconds: u16,
    /// A look at who is there. It keeps more frames, and is empty if the radio refuses the channel.
    pub is_survey: bool,
}

/// A device's radio settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// The primary channel, or the sensor's own.
    pub channel: Option<u8>,
    /// The bandwidth, or the sensor's own.
    pub width: Option<Width>,
    /// The longest that an enrolment records, 1 to [`MAX_RECORDING_SECONDS`].
    pub enrol_seconds: u16,
    /// The longest that a proof records, 1 to [`MAX_RECORDING_SECONDS`].
    pub prove_seconds: u16,
    /// Most frames kept of each transmitter in a second, 1 to [`MAX_SAMPLES_PER_SECOND`].
    pub samples_per_second: u8,
}

impl Default for Settings {
    fn default() -> Self {
        Self { channel: None, width: None, enrol_seconds: 200, prove_seconds: 100, samples_per_second: 4 }
    }
}

/// One stretch of a recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Round {
    /// Seconds since the recording began.
    pub start: u16,
    /// How long it lasts.
    pub seconds: u16,
    /// Most frames kept of each transmitter.
    pub samples: u8,
}

impl Settings {
    /// The rounds of the longest enrolment.
    pub fn enrol_rounds(&self) -> impl Iterator<Item = Round> + use<> {
        self.rounds(self.enrol_seconds, ENROL_ROUND_SECONDS)
    }

    /// The rounds of the longest proof.
    pub fn prove_rounds(&self) -> impl Iterator<Item = Round> + use<> {
        self.rounds(self.prove_seconds, PROVE_ROUND_SECONDS)
    }

    fn rounds(&self, total: u16, length: u16) -> impl Iterator<Item = Round> + use<> {
        let total = total.clamp(1, MAX_RECORDING_SECONDS);
        let rate = self.samples_per_second.clamp(1, MAX_SAMPLES_PER_SECOND);
        (0..total).step_by(length.into()).map(move |start| {
            let seconds = length.min(total - start);
            Round { start, seconds, samples: seconds as u8 * rate }
        })
    }
}
