//! Which transmitters are around, and how strongly. That is far too weak to sign for, but it outlasts crowds.

use std::collections::BTreeMap;

use cba_proto::csi::{Frame, Mac};
use serde::{Deserialize, Serialize};

/// With fewer steady transmitters, ordinary days look like a move.
pub const LEAST_SURROUNDINGS: usize = 10;
/// Only so many of the strongest are compared, and so many are followed.
const COMPARED: usize = 32;
const FOLLOWED: usize = 48;
const MAX_SCANNED: usize = 256;
/// A transmitter within this of its usual strength is as usual.
const TOLERANCE_DB: f32 = 8.0;
/// The surroundings are strange if less than this share is as usual, both of what is known and of what is heard.
const USUAL_SHARE: f32 = 0.3;
/// For a radio that reports no strengths.
const UNKNOWN_DBM: f32 = -70.0;

/// The transmitters of one recording.
#[derive(Clone, Debug, Default)]
pub struct Scan(BTreeMap<Mac, Sighting>);

#[derive(Clone, Copy, Debug)]
struct Sighting {
    channel: u8,
    frames: u32,
    dbm: f32,
    first_millis: u32,
    last_millis: u32,
}

impl Scan {
    /// Takes frames in, in bounded memory.
    pub fn add(&mut self, frames: &[Frame]) {
        for Frame { link, millis, rssi, .. } in frames {
            if self.0.len() == MAX_SCANNED && !self.0.contains_key(&link.transmitter) {
                continue;
            }
            let new = Sighting { channel: 0, frames: 0, dbm: 0.0, first_millis: *millis, last_millis: 0 };
            let seen = self.0.entry(link.transmitter).or_insert(new);
            (seen.channel, seen.frames, seen.last_millis) = (link.channel, seen.frames + 1, *millis);
            seen.dbm += (rssi.map_or(UNKNOWN_DBM, f32::from) - seen.dbm) / seen.frames as f32;
        }
    }

    /// Whether it has any frame of this transmitter.
    pub fn has(&self, transmitter: Mac) -> bool {
        self.0.contains_key(&transmitter)
    }

    fn strongest(&self, is_wanted: impl Fn(&Sighting) -> bool) -> Vec<(Mac, f32)> {
        strongest(self.0.iter().filter(|(_, seen)| is_wanted(seen)).map(|(&mac, seen)| (mac, seen.dbm)))
    }
}

fn strongest(all: impl Iterator<Item = (Mac, f32)>) -> Vec<(Mac, f32)> {
    let mut all = Vec::from_iter(all);
    all.sort_by(|one, other| other.1.total_cmp(&one.1));
    all.truncate(COMPARED);
    all
}

/// The transmitters that a place usually has around it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Surroundings(Vec<Neighbour>);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Neighbour {
    address: Mac,
    dbm: f32,
    /// In how many of the latest scans it was heard, of 255.
    steadiness: u8,
}

/// How a scan compares with the usual surroundings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Look {
    /// Nobody at all was heard.
    Empty,
    /// Enough of them are there, at their usual strengths.
    Usual,
    /// They are missing or at other strengths, and others are heard.
    Strange,
    /// The same, but too few are known for that to mean anything.
    Unclear,
}

impl Surroundings {
    /// Those that lasted through an enrolment, on the channels that heartbeats will visit. None are all.
    pub fn of_enrolment(scan: &Scan, channels: &[u8]) -> Self {
        let span = |seen: &Sighting| seen.last_millis.saturating_sub(seen.first_millis);
        let longest = scan.0.values().map(span).max().unwrap_or(0);
        let is_visited = |seen: &Sighting| channels.is_empty() || channels.contains(&seen.channel);
        let steady = scan.strongest(|seen| is_visited(seen) && seen.frames >= 3 && span(seen) >= longest / 2);
        Self(
            steady
                .into_iter()
                .map(|(address, dbm)| Neighbour { address, dbm, steadiness: u8::MAX })
                .collect(),
        )
    }

    /// Follows a scan that is known to be of the place. A transmitter counts from its sixth, so passers-by do not.
    pub fn follow(&mut self, scan: &Scan) {
        for (address, dbm) in scan.strongest(|_| true) {
            if !self.0.iter().any(|known| known.address == address) {
                self.0.push(Neighbour { address, dbm, steadiness: 0 });
            }
        }
        for known in &mut self.0 {
            let seen = scan.0.get(&known.address);
            known.steadiness =
                (known.steadiness - known.steadiness / 8).saturating_add(31 * u8::from(seen.is_some()));
            known.dbm += seen.map_or(0.0, |seen| (seen.dbm - known.dbm) / 4.0);
        }
        self.0.sort_by_key(|known| std::cmp::Reverse(known.steadiness));
        self.0.truncate(self.0.partition_point(|known| known.steadiness >= 16).min(FOLLOWED));
    }

    fn steady(&self) -> Vec<(Mac, f32)> {
        strongest(
            self.0.iter().filter(|known| known.steadiness >= 128).map(|known| (known.address, known.dbm)),
        )
    }

    /// How many transmitters a scan is compared with.
    pub fn count(&self) -> usize {
        self.steady().len()
    }

    /// Whether at least half of them is there as usual.
    pub fn are_mostly_in(&self, scan: &Scan) -> bool {
        usual_share(&self.steady(), &scan.strongest(|_| true)) >= 0.5
    }

    /// A crowd only adds transmitters and a poor scan only loses some. A move does both.
    pub fn look(&self, scan: &Scan) -> Look {
        let (known, heard) = (self.steady(), scan.strongest(|_| true));
        match usual_share(&known, &heard).max(usual_share(&heard, &known)) {
            _ if heard.is_empty() => Look::Empty,
            USUAL_SHARE.. => Look::Usual,
            _ if known.len() < LEAST_SURROUNDINGS => Look::Unclear,
            _ => Look::Strange,
        }
    }
}

/// How much of `these` is among `those` at about the same strength. The strong weigh more.
fn usual_share(these: &[(Mac, f32)], those: &[(Mac, f32)]) -> f32 {
    let weight = |&(_, dbm): &(Mac, f32)| (dbm + 100.0).max(1.0);
    let is_usual = |one: &&(Mac, f32)| {
        those.iter().any(|other| one.0 == other.0 && (one.1 - other.1).abs() <= TOLERANCE_DB)
    };
    these.iter().filter(is_usual).map(weight).sum::<f32>() / these.iter().map(weight).sum::<f32>().max(1.0)
}
