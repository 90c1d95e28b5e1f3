//! Recording a device's place.

use std::mem;

use cba_proto::{
    csi::Frame,
    server::{Attempt, Refusal, Reply},
    settings::ENROL_ROUND_SECONDS,
    wire::{MAX_TRANSMITTERS, Transmitters},
};
use csi_match::{Enrolment, Template};
use serde_json::json;

use super::{
    exchange::{Caller, End, Exchange},
    recorder::{Matcher, Recorder},
};
use crate::{
    clock,
    device::{Device, Enrolled, TemplateId},
    keys::{KeyError, random},
    store::Shelf,
};

impl Matcher for Enrolment {
    fn add(&mut self, frames: &[Frame]) {
        Enrolment::add(self, frames);
    }
}

/// A template, ready to store.
pub(super) struct NewTemplate {
    pub(super) id: TemplateId,
    pub(super) bytes: Vec<u8>,
    pub(super) transmitters: Transmitters,
}

impl NewTemplate {
    pub(super) fn of(template: &Template) -> Result<Self, KeyError> {
        let mut transmitters = template.transmitters();
        transmitters.truncate(MAX_TRANSMITTERS);
        Ok(Self {
            id: random()?,
            bytes: template.to_bytes(),
            transmitters: transmitters.try_into().unwrap_or_default(),
        })
    }
}

/// The answer to a device that has a template already.
fn repeated(device: &Device, attempt: Attempt) -> Option<Result<(), Refusal>> {
    let same = device.enrolled.as_ref()?.attempt == attempt;
    Some(if same { Ok(()) } else { Err(Refusal::AlreadyEnrolled) })
}

pub(super) async fn run(exchange: &mut Exchange<'_>, attempt: Attempt) -> Result<Reply, End> {
    let (caller, device, ()) = exchange.authenticate(|_, _| Ok(())).await?;
    if let Some(answer) = repeated(&device, attempt) {
        return Ok(answer.map(|()| Reply::Done)?);
    }
    let rounds = device.terms.settings.enrol_rounds();
    let enrolment =
        if device.watch.settling.awaits_enrolment() { Enrolment::new().settling() } else { Enrolment::new() };
    let mut recorder = Recorder::new(exchange.replica.clone(), enrolment, rounds, ENROL_ROUND_SECONDS);
    let recorded = record(exchange, caller, &mut recorder).await;
    let fingerprints = recorder.with(|heard| heard.recording.fingerprints()).await?;
    let template = match recorded {
        Ok(()) => {
            recorder
                .with(|heard| mem::take(&mut heard.matcher).finish().map(|made| NewTemplate::of(&made)))
                .await?
        }
        Err(end @ (End::Gone | End::Refused(Refusal::BadRequest))) if recorder.has_frames() => {
            return give_up(exchange, caller, fingerprints, "cut off".into()).await.and(Err(end));
        }
        Err(end) => return Err(end),
    };
    match template {
        Ok(template) => {
            let device = store(exchange, caller, device, attempt, template?, fingerprints).await?;
            exchange.offer_changes(&exchange.replica.keyring(), &device)?;
            Ok(Reply::Done)
        }
        Err(unfit) => {
            give_up(exchange, caller, fingerprints, unfit.to_string()).await?;
            Ok(Reply::Refused(Refusal::Unfit(unfit.to_string())))
        }
    }
}

async fn record(
    exchange: &mut Exchange<'_>,
    caller: Caller,
    recorder: &mut Recorder<Enrolment>,
) -> Result<(), End> {
    while !recorder.round(exchange.connection).await?
        && !recorder.with(|heard| heard.matcher.has_enough()).await?
    {
        exchange.replica.store.read(move |tables| caller.read(tables)).await??;
    }
    Ok(())
}

/// Remembers the frames of an enrolment that failed, so that no proof can use them. Enrolments
/// themselves are not checked for replays: an old recording enrols nothing that helps to prove.
async fn give_up(
    exchange: &Exchange<'_>,
    caller: Caller,
    fingerprints: Vec<u8>,
    reason: String,
) -> Result<(), End> {
    let remember = exchange.replica.store.write(move |tables| {
        if let Err(refusal) = caller.lock(tables)? {
            return Ok(Err(refusal));
        }
        let history = tables.history(&caller.name)?;
        tables.extend_history(history, Shelf::Refused, &fingerprints)?;
        tables.audit(Some(&caller.name), "enrol", &json!({ "outcome": "failed", "reason": reason })).map(Ok)
    });
    Ok(remember.await??)
}

async fn store(
    exchange: &Exchange<'_>,
    caller: Caller,
    before: Device,
    attempt: Attempt,
    template: NewTemplate,
    fingerprints: Vec<u8>,
) -> Result<Device, End> {
    let store = exchange.replica.store.write(move |tables| {
        let mut device = match caller.lock(tables)? {
            Ok(device) => device,
            Err(refusal) => return Ok(Err(refusal)),
        };
        if let Some(answer) = repeated(&device, attempt) {
            return Ok(answer.map(|()| device));
        }
        if !device.terms.hears_like(&before.terms) {
            return Ok(Err(Refusal::Unfit("the operator changed the radio meanwhile; enrol again".into())));
        }
        // Such a template may hold links that prove nothing until they have settled.
        if before.watch.settling.awaits_enrolment() && !device.watch.settling.awaits_enrolment() {
            return Ok(Err(Refusal::Unfit(
                "the operator called off the settling meanwhile; enrol again".into(),
            )));
        }
        let (transmitters, now) = (template.transmitters.clone(), clock::now());
        let detail = json!({ "outcome": "enrolled", "transmitters": transmitters.len() });
        device.enrolled = Some(Enrolled { attempt, time: now, transmitters, template: template.id });
        device.watch.settling = device.watch.settling.begun(now);
        tables.save_device(&device)?;
        tables.save_template(&caller.name, &template.bytes)?;
        let history = tables.history(&caller.name)?;
        tables.extend_history(history, Shelf::Enrolled, &fingerprints)?;
        tables.audit(Some(&caller.name), "enrol", &detail)?;
        if let Some(settles) = device.watch.settling.describe(now) {
            tables.audit(Some(&caller.name), "settle", &json!({ "settles": settles }))?;
        }
        Ok(Ok(device))
    });
    Ok(store.await??)
}
