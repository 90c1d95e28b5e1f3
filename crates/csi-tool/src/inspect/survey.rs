//! Tallies a capture's transmitters in bounded memory.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use cba_proto::csi::{Chip, Mac, Width};
use csi_capture::Packet;
use csi_match::Calibration;

use super::trial::Trial;

/// The most transmitters in a capture. One that is heard on two channels counts twice.
const MAX_TRANSMITTERS: usize = 10_000;
/// The most memory for the frames of all trials.
const TRIAL_BUDGET: usize = 24 << 20;

#[derive(Debug, thiserror::Error)]
#[error(
    "it has more than the limit of {MAX_TRANSMITTERS} transmitters; record again with a transmitter filter"
)]
pub(super) struct TooManyTransmitters;

pub(super) struct Survey {
    /// By address and channel.
    pub(super) transmitters: BTreeMap<(Mac, u8), Tally>,
    pub(super) duration: Duration,
    pub(super) calibration: Option<Arc<Calibration>>,
    trial_bytes: usize,
}

impl Survey {
    pub(super) fn new(calibration: Option<Arc<Calibration>>) -> Self {
        Self { transmitters: BTreeMap::new(), duration: Duration::ZERO, calibration, trial_bytes: 0 }
    }

    pub(super) fn add(&mut self, packet: &Packet) -> Result<()> {
        self.duration = packet.time;
        let tally = self.transmitters.entry((packet.transmitter, packet.channel)).or_insert_with(|| {
            let tally = Tally::new(packet);
            self.trial_bytes += tally.trial.bytes();
            tally
        });
        self.trial_bytes -= tally.trial.bytes();
        tally.add(packet);
        self.trial_bytes += tally.trial.bytes();

        if self.trial_bytes > TRIAL_BUDGET {
            self.free_memory()?;
        }
        if self.transmitters.len() > MAX_TRANSMITTERS { Err(TooManyTransmitters.into()) } else { Ok(()) }
    }

    /// Judges the trials that no frame at this time could still join.
    pub(super) fn expire(&mut self, now: Duration) -> Result<()> {
        let calibration = self.calibration.as_ref();
        self.transmitters.values_mut().try_for_each(|tally| tally.trial.expire(now, calibration))
    }

    /// Gives up the frames of judged trials before those of open ones, and the weakest transmitters' first.
    fn free_memory(&mut self) -> Result<()> {
        self.expire(self.duration)?;
        let mut tallies: Vec<_> = self.transmitters.values_mut().collect();
        tallies.sort_by_key(|tally| (tally.trial.verdict.is_some(), std::cmp::Reverse(tally.rssi())));
        self.trial_bytes = 0;
        for Tally { trial, .. } in tallies {
            if self.trial_bytes + trial.bytes() > TRIAL_BUDGET / 8 * 7 {
                trial.recorded = None;
            }
            self.trial_bytes += trial.bytes();
        }
        Ok(())
    }
}

pub(super) struct Tally {
    pub(super) trial: Trial,
    /// The lowest stream and antenna so far. Nexmon's frames are counted on it.
    lowest_chain: (u8, u8),
    last_number: Option<u64>,
    counts: Counts,
    antenna_mask: u8,
    pub(super) streams: u8,
    /// An ESP32 has given a 40 MHz HT field beside its legacy field.
    pub(super) has_two_fields: bool,
}

#[derive(Default)]
struct Counts {
    frames_by_width: [u64; 3],
    /// The frames whose values span 20 MHz. An ESP32's legacy field does so at any bandwidth.
    narrow_frames: u64,
    rssi_sum: i64,
    rssi_count: i64,
    /// A hash of the first frame's values, until a frame has others.
    only_values: Option<u64>,
}

impl Tally {
    fn new(packet: &Packet) -> Self {
        Self {
            trial: Trial::new(packet.time),
            lowest_chain: (packet.stream, packet.antenna),
            last_number: None,
            counts: Counts::default(),
            antenna_mask: 0,
            streams: 0,
            has_two_fields: false,
        }
    }

    fn add(&mut self, packet: &Packet) {
        self.trial.add(packet);
        self.antenna_mask |= 1 << packet.antenna;
        self.streams = self.streams.max(packet.stream + 1);
        let is_wider = packet.bins().len() < packet.bandwidth.bins();
        self.has_two_fields = self.has_two_fields || (is_wider && packet.to_frames().count() > 1);
        if self.starts_frame(packet) {
            if self.frames() == 0 || self.counts.only_values.is_some() {
                let values = Some(hash(packet.bins()));
                self.counts.only_values =
                    values.filter(|_| self.frames() == 0 || values == self.counts.only_values);
            }
            self.counts.frames_by_width[packet.bandwidth as usize] += 1;
            self.counts.narrow_frames += u64::from(packet.bins().len() == Width::Mhz20.bins());
            self.counts.rssi_sum += packet.rssi.map_or(0, i64::from);
            self.counts.rssi_count += i64::from(packet.rssi.is_some());
        }
    }

    fn starts_frame(&mut self, packet: &Packet) -> bool {
        if packet.chip == Chip::Intel5300 {
            return self.last_number.replace(packet.number) != Some(packet.number);
        }
        let chain = (packet.stream, packet.antenna);
        if chain < self.lowest_chain {
            (self.lowest_chain, self.counts) = (chain, Counts::default());
        }
        chain == self.lowest_chain
    }

    pub(super) fn frames(&self) -> u64 {
        self.counts.frames_by_width.iter().sum()
    }

    /// Whether all its frames are one. A trial keeps too few of a short capture's frames to tell.
    pub(super) fn is_frozen(&self) -> bool {
        self.frames() > 2 && self.counts.only_values.is_some()
    }

    /// The bandwidth of most frames.
    pub(super) fn bandwidth(&self) -> Width {
        let widths = [Width::Mhz20, Width::Mhz40, Width::Mhz80].into_iter();
        widths.max_by_key(|&width| self.counts.frames_by_width[width as usize]).unwrap_or(Width::Mhz20)
    }

    /// The bandwidth to set a device to.
    pub(super) fn matched_bandwidth(&self) -> Width {
        if 2 * self.counts.narrow_frames > self.frames() { Width::Mhz20 } else { self.bandwidth() }
    }

    /// The mean signal strength in dBm.
    pub(super) fn rssi(&self) -> Option<i8> {
        let Counts { rssi_sum, rssi_count, .. } = self.counts;
        (rssi_count > 0).then(|| (rssi_sum as f64 / rssi_count as f64).round() as i8)
    }

    pub(super) fn antennas(&self) -> Vec<u8> {
        (0..8).filter(|antenna| self.antenna_mask >> antenna & 1 == 1).collect()
    }
}

fn hash(bins: &[[f32; 2]]) -> u64 {
    let mut hasher = DefaultHasher::new();
    bins.as_flattened().iter().for_each(|part| hasher.write_u32(part.to_bits()));
    hasher.finish()
}
