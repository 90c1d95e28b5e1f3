//! What a device with the default settings would record of each transmitter for an enrolment.

use std::time::Duration;

use anyhow::Result;
use cba_proto::csi::Frame;
use cba_proto::settings::{Round, Settings};
use csi_capture::{Request, Sampler};

use crate::eval::recording::Radio;

/// What a recording takes without any frames, and what a frame takes beside its encoded size.
const RECORDING_BYTES: usize = 1024;
const FRAME_BYTES: usize = 64;

/// The frames of one transmitter.
pub(super) struct Recorded {
    start: Duration,
    /// Those of the finished rounds, with their times from `start`.
    frames: Vec<Frame>,
    current: Option<(Sampler, Round)>,
    /// An upper bound on the frames of the round under way.
    pending_bytes: usize,
    finished_bytes: usize,
}

impl Recorded {
    pub(super) fn new(start: Duration) -> Self {
        Self { start, frames: Vec::new(), current: round_from(0), pending_bytes: 0, finished_bytes: 0 }
    }

    pub(super) fn add(&mut self, time: Duration, frame: &Frame) {
        while let Some((sampler, round)) = &mut self.current {
            let start = self.start + Duration::from_secs(round.start.into());
            if sampler.offer(time.saturating_sub(start), frame).is_none() {
                self.pending_bytes =
                    sampler.bytes() * (frame.encoded_len() + FRAME_BYTES) / frame.encoded_len();
                return;
            }
            let end = round.start + round.seconds;
            self.stop();
            self.current = round_from(end);
        }
    }

    /// Finishes the round under way, and starts no other.
    pub(super) fn stop(&mut self) {
        let Some((sampler, round)) = self.current.take() else { return };
        let mut frames = sampler.finish().frames;
        frames.iter_mut().for_each(|frame| frame.millis += 1000 * u32::from(round.start));
        self.frames.reserve_exact(frames.len());
        self.frames.append(&mut frames);
        self.finished_bytes += std::mem::take(&mut self.pending_bytes);
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.current.is_none()
    }

    /// Whether no frame at this time could still join it.
    pub(super) fn is_over(&self, now: Duration) -> bool {
        let length = Duration::from_secs(Settings::default().enrol_seconds.into());
        now.saturating_sub(self.start) > length
    }

    pub(super) fn bytes(&self) -> usize {
        RECORDING_BYTES + self.finished_bytes + self.pending_bytes
    }
}

fn round_from(start: u16) -> Option<(Sampler, Round)> {
    let round = Settings::default().enrol_rounds().find(|round| round.start == start)?;
    Some((Sampler::new(&Request::spread(round.seconds, round.samples)), round))
}

/// Plays stopped recordings side by side, from the start of the earliest. Their frames are sampled already.
pub(super) struct Rerun<'a> {
    /// For each recording, the milliseconds by which it starts later, and the frames that are left.
    tracks: Vec<(u128, &'a [Frame])>,
    played_millis: u128,
}

impl<'a> Rerun<'a> {
    pub(super) fn new(recordings: &[&'a Recorded]) -> Self {
        let first = recordings.iter().map(|recorded| recorded.start).min().unwrap_or_default();
        let track = |recorded: &&'a Recorded| {
            (recorded.start.saturating_sub(first).as_millis(), recorded.frames.as_slice())
        };
        Self { tracks: recordings.iter().map(track).collect(), played_millis: 0 }
    }
}

impl Radio for Rerun<'_> {
    fn round(&mut self, request: &Request) -> Result<Vec<Frame>> {
        let start = self.played_millis;
        self.played_millis += 1000 * u128::from(request.seconds);
        let mut heard = Vec::new();
        for (delay, left) in &mut self.tracks {
            let time = |frame: &Frame| *delay + u128::from(frame.millis);
            let (due, later) = left.split_at(left.partition_point(|frame| time(frame) < self.played_millis));
            heard.extend(
                due.iter()
                    .map(|frame| Frame { millis: time(frame).saturating_sub(start) as u32, ..frame.clone() }),
            );
            *left = later;
        }
        Ok(heard)
    }

    fn is_used_up(&self) -> bool {
        self.tracks.iter().all(|(_, left)| left.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use csi_capture::sim::Simulation;

    use super::*;

    #[test]
    fn recordings_are_rerun_whole_and_on_the_captures_clock() {
        let recordings = [(0, 100), (1, 115)].map(|(index, start)| {
            let start = Duration::from_secs(start);
            let mut recorded = Recorded::new(start);
            for frame in Simulation::default().hearing([index]).rate(2.0).seconds(20).frames() {
                recorded.add(start + Duration::from_millis(frame.millis.into()), &frame);
            }
            recorded.stop();
            recorded
        });
        let mut rerun = Rerun::new(&recordings.each_ref());
        let rounds = [(); 4].map(|()| rerun.round(&Request::spread(10, 40)).unwrap());
        assert_eq!(rounds.each_ref().map(Vec::len), [20, 30, 20, 10]);
        assert!(rerun.is_used_up() && rounds.iter().flatten().all(|frame| frame.millis < 10_000));
    }
}
