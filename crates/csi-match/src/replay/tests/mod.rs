//! Run with `--nocapture` for the figures of docs/replay.md.

mod corpus;
mod simulated;

use cba_proto::csi::Frame;

use super::{History, Recording, compare, comparison::REFUSE_BELOW_CHANCE};

fn recording(frames: &[Frame]) -> Recording {
    let mut recording = Recording::new();
    recording.add(frames);
    recording
}

fn is_replay(frames: &[Frame], history: &[u8]) -> bool {
    recording(frames).is_replay([history]).unwrap()
}

/// The frames in reverse, with new times, each turned by its own angle and scaled by about `gain`.
fn disguised(frames: &[Frame], gain: f32) -> Vec<Frame> {
    let disguise = |(old, number): (&Frame, u32)| {
        let gain = gain * (1.0 + 0.05 * (number as f32).sin());
        let turn = |(position, &[re, im]): (usize, &[i16; 2])| {
            let (sin, cos) = (2.4 * number as f32 + 0.01 * position as f32).sin_cos();
            let (re, im) = (gain * f32::from(re), gain * f32::from(im));
            [re * cos - im * sin, re * sin + im * cos].map(|part| part.round() as i16)
        };
        Frame { millis: 77 * number, bins: old.bins.iter().enumerate().map(turn).collect(), ..old.clone() }
    };
    frames.iter().rev().zip(0..).map(disguise).collect()
}

/// The frames in reverse, each scaled by `gain` or a tenth more, and rounded by `round`.
fn rescaled(frames: &[Frame], gain: f64, round: fn(f64) -> f64) -> Vec<Frame> {
    let rescale = |(old, gain): (&Frame, f64)| {
        let bins = old.bins.iter().map(|bin| bin.map(|part| round(gain * f64::from(part)) as i16));
        Frame { bins: bins.collect(), ..old.clone() }
    };
    frames.iter().rev().zip([gain, 1.1 * gain].into_iter().cycle()).map(rescale).collect()
}

/// The frames as esp-csi prints them: each times a gain of its own, up to 12 dB about this one, and cut to an integer.
fn gain_corrected(frames: &[Frame], usual: f32) -> Vec<Frame> {
    let correct = |(old, number): (&Frame, u32)| {
        let gain = usual * 10_f32.powf(((number * 7 % 25) as f32 - 12.0) / 20.0);
        let bins = old.bins.iter().map(|bin| bin.map(|part| (gain * f32::from(part)) as i16));
        Frame { bins: bins.collect(), ..old.clone() }
    };
    frames.iter().zip(0..).map(correct).collect()
}

const ROUNDINGS: [fn(f64) -> f64; 4] = [f64::round, f64::round_ties_even, f64::trunc, f64::floor];

/// Honest proofs of one device, each checked against all before it.
struct Honest {
    history: Vec<u8>,
    proofs: usize,
    least_chance: f64,
}

impl Honest {
    fn new() -> Self {
        Self { history: Vec::new(), proofs: 0, least_chance: 1.0 }
    }

    fn enrol(&mut self, frames: &[Frame]) {
        self.history.extend(recording(frames).fingerprints());
    }

    fn prove(&mut self, frames: &[Frame]) {
        let recording = recording(frames);
        let mut history = History::default();
        history.add([(0, &self.history[..])]).unwrap();
        let comparison = compare(&recording.samples, &[&history]);
        assert!(!comparison.shows_replay(), "proof {} is hit, chance {:e}", self.proofs, comparison.chance());
        self.least_chance = self.least_chance.min(comparison.chance());
        self.proofs += 1;
        self.history.extend(recording.fingerprints());
    }

    /// Passing by a hair would mean that other recordings fail.
    fn assert_margin(&self, name: &str) {
        println!("{name}: {} honest proofs, least chance {:.0e}", self.proofs, self.least_chance);
        assert!(self.proofs > 0 && self.least_chance > 1e3 * REFUSE_BELOW_CHANCE);
    }
}
