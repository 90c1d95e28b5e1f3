//! The frames of one link, and the two forms in which they are compared.

use cba_proto::csi::Frame;
use cba_proto::settings::PROVE_ROUND_SECONDS;

use crate::grid::{Grid, Sample, Spectrum};
use crate::kernel::{Batch, FRAMES, Kernel, Patterns};
use crate::pattern::Pattern;
use crate::statistics::moments;

/// What is kept of a frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Reading {
    pub(crate) millis: u32,
    pub(crate) rssi: Option<i8>,
    pub(crate) sample: Sample,
}

/// A frame in its link's basis, smoothed over its window.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Observation {
    pub(crate) millis: u32,
    /// The mean RSSI of its window.
    pub(crate) dbm: Option<f32>,
    pub(crate) pattern: Pattern,
}

impl Reading {
    /// There is none of a frame that is no measurement.
    pub(crate) fn new(grid: &Grid, frame: &Frame) -> Option<Self> {
        let mut reading = Self { millis: frame.millis, rssi: frame.rssi, sample: Sample::ZERO };
        grid.read(frame, &mut reading.sample).then_some(reading)
    }

    /// Whether both fall into one round of a proof, within which frames are smoothed together.
    pub(crate) fn shares_window(&self, other: &Self) -> bool {
        let window = |reading: &Self| reading.millis / 1000 / u32::from(PROVE_ROUND_SECONDS);
        window(self) == window(other)
    }
}

pub(crate) fn windows(readings: &[Reading]) -> impl Iterator<Item = &[Reading]> {
    readings.chunk_by(Reading::shares_window).flat_map(|window| window.chunks(FRAMES))
}

/// The readings that are not drowned in noise, and their aligned spectra of unit length.
pub(crate) fn spectra(grid: &Grid, readings: &[Reading]) -> (Vec<Reading>, Vec<Spectrum>) {
    let (mut batch, mut kept) = (Batch::new(Kernel::fastest(), grid), (Vec::new(), Vec::new()));
    for window in windows(readings) {
        batch.load(window.iter().map(|reading| &reading.sample));
        kept.extend(batch.kept().map(|lane| (window[lane], batch.spectrum(lane))));
    }
    kept
}

/// The readings that are not drowned in noise, in a basis.
pub(crate) fn observations(grid: &Grid, basis: &[Pattern], readings: &[Reading]) -> Vec<Observation> {
    let kernel = Kernel::fastest();
    let (mut batch, mut patterns) = (Batch::new(kernel, grid), Patterns::default());
    let mut observations = Vec::with_capacity(readings.len());
    for window in windows(readings) {
        batch.load(window.iter().map(|reading| &reading.sample));
        batch.project(basis, &mut patterns);
        patterns.smooth(kernel);
        let dbm = strength(window).map(|(mean, _)| mean);
        let observe =
            |lane: usize| Observation { millis: window[lane].millis, dbm, pattern: patterns.at(lane) };
        observations.extend(batch.kept().map(observe));
    }
    observations
}

/// The mean and the variance of the RSSI, where the radio reports it.
pub(crate) fn strength(readings: &[Reading]) -> Option<(f32, f32)> {
    moments(readings.iter().filter_map(|reading| Some((reading.rssi?.into(), 1.0))))
}
