//! The frames that are kept of a link that has no model yet.

use cba_proto::csi::{Frame, Link, MAX_ANTENNAS};

use crate::grid::{Grid, MAX_BINS, Sample, sum};
use crate::summary::Strength;

/// A steady link's frames, but for one in twenty, have this much of their amplitude profile in common with the mean.
const STEADY_SIMILARITY: f32 = 0.98;

/// A subcarrier with so many times the power of the fourth strongest holds junk: echoes make wider peaks.
const SPIKE: f32 = 4.0;

#[derive(Debug)]
pub(crate) struct Track {
    pub(crate) grid: Grid,
    /// With their times, in order of arrival.
    pub(crate) samples: Vec<(u32, Sample)>,
    /// How many frames were usable.
    pub(crate) heard: usize,
    /// How many repeated the one before.
    pub(crate) repeats: usize,
    pub(crate) strength: Strength,
    /// One in so many is kept.
    stride: usize,
    limit: usize,
    last: Option<Sample>,
}

impl Track {
    /// Beyond `limit` frames, the whole recording is thinned evenly.
    pub(crate) fn new(grid: Grid, limit: usize) -> Self {
        Self {
            grid,
            samples: Vec::new(),
            heard: 0,
            repeats: 0,
            strength: Strength::default(),
            stride: 1,
            limit,
            last: None,
        }
    }

    /// A track for a link that a frame names, unless no radio has such a link.
    pub(crate) fn of_link(link: &Link, limit: usize) -> Option<Self> {
        Grid::new(link).filter(|_| link.antenna < MAX_ANTENNAS).map(|grid| Self::new(grid, limit))
    }

    pub(crate) fn add(&mut self, frame: &Frame) {
        let Some(sample) = self.grid.sample(frame) else { return };
        if !sample.is_fresh(&mut self.last) {
            self.repeats += 1;
            return;
        }
        self.strength.add(frame.rssi);
        if self.samples.len() == self.limit && self.heard.is_multiple_of(self.stride) {
            self.samples = self.samples.iter().step_by(2).copied().collect();
            self.stride *= 2;
        }
        if self.heard.is_multiple_of(self.stride) {
            self.samples.push((frame.millis, sample));
        }
        self.heard += 1;
    }

    /// The time from its first frame to its last.
    pub(crate) fn span_millis(&self) -> u32 {
        let times = || self.samples.iter().map(|&(millis, _)| millis);
        times().max().unwrap_or(0) - times().min().unwrap_or(0)
    }

    /// Whether the link has shown one pattern only.
    pub(crate) fn is_steady(&self) -> bool {
        let mean = self.mean_profile();
        let strays = self.samples.iter().map(|(_, sample)| amplitudes(sample.powers())).filter(|profile| {
            profile.iter().zip(mean).map(|(a, b)| a * b).sum::<f32>().powi(2) < STEADY_SIMILARITY
        });
        20 * strays.count() <= self.samples.len()
    }

    /// Whether firmware writes over one of the subcarriers. The same junk would match everywhere.
    pub(crate) fn has_junk(&self) -> bool {
        let mut powers = self.mean_profile().map(|amplitude| amplitude * amplitude);
        powers.sort_by(|a, b| b.total_cmp(a));
        powers[0] > SPIKE * powers[3]
    }

    fn mean_profile(&self) -> [f32; MAX_BINS] {
        let mut shares = [0.0; MAX_BINS];
        for powers in self.samples.iter().map(|(_, sample)| sample.powers()) {
            let scale = sum(&powers).max(f32::MIN_POSITIVE).recip();
            shares.iter_mut().zip(powers).for_each(|(share, power)| *share += power * scale);
        }
        amplitudes(shares)
    }
}

/// The amplitudes of these powers, at unit length.
fn amplitudes(powers: [f32; MAX_BINS]) -> [f32; MAX_BINS] {
    let energy = sum(&powers).max(f32::MIN_POSITIVE);
    powers.map(|power| (power / energy).sqrt())
}
