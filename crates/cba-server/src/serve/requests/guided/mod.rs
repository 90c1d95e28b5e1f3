//! What an enrolment and a calibration share: a recording whose rounds the server chooses.

mod guide;
mod scouting;
mod study;

use cba_proto::{
    csi::Frame,
    server::{Refusal, Reply, Upload},
    settings::{ENROL_ROUND_SECONDS, Radio},
    wire::{self, MAX_CONTROL_LEN},
};
pub(super) use guide::Guide;
use serde_json::json;
use study::Study;
use tokio::time::Instant;

use crate::{
    device::{ChannelChoice, Device},
    serve::{
        end::End,
        exchange::{Caller, Exchange},
        intake::{Intake, Matcher},
    },
    store::RecordingKind,
};

impl<S: Study> Matcher for Guide<S> {
    fn add(&mut self, frames: &[Frame]) {
        Guide::add(self, frames);
    }
}

pub(super) async fn learn_radio(
    exchange: &mut Exchange<'_>,
    caller: Caller,
    device: &Device,
) -> Result<Radio, End> {
    let with_channels = device.terms.channels != ChannelChoice::One;
    exchange.connection.send(&Reply::DescribeRadio { with_channels }).await?;
    let deadline = Instant::now() + exchange.replica.config.round_grace;
    let Ok(Upload::Radio(radio)) =
        wire::decode(&exchange.connection.receive(MAX_CONTROL_LEN, deadline).await?)
    else {
        return Err(Refusal::BadRequest.into());
    };
    // A device that was invited again must go on visiting its old place's channels until it has a new one.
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

/// Records to the end, and gives what `prepare` makes of the result, with the frames' fingerprints. A recording
/// that is unfit is audited, and gives its refusal.
pub(super) async fn record<S: Study, T: Send + 'static>(
    exchange: &mut Exchange<'_>,
    caller: Caller,
    guide: Guide<S>,
    prepare: impl FnOnce(S::Made) -> T + Send + 'static,
) -> Result<Result<(T, Vec<u8>), Refusal>, End> {
    let limit_seconds = guide.limit_seconds;
    let mut intake = Intake::new(exchange.replica.clone(), guide, limit_seconds, ENROL_ROUND_SECONDS);
    let recorded = take_rounds(exchange, caller, &mut intake).await;
    let fingerprints = intake.with(|heard| heard.recording.fingerprints()).await?;
    let made = match recorded {
        Ok(()) => intake.with(move |heard| heard.matcher.finish().map(prepare)).await?,
        Err(end @ (End::Gone | End::Refused(Refusal::BadRequest))) if intake.has_frames() => {
            return give_up(exchange, caller, S::EVENT, fingerprints, "cut off".into()).await.and(Err(end));
        }
        Err(end) => return Err(end),
    };
    match made {
        Ok(made) => Ok(Ok((made, fingerprints))),
        Err(unfit) => {
            give_up(exchange, caller, S::EVENT, fingerprints, unfit.to_string()).await?;
            Ok(Err(Refusal::Unfit(unfit.to_string())))
        }
    }
}

async fn take_rounds<S: Study>(
    exchange: &mut Exchange<'_>,
    caller: Caller,
    intake: &mut Intake<Guide<S>>,
) -> Result<(), End> {
    let mut chosen = intake.with(|heard| heard.matcher.next_round()).await?;
    loop {
        let is_last = intake.round(exchange.connection, Some(chosen)).await?;
        let (has_ended, percent);
        (has_ended, chosen, percent) = intake
            .with(|heard| (heard.matcher.end_round(), heard.matcher.next_round(), heard.matcher.percent()))
            .await?;
        if is_last || has_ended {
            return Ok(());
        }
        exchange.replica.store.fleet().read(move |tables| caller.read(tables)).await??;
        if let Some(percent) = percent {
            exchange.connection.send(&Reply::Progress(percent)).await?;
        }
    }
}

/// Remembers the frames of a recording that failed, so that no proof can use them. These recordings
/// themselves are not checked for replays: an old one makes nothing that helps to prove.
async fn give_up(
    exchange: &Exchange<'_>,
    caller: Caller,
    event: &'static str,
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
        tables.audit(Some(&caller.name), event, &json!({ "outcome": "failed", "reason": reason })).map(Ok)
    });
    Ok(remember.await??)
}
