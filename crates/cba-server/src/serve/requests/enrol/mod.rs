//! Recording a device's place.

mod guide;
mod scouting;

use cba_proto::{
    csi::Frame,
    server::{Refusal, Reply, Upload},
    settings::{ENROL_ROUND_SECONDS, Radio},
    wire::{self, MAX_CONTROL_LEN},
};
use csi_match::Enrolment;
use guide::Guide;
use serde_json::json;
use tokio::time::Instant;

use crate::{
    clock,
    device::{AttemptId, ChannelChoice, Device, NewTemplate, TemplateId},
    keys::random,
    serve::{
        end::End,
        exchange::{Caller, Exchange},
        intake::{Intake, Matcher},
    },
    store::Access,
    store::RecordingKind,
};

impl Matcher for Guide {
    fn add(&mut self, frames: &[Frame]) {
        Guide::add(self, frames);
    }
}

/// The answer to a device that needs no recording.
fn repeated(device: &Device, attempt: AttemptId) -> Option<Result<(), Refusal>> {
    match &device.enrolled {
        Some(enrolled) if enrolled.attempt == attempt => Some(Ok(())),
        _ => (!device.may_enrol(clock::now())).then_some(Err(Refusal::AlreadyEnrolled)),
    }
}

pub(super) async fn run(
    exchange: &mut Exchange<'_>,
    attempt: AttemptId,
    is_guided: bool,
) -> Result<Reply, End> {
    let (caller, mut device, ()) = exchange.authenticate(Access::Read, |_, _, _| Ok(())).await?;
    if let Some(answer) = repeated(&device, attempt) {
        return Ok(answer.map(|()| Reply::Done)?);
    }
    device.watch.radio = if is_guided { Some(learn_radio(exchange, caller, &device).await?) } else { None };
    let enrolment = Enrolment::new().for_strictness(device.terms.strictness);
    let enrolment = if device.watch.settling.awaits_enrolment() { enrolment.settling() } else { enrolment };
    let guide = Guide::new(enrolment, &device.terms, device.watch.radio.as_ref());
    let mut intake = Intake::new(
        exchange.replica.clone(),
        guide,
        device.terms.settings.enrol_seconds,
        ENROL_ROUND_SECONDS,
    );
    let recorded = record(exchange, caller, &mut intake).await;
    let fingerprints = intake.with(|heard| heard.recording.fingerprints()).await?;
    let template = match recorded {
        Ok(()) => {
            let id = TemplateId(random()?);
            intake.with(move |heard| heard.matcher.finish().map(|made| NewTemplate::of(&made, id))).await?
        }
        Err(end @ (End::Gone | End::Refused(Refusal::BadRequest))) if intake.has_frames() => {
            return give_up(exchange, caller, fingerprints, "cut off".into()).await.and(Err(end));
        }
        Err(end) => return Err(end),
    };
    match template {
        Ok(template) => {
            let device = store(exchange, caller, device, attempt, template, fingerprints).await?;
            exchange.offer_changes(&device)?;
            Ok(Reply::Done)
        }
        Err(unfit) => {
            give_up(exchange, caller, fingerprints, unfit.to_string()).await?;
            Ok(Reply::Refused(Refusal::Unfit(unfit.to_string())))
        }
    }
}

async fn learn_radio(exchange: &mut Exchange<'_>, caller: Caller, device: &Device) -> Result<Radio, End> {
    let with_channels = device.terms.channels != ChannelChoice::One;
    exchange.connection.send(&Reply::DescribeRadio { with_channels }).await?;
    let deadline = Instant::now() + exchange.replica.config.round_grace;
    let Ok(Upload::Radio(radio)) =
        wire::decode(&exchange.connection.receive(MAX_CONTROL_LEN, deadline).await?)
    else {
        return Err(Refusal::BadRequest.into());
    };
    // A device that was invited again must go on visiting its old place's channels if this enrolment fails.
    if device.enrolled.is_some() && device.watch.radio.is_none() {
        let radio = radio.clone();
        let note = exchange.replica.store.fleet().write(move |tables| {
            let Ok(mut device) = caller.lock(tables)? else { return Ok(()) };
            device.watch.radio = Some(radio.clone());
            tables.save_device(&device)
        });
        note.await?;
    }
    Ok(radio)
}

async fn record(exchange: &mut Exchange<'_>, caller: Caller, intake: &mut Intake<Guide>) -> Result<(), End> {
    let mut chosen = intake.with(|heard| heard.matcher.next_round()).await?;
    loop {
        let is_last = intake.round(exchange.connection, chosen).await?;
        let has_ended;
        (has_ended, chosen) =
            intake.with(|heard| (heard.matcher.end_round(), heard.matcher.next_round())).await?;
        if is_last || has_ended {
            return Ok(());
        }
        exchange.replica.store.fleet().read(move |tables| caller.read(tables)).await??;
    }
}

/// Remembers the frames of an enrolment that failed, so that no proof can use them. Enrolments
/// themselves are not checked for replays: an old recording enrols nothing that helps to prove.
async fn give_up(
    exchange: &Exchange<'_>,
    caller: Caller,
    fingerprints: Vec<u8>,
    reason: String,
) -> Result<(), End> {
    let remember = exchange.replica.store.fleet().write(move |tables| {
        let mut device = match caller.lock(tables)? {
            Ok(device) => device,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let mut history = tables.history(&caller.name)?;
        tables.extend_history(&mut device, &mut history, RecordingKind::Refused, &fingerprints)?;
        tables.save_device(&device)?;
        tables.audit(Some(&caller.name), "enrol", &json!({ "outcome": "failed", "reason": reason })).map(Ok)
    });
    Ok(remember.await??)
}

async fn store(
    exchange: &Exchange<'_>,
    caller: Caller,
    before: Device,
    attempt: AttemptId,
    template: NewTemplate,
    fingerprints: Vec<u8>,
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
        let detail = json!({ "outcome": "enrolled", "transmitters": template.transmitters.len(), "channels": template.channels });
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
