//! Tries an enrolment on one transmitter, and keeps its frames for a trial of its whole channel.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use csi_capture::Packet;
use csi_match::{Calibration, Unfit};

use super::recorded::{Recorded, Rerun};
use crate::eval::recording;

/// With the template's assessment, if there was one.
pub(super) type Verdict = Result<String, Unfit>;

pub(super) struct Trial {
    /// Missing once it was given up to save memory.
    pub(super) recorded: Option<Box<Recorded>>,
    pub(super) verdict: Option<Verdict>,
}

impl Trial {
    /// A trial that begins when its transmitter is first heard.
    pub(super) fn new(start: Duration) -> Self {
        Self { recorded: Some(Recorded::new(start).into()), verdict: None }
    }

    pub(super) fn add(&mut self, packet: &Packet) {
        if let Some(recorded) = self.recorded.as_mut().filter(|recorded| !recorded.is_stopped()) {
            packet.to_frames().for_each(|frame| recorded.add(packet.time, &frame));
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.recorded.as_ref().map_or(0, |recorded| recorded.bytes())
    }

    /// Judges the trial if no frame at this time could still join it.
    pub(super) fn expire(&mut self, now: Duration, calibration: Option<&Arc<Calibration>>) -> Result<()> {
        if let Some(recorded) = self.recorded.as_mut().filter(|recorded| recorded.is_over(now))
            && self.verdict.is_none()
        {
            recorded.stop();
            self.verdict = Some(enrol(&[recorded], calibration)?);
        }
        Ok(())
    }
}

/// Enrols on transmitters that are heard together.
pub(super) fn enrol(recordings: &[&Recorded], calibration: Option<&Arc<Calibration>>) -> Result<Verdict> {
    let template = recording::enrol(recording::enrolment(calibration), &mut Rerun::new(recordings))?;
    Ok(template.map(|template| template.assessment().trim_end().into()))
}
