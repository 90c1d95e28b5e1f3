//! Tries a channel's transmitters in one enrolment, as a device does. What they have in common is then the
//! receiver's, and links that are each too weak may be enough together.

use std::fmt;

use anyhow::Result;
use csi_match::Unfit;
use serde::Serialize;

use super::survey::Survey;
use super::trial;

#[derive(Serialize)]
pub(super) struct Together {
    transmitters: usize,
    /// Those whose frames were given up to save memory.
    left_out: usize,
    pub(super) fit: bool,
    #[serde(skip)]
    pub(super) unfit: Option<Unfit>,
    reason: Option<String>,
    assessment: Option<String>,
}

impl Together {
    /// There is no such trial unless the frames of two transmitters are at hand.
    pub(super) fn new(survey: &Survey, channel: u8) -> Result<Option<Self>> {
        let heard = survey.transmitters.iter().filter(|((_, on), _)| *on == channel);
        let recordings =
            Vec::from_iter(heard.clone().filter_map(|(_, tally)| tally.trial.recorded.as_deref()));
        if recordings.len() < 2 {
            return Ok(None);
        }
        let verdict = trial::enrol(&recordings, survey.calibration.as_ref())?;
        let unfit = verdict.as_ref().err().copied();
        Ok(Some(Self {
            transmitters: recordings.len(),
            left_out: heard.count() - recordings.len(),
            fit: verdict.is_ok(),
            unfit,
            reason: unfit.as_ref().map(Unfit::to_string),
            assessment: verdict.ok(),
        }))
    }
}

impl fmt::Display for Together {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.fit { "fit" } else { "not fit" };
        write!(out, "{} transmitters together, as a device enrols them: {verdict}", self.transmitters)?;
        if self.left_out > 0 {
            write!(out, " (without {} others, for lack of memory)", self.left_out)?;
        }
        writeln!(out)?;
        let mut note = self.reason.iter().chain(&self.assessment).flat_map(|note| note.lines());
        note.try_for_each(|line| writeln!(out, "    {line}"))
    }
}
