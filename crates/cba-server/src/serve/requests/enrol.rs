//! Recording a device's place.

use std::sync::Arc;

use cba_proto::server::{Refusal, Reply};
use csi_match::{Calibration, Enrolment};
use serde_json::json;

use super::guided::{self, Guide};
use crate::{
    clock,
    device::{AttemptId, Device, NewTemplate, TemplateId},
    keys::random,
    serve::{
        end::End,
        exchange::{Caller, Exchange},
    },
    store::{Access, RecordingKind},
};

/// The answer to a device that needs no recording.
fn repeated(device: &Device, attempt: AttemptId) -> Option<Result<(), Refusal>> {
    match &device.enrolled {
        Some(enrolled) if enrolled.attempt == attempt => Some(Ok(())),
        _ => (!device.may_enrol(clock::now())).then_some(Err(Refusal::AlreadyEnrolled)),
    }
}

pub(super) async fn run(exchange: &mut Exchange<'_>, attempt: AttemptId) -> Result<Reply, End> {
    let found = exchange.authenticate(Access::Read, |tables, _, device| tables.calibration(device));
    let (caller, mut device, stored) = found.await?;
    if let Some(answer) = repeated(&device, attempt) {
        return Ok(answer.map(|()| Reply::Done)?);
    }
    let (mut enrolment, mut surveyed) =
        (Enrolment::new().for_strictness(device.terms.strictness), Vec::new());
    if device.watch.settling.awaits_enrolment() {
        enrolment = enrolment.settling();
    }
    let is_calibrated = stored.is_some();
    if let Some((calibrated, bytes)) = stored {
        let calibration = open(exchange, bytes).await?;
        if calibrated.has_surveyed {
            surveyed = calibration.channels();
        }
        enrolment = enrolment.calibrated(calibration);
        if clock::now().abs_diff(calibrated.time) > 3600 {
            enrolment = enrolment.perhaps_moved();
        }
    }
    let radio = guided::learn_radio(exchange, caller, &device).await?;
    let mut guide = Guide::new(enrolment, &device.terms, &radio);
    device.watch.radio = Some(radio);
    guide.follow_calibration(&surveyed);
    let id = TemplateId(random()?);
    match guided::record(exchange, caller, guide, move |made| NewTemplate::of(&made, id)).await? {
        Ok((template, fingerprints)) => {
            let device =
                store(exchange, caller, device, attempt, template, fingerprints, is_calibrated).await?;
            exchange.offer_changes(&device)?;
            Ok(Reply::Done)
        }
        Err(unfit) => Ok(Reply::Refused(unfit)),
    }
}

async fn open(exchange: &Exchange<'_>, bytes: Vec<u8>) -> Result<Arc<Calibration>, End> {
    let opened = exchange.replica.admission.compute(move || Calibration::from_bytes(&bytes)).await?;
    let damaged = "the server cannot read this device's calibration; run `cba calibrate` again";
    Ok(opened.map_err(|_| Refusal::Unfit(damaged.into()))?.into())
}

async fn store(
    exchange: &Exchange<'_>,
    caller: Caller,
    before: Device,
    attempt: AttemptId,
    template: NewTemplate,
    fingerprints: Vec<u8>,
    is_calibrated: bool,
) -> Result<Device, End> {
    let patience = exchange.replica.config.patience();
    let store = exchange.replica.store.fleet().write(move |tables| {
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
        let now = clock::now();
        let detail = json!({
            "outcome": "enrolled",
            "transmitters": template.transmitters.len(),
            "channels": template.channels,
            "calibrated": is_calibrated,
        });
        device.enrol(attempt, &template, before.watch.radio.clone(), now);
        tables.save_template(&caller.name, &template.bytes)?;
        let mut history = tables.history(&caller.name)?;
        tables.extend_history(&mut device, &mut history, RecordingKind::Enrolled, &fingerprints)?;
        tables.audit(Some(&caller.name), "enrol", &detail)?;
        if let Some(settles) = device.watch.settling.describe(now) {
            tables.audit(Some(&caller.name), "settle", &json!({ "settles": settles }))?;
        }
        tables.save_announcing(&mut device, patience).map(|()| Ok(device))
    });
    Ok(store.await??)
}
