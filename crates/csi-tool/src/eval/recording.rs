//! Feeds a capture to the matcher in the rounds that a device with the default settings would send.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use cba_proto::csi::{Frame, Mac};
use cba_proto::settings::{Round, Settings};
use csi_capture::{Error, Replay, Request};
use csi_match::{Calibration, Enrolment, Session, Strictness, Template, Unfit, Verdict};

/// For captures that have no date. No verdict depends on it.
pub(crate) const ANY_DATE: u64 = 1_700_000_000;
const HEARTBEAT_SECONDS: u64 = 5 * 60;

/// What rounds are recorded from.
pub(crate) trait Radio {
    fn round(&mut self, request: &Request) -> Result<Vec<Frame>>;
    fn is_used_up(&self) -> bool;
}

impl<I: Iterator<Item = Result<(Duration, Frame), Error>>> Radio for Replay<I> {
    fn round(&mut self, request: &Request) -> Result<Vec<Frame>> {
        Ok(Replay::round(self, request)?.frames)
    }

    fn is_used_up(&self) -> bool {
        Replay::is_used_up(self)
    }
}

/// An enrolment that has heard nothing, of a device that may have been calibrated.
pub(crate) fn enrolment(calibration: Option<&Arc<Calibration>>) -> Enrolment {
    calibration.cloned().into_iter().fold(Enrolment::new(), Enrolment::calibrated)
}

pub(crate) fn enrol(mut enrolment: Enrolment, radio: &mut impl Radio) -> Result<Result<Template, Unfit>> {
    for round in Settings::default().enrol_rounds() {
        enrolment.add(&record(radio, round, None)?);
        enrolment.end_round(round.seconds);
        if enrolment.has_enough() || radio.is_used_up() {
            break;
        }
    }
    Ok(enrolment.finish())
}

/// Records a proof of at most so many seconds, from these transmitters or from all.
pub(crate) fn prove(
    session: &mut Session,
    radio: &mut impl Radio,
    prove_seconds: u16,
    transmitters: Option<&[Mac]>,
) -> Result<Verdict> {
    for round in (Settings { prove_seconds, ..Settings::default() }).prove_rounds() {
        session.add(&record(radio, round, transmitters)?);
        if session.end_round().is_some() || radio.is_used_up() {
            break;
        }
    }
    Ok(session.finish())
}

/// What a server keeps of a device that settles in.
pub(super) struct Settling {
    template: Arc<Template>,
    strictness: Strictness,
    unix_seconds: u64,
    /// Heartbeats since the last accepted one.
    refusals: u32,
}

impl Settling {
    pub(super) fn new(template: Template, strictness: Strictness) -> Self {
        Self { template: template.into(), strictness, unix_seconds: ANY_DATE, refusals: 0 }
    }

    pub(super) fn heartbeat(&mut self, radio: &mut impl Radio) -> Result<()> {
        self.unix_seconds += HEARTBEAT_SECONDS;
        let mut session =
            Session::new(Arc::clone(&self.template), self.strictness, self.unix_seconds).settling();
        session.set_refusals(self.refusals);
        let verdict = prove(&mut session, radio, Settings::default().prove_seconds, None)?;
        self.refusals = if verdict.is_accepted() { 0 } else { self.refusals.saturating_add(1) };
        if let Some(learnt) = session.learn() {
            self.template = learnt.into();
        }
        Ok(())
    }

    /// The template once the operator has confirmed that the device stayed put.
    pub(super) fn confirmed(&self) -> Template {
        self.template.confirmed()
    }
}

pub(super) fn record(
    radio: &mut impl Radio,
    round: Round,
    transmitters: Option<&[Mac]>,
) -> Result<Vec<Frame>> {
    let mut request = Request::spread(round.seconds, round.samples);
    request.transmitters = transmitters.map(Into::into);
    let mut frames = radio.round(&request)?;
    frames.iter_mut().for_each(|frame| frame.millis += 1000 * u32::from(round.start));
    Ok(frames)
}
