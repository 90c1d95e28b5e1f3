//! Tries an enrolment on one transmitter, as a device with the default settings would record it.

use std::time::Duration;

use cba_proto::csi::Frame;
use cba_proto::settings::Settings;
use csi_capture::{Packet, Request, Sampler};
use csi_match::{Enrolment, Unfit};

/// What an open trial takes without any frames, and what a frame takes beside its encoded size.
const TRIAL_BYTES: usize = 1024;
const FRAME_BYTES: usize = 64;

pub(super) enum Trial {
    Recording(Box<Recording>),
    /// With the template's assessment, if there was one.
    Judged(Result<String, Unfit>),
    /// Given up to save memory.
    Abandoned,
}

pub(super) struct Recording {
    start: Duration,
    rounds: Vec<Vec<Frame>>,
    /// The round under way, and its start.
    current: Option<(Sampler, Duration)>,
    /// An upper bound on the frames of the round under way.
    pending_bytes: usize,
    finished_bytes: usize,
}

impl Trial {
    /// A trial that begins when its transmitter is first heard.
    pub(super) fn new(start: Duration) -> Self {
        let mut recording =
            Recording { start, rounds: Vec::new(), current: None, pending_bytes: 0, finished_bytes: 0 };
        recording.next_round();
        Self::Recording(Box::new(recording))
    }

    pub(super) fn add(&mut self, packet: &Packet) {
        if let Self::Recording(recording) = self {
            packet.to_frames().for_each(|frame| recording.add(packet.time, &frame));
            if recording.current.is_none() {
                self.judge();
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Recording(recording) => TRIAL_BYTES + recording.finished_bytes + recording.pending_bytes,
            _ => 0,
        }
    }

    /// Judges the trial if no frame at this time could still join it.
    pub(super) fn expire(&mut self, now: Duration) {
        let length = Duration::from_secs(Settings::default().enrol_seconds.into());
        if matches!(self, Self::Recording(recording) if now.saturating_sub(recording.start) > length) {
            self.judge();
        }
    }

    /// Ends the trial. There is no verdict on one that was abandoned.
    pub(super) fn judge(&mut self) -> Option<Result<String, Unfit>> {
        let verdict = match std::mem::replace(self, Self::Abandoned) {
            Self::Recording(recording) => recording.enrol(),
            Self::Judged(verdict) => verdict,
            Self::Abandoned => return None,
        };
        *self = Self::Judged(verdict.clone());
        Some(verdict)
    }
}

impl Recording {
    fn add(&mut self, time: Duration, frame: &Frame) {
        while let Some((sampler, start)) = &mut self.current {
            if sampler.offer(time.saturating_sub(*start), frame).is_none() {
                self.pending_bytes =
                    sampler.bytes() * (frame.encoded_len() + FRAME_BYTES) / frame.encoded_len();
                return;
            }
            self.next_round();
        }
    }

    fn next_round(&mut self) {
        self.rounds.extend(self.current.take().map(|(sampler, _)| sampler.finish().frames));
        self.finished_bytes += std::mem::take(&mut self.pending_bytes);
        self.current = Settings::default().enrol_rounds().nth(self.rounds.len()).map(|round| {
            let start = self.start + Duration::from_secs(round.start.into());
            (Sampler::new(&Request::spread(round.seconds, round.samples)), start)
        });
    }

    fn enrol(mut self) -> Result<String, Unfit> {
        self.next_round();
        let mut enrolment = Enrolment::new();
        for (round, mut frames) in Settings::default().enrol_rounds().zip(self.rounds) {
            frames.iter_mut().for_each(|frame| frame.millis += 1000 * u32::from(round.start));
            enrolment.add(&frames);
            enrolment.end_round(round.seconds);
            if enrolment.has_enough() {
                break;
            }
        }
        enrolment.finish().map(|template| template.assessment().trim_end().into())
    }
}
