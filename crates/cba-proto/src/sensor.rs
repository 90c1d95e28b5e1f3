//! Between the bridge and the sensor, in TLS 1.3 with the sensor's key pinned.
//!
//! The bridge sends [`Request::Hello`], then any requests; each gets one [`Reply`]. It keeps the
//! connection for the rounds of one recording. The sensor holds the last round until the next
//! starts, so the bridge needs memory for one message only.

use alloc::string::String;

use serde::{Deserialize, Serialize};

use crate::{
    csi::Width,
    distance::RoundTrip,
    pairing::Holder,
    settings::Channels,
    wire::{Batch, Secret, Transmitters},
};

/// The version in [`Request::Hello`].
pub const VERSION: u8 = 2;
/// The longest that the sensor waits for a round's end before it answers [`Reply::Recording`].
pub const MAX_WAIT_MILLIS: u32 = 500;

/// From the bridge. At most [`MAX_CONTROL_LEN`](crate::wire::MAX_CONTROL_LEN) bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Request {
    /// Gets `Welcome`, or `Refused` and a closed connection.
    Hello {
        /// [`VERSION`].
        version: u8,
        /// The device.
        holder: Holder,
        /// Its own.
        credential: Secret,
    },
    /// Begins a round, dropping any earlier one. Answered as `Check` is.
    Start(Capture),
    /// Gets `Done`, `Recording` or `Refused`.
    Check,
    /// Gets `Frames`: as many as fit, and none past the end.
    Fetch {
        /// The index of the first frame wanted, among those that are counted.
        first: u32,
        /// Counts only the frames of antenna 0, as the pseudo TA's records do.
        first_antenna_only: bool,
    },
    /// Gets `Channels`, for this bandwidth or the sensor's own.
    Channels(Option<Width>),
    /// Gets `Challenge`.
    Time,
    /// Repeats a challenge as soon as it has come, and gets `RoundTrip`.
    Answer([u8; 16]),
}

/// What to record in one round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capture {
    /// The primary channel, or the sensor's own.
    pub channel: Option<u8>,
    /// The bandwidth, or the sensor's own.
    pub width: Option<Width>,
    /// The round's length.
    pub seconds: u16,
    /// The most WiFi frames kept of each transmitter; 0 for no limit.
    pub samples: u8,
    /// Keeps only these transmitters. An empty list matches nothing.
    pub filter: Option<Transmitters>,
    /// Spreads the samples evenly over the whole round, instead of keeping the first.
    pub spread: bool,
}

/// From the sensor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reply {
    /// The credential is good.
    Welcome,
    /// The round is still running.
    Recording,
    /// The round has ended.
    Done(Summary),
    /// Frames grouped by transmitter, each group in arrival order, timed from the round's start.
    Frames(Batch),
    /// The request failed.
    Refused(Fault),
    /// Where the radio can be tuned to, the likeliest first. Empty if it cannot.
    Channels(Channels),
    /// Random bytes, for an `Answer`.
    Challenge([u8; 16]),
    /// How long the answer took.
    RoundTrip(RoundTrip),
}

/// How a round ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// Why.
    pub end: End,
    /// The frames of all antennas.
    pub frames: u32,
    /// The frames of antenna 0.
    pub records: u32,
    /// A replayed capture has no frame after this round.
    pub exhausted: bool,
}

/// Why a round ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    /// Every transmitter in the filter has all its samples.
    Quota,
    /// The time passed.
    Time,
    /// The round holds 8 MiB.
    Full,
}

/// Why the sensor cannot serve.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// The credential is wrong.
    #[error("is not paired with this device; give the server the sensor's current pairing")]
    NotPaired,
    /// The bridge speaks another version; this is the sensor's.
    #[error(
        "speaks protocol version {0}, and this device version {VERSION}; upgrade {older}",
        older = if *.0 < VERSION { "cba-sensor" } else { "cba-ta on this device, and reboot it" }
    )]
    Version(u8),
    /// `Check` or `Fetch` came with no round, `Answer` with no such challenge, or `Hello` out of turn.
    #[error("got a request out of turn; try again")]
    OutOfTurn,
    /// The radio could not be set up; with the cause and remedy.
    #[error("cannot set up its radio: {0}")]
    Radio(String),
    /// Reading the radio or the capture failed; with the cause and remedy.
    #[error("cannot record: {0}")]
    Capture(String),
    /// Its operator has shut this holder out.
    #[error(
        "has revoked this device's credential; ask the operator for `cba-sensor revoke --undo`, or a new invite"
    )]
    Revoked,
}
