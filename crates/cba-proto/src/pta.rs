//! The commands of CROSSCON's CSI pseudo TA, and those that the bridge adds.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::{
    csi::{Band, Chip, Frame, Link, Mac, Width, bins_from_bytes, bins_to_bytes},
    wire::Batch,
};

/// The UUID of the pseudo TA and of the bridge.
pub const UUID: &str = "e4c3dd7c-377d-450a-bb24-8c8b22e79047";

/// Three output values: done, the reason, the number of records.
pub const CHECK: u32 = 0;
/// p0: output memref, always filled. p1: input value, a byte offset. p2: output value, bytes copied.
pub const READ: u32 = 1;
/// p0: input memref of 6-byte addresses.
pub const SET_MAC_FILTER: u32 = 2;
/// No parameters.
pub const DISABLE_MAC_FILTER: u32 = 3;
/// Four input values: channel, MHz, seconds, records for each transmitter.
pub const START: u32 = 4;
/// No parameters. Clears "done", the reason, the count and the filter.
pub const ZERO_ALL: u32 = 5;

/// p0: input memref, the postcard [`Pairing`](crate::pairing::Pairing) of the sensor to use, and the
/// [`Holder`](crate::pairing::Holder) of its credential.
/// Once another session has paired or released, this session's other commands give ACCESS_CONFLICT.
pub const PAIR: u32 = 0x100;
/// As [`START`], but it clears "done", spreads the samples over the time, and takes 0 MHz for the
/// sensor's own bandwidth. Both take channel 0 for the sensor's own.
pub const START_SPREAD: u32 = 0x101;
/// p0: output memref for the postcard [`Page`]. p1: input value, the index of its first frame.
pub const READ_FRAMES: u32 = 0x102;
/// p0: output memref for the postcard pair of a [`Code`](crate::tee::Code) and a string: why the
/// last capture failed.
pub const DIAGNOSE: u32 = 0x103;
/// No parameters. Closes the connection and forgets the pairing.
pub const RELEASE: u32 = 0x104;
/// As [`READ_FRAMES`], but it gives BUSY instead of waiting for the sensor. Call it again.
pub const POLL_FRAMES: u32 = 0x105;
/// p0: output memref for the postcard [`Channels`](crate::settings::Channels) that the sensor can be tuned to.
/// p1: input value, MHz or 0 for the sensor's own. It gives BUSY instead of waiting. Call it again.
pub const POLL_CHANNELS: u32 = 0x106;
/// p0: output memref for the postcard [`RoundTrip`](crate::distance::RoundTrip) of one challenge of the sensor's.
/// p1: input value, 0. It gives BUSY instead of waiting. Call it again.
pub const POLL_ROUND_TRIP: u32 = 0x107;

/// Why a capture ended, as CHECK reports it.
pub mod reason {
    /// The radio could not be set up.
    pub const RADIO_FAILED: u32 = 3;
    /// The sensor failed or could not be reached.
    pub const SENSOR_FAILED: u32 = 5;
    /// Every transmitter in the filter has its quota.
    pub const QUOTA: u32 = 6;
    /// The time passed.
    pub const TIME: u32 = 7;
    /// There is no room for more records.
    pub const FULL: u32 = 8;
    /// The capture failed.
    pub const CAPTURE_FAILED: u32 = 9;
}

/// What [`READ_FRAMES`] returns.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    /// The frames from the given index on, as many as one message holds.
    pub frames: Batch,
    /// The number of frames in the round.
    pub total: u32,
    /// The sensor replays a capture that has no frame after this round.
    pub exhausted: bool,
}

const RECORD_HEADER_LEN: usize = 11;

/// The size of the records that [`READ`] returns.
pub const fn record_len(width: Width) -> usize {
    RECORD_HEADER_LEN + 4 * width.bins()
}

/// A frame as a record. An unknown signal strength becomes 0.
pub fn to_record(frame: &Frame) -> Vec<u8> {
    let seconds = u16::try_from(frame.millis / 1000).unwrap_or(u16::MAX);
    let parts: [&[u8]; 5] = [
        &frame.rssi.unwrap_or(0).to_le_bytes(),
        &frame.link.transmitter.0,
        &u16::from(frame.link.antenna).to_le_bytes(),
        &seconds.to_le_bytes(),
        &bins_to_bytes(&frame.bins),
    ];
    parts.concat()
}

/// A record of CROSSCON's sensor, a Raspberry Pi, as a frame. `None` unless it is of the first
/// core and stream and has the size of a record.
pub fn from_record(record: &[u8], channel: u8) -> Option<Frame> {
    let (&[rssi, a, b, c, d, e, f, 0, 0, low, high], bins) = record.split_first_chunk()? else { return None };
    let width =
        [Width::Mhz20, Width::Mhz40, Width::Mhz80].into_iter().find(|&w| record_len(w) == record.len())?;
    Some(Frame {
        link: Link {
            transmitter: Mac([a, b, c, d, e, f]),
            chip: Chip::Bcm43455c0,
            generation: 0,
            channel,
            width,
            band: Band::full(width),
            antenna: 0,
        },
        millis: 1000 * u32::from(u16::from_le_bytes([low, high])),
        rssi: Some(rssi.cast_signed()).filter(|&dbm| dbm != 0),
        bins: bins_from_bytes(bins),
    })
}
