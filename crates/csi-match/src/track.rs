//! The frames that are kept of links that have no model yet.

use std::collections::BTreeMap;

use cba_proto::csi::{Frame, Link, MAX_ANTENNAS};

use crate::grid::{Grid, Sample};
use crate::reading::Reading;
use crate::statistics::sum;
use crate::summary::Summary;
use crate::unfit::Unfit;

/// A steady link's frames, but for one in twenty, have this much of their amplitude profile in common with the mean.
const STEADY_SIMILARITY: f32 = 0.98;
/// A subcarrier so far above the fourth strongest holds junk: echoes make wider peaks.
const SPIKE_DB: f32 = 6.0;
/// A sound ESP32 repeats a frame up to six times.
const STUCK_REPEATS: usize = 8;

/// The tracks of all the links that a radio hears, in bounded memory.
#[derive(Debug)]
pub(crate) struct Tracks {
    pub(crate) all: BTreeMap<Link, Track>,
    limits: Limits,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) links: usize,
    /// Beyond so many frames, a link's whole recording is thinned evenly.
    pub(crate) frames: usize,
    /// A link that has had so many is no passer-by.
    pub(crate) least_frames: usize,
}

#[derive(Debug)]
pub(crate) struct Track {
    pub(crate) grid: Grid,
    /// In order of arrival.
    pub(crate) readings: Vec<Reading>,
    /// How many frames were usable.
    pub(crate) heard: usize,
    /// How many repeated the one before.
    pub(crate) repeats: usize,
    /// One in so many is kept.
    stride: usize,
    last: Sample,
}

impl Tracks {
    pub(crate) const fn new(limits: Limits) -> Self {
        Self { all: BTreeMap::new(), limits }
    }

    /// Returns whether the frame was usable, and no repeat.
    pub(crate) fn add(&mut self, frame: &Frame) -> bool {
        if let Some(track) = self.all.get_mut(&frame.link) {
            return track.add(frame, self.limits.frames);
        }
        let Some(grid) = Grid::new(&frame.link).filter(|_| frame.link.antenna < MAX_ANTENNAS) else {
            return false;
        };
        let mut track = Track::new(grid, Vec::new());
        let is_kept = track.add(frame, self.limits.frames) && self.make_room();
        self.all.extend(is_kept.then_some((frame.link, track)));
        is_kept
    }

    /// The links that were heard often enough, and hold no junk.
    pub(crate) fn frequent(&self) -> impl Iterator<Item = (&Link, &Track)> {
        self.all.iter().filter(|(_, track)| track.heard >= self.limits.least_frames && !track.has_junk())
    }

    /// What is wrong with a radio that gave frames, if anything shows.
    pub(crate) fn fault(&self) -> Option<Unfit> {
        let usable = || self.all.values().filter(|track| !track.has_junk());
        let is_frozen = usable().any(|track| track.repeats >= STUCK_REPEATS.max(track.heard));
        if usable().next().is_none() { Some(Unfit::Blank) } else { is_frozen.then_some(Unfit::Frozen) }
    }

    /// Passing phones use a new address for each scan, so the least heard link gives way to a new one.
    fn make_room(&mut self) -> bool {
        if self.all.len() == self.limits.links
            && let Some((&link, track)) = self.all.iter().min_by_key(|(_, track)| track.heard)
            && track.heard < self.limits.least_frames
        {
            self.all.remove(&link);
        }
        self.all.len() < self.limits.links
    }
}

impl Track {
    pub(crate) fn new(grid: Grid, readings: Vec<Reading>) -> Self {
        Self { grid, heard: readings.len(), readings, repeats: 0, stride: 1, last: Sample::ZERO }
    }

    fn add(&mut self, frame: &Frame, limit: usize) -> bool {
        let Some(reading) = Reading::new(&self.grid, frame) else { return false };
        // Only a stuck radio repeats itself exactly.
        if std::mem::replace(&mut self.last, reading.sample) == reading.sample {
            self.repeats += 1;
            return false;
        }
        if self.readings.len() == limit && self.heard.is_multiple_of(self.stride) {
            self.readings = self.readings.iter().step_by(2).copied().collect();
            self.stride *= 2;
        }
        if self.heard.is_multiple_of(self.stride) {
            self.readings.push(reading);
        }
        self.heard += 1;
        true
    }

    /// The time from its first frame to its last.
    pub(crate) fn span_millis(&self) -> u32 {
        let times = || self.readings.iter().map(|reading| reading.millis);
        times().max().unwrap_or(0) - times().min().unwrap_or(0)
    }

    /// See [`Summary::profile_db`].
    pub(crate) fn profile_db(&self) -> Vec<f32> {
        let mut summary = Summary::default();
        self.readings.iter().for_each(|reading| summary.add(&reading.sample));
        summary.profile_db(&self.grid)
    }

    /// Whether the link has shown one pattern only.
    pub(crate) fn is_steady(&self) -> bool {
        let mean = Vec::from_iter(self.profile_db().iter().map(|db| 10_f32.powf(db / 20.0)));
        let strays = self.readings.iter().map(|reading| reading.sample.powers()).filter(|powers| {
            let product: f32 = powers.iter().zip(&mean).map(|(power, mean)| power.sqrt() * mean).sum();
            product * product < STEADY_SIMILARITY * sum(powers) * mean.len() as f32
        });
        20 * strays.count() <= self.readings.len()
    }

    /// Whether firmware writes over one of the subcarriers. The same junk would match everywhere.
    pub(crate) fn has_junk(&self) -> bool {
        let mut profile = self.profile_db();
        profile.sort_by(|a, b| b.total_cmp(a));
        profile.get(3).is_some_and(|fourth| profile[0] > fourth + SPIKE_DB)
    }
}

/// Tracks in the order of their links, cut into those of each transmitter on each channel.
pub(crate) fn by_transmitter<'a, 'b>(
    tracks: &'a [(&'b Link, &'b Track)],
) -> impl Iterator<Item = &'a [(&'b Link, &'b Track)]> {
    tracks.chunk_by(|(a, _), (b, _)| (a.transmitter, a.channel) == (b.transmitter, b.channel))
}
