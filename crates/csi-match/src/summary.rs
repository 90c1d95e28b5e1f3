//! A link's mean amplitudes, which an enrolment and a proof take alike.

use crate::grid::{Grid, MAX_BINS, Sample};
use crate::statistics::sum;

#[derive(Clone, Debug)]
pub(crate) struct Summary {
    pub(crate) frames: u32,
    /// Each subcarrier's share of its frame's energy.
    shares: [f32; MAX_BINS],
}

impl Default for Summary {
    fn default() -> Self {
        Self { frames: 0, shares: [0.0; MAX_BINS] }
    }
}

impl Summary {
    pub(crate) fn add(&mut self, sample: &Sample) {
        let powers = sample.powers();
        let scale = sum(&powers).max(1.0).recip();
        self.shares.iter_mut().zip(powers).for_each(|(share, power)| *share += power * scale);
        self.frames = self.frames.saturating_add(1);
    }

    /// The mean power of each subcarrier, in dB about the frame's level; empty without frames.
    pub(crate) fn profile_db(&self, grid: &Grid) -> Vec<f32> {
        let count = if self.frames == 0 { 0 } else { grid.len() };
        let decibels = |&share: &f32| 10.0 * (share / self.frames as f32 * count as f32).max(1e-6).log10();
        self.shares[..count].iter().map(decibels).collect()
    }
}
