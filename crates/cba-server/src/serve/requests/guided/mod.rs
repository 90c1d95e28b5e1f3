//! What an enrolment and a calibration share: a recording whose rounds the server chooses.

mod guide;
mod scouting;
mod study;

use cba_policy::{ChannelChoice, Device, Site, Step};
use cba_proto::{
    csi::Frame,
    server::{Refusal, Reply, Upload},
    settings::{ENROL_ROUND_SECONDS, Radio},
    wire::{self, MAX_CONTROL_LEN},
};
use cba_store::{Access, RecordingKind};
pub(super) use guide::Guide;
use study::Study;
use tokio::time::Instant;

use crate::serve::{
    end::End,
    exchange::{Caller, Exchange},
    intake::{Intake, Matcher},
};

impl<S: Study> Matcher for Guide<S> {
    fn add(&mut self, frames: &[Frame]) {
        Guide::add(self, frames);
    }
}

pub(super) async fn learn_radio(exchange: &mut Exchange<'_>, device: &Device) -> Result<Radio, End> {
    let with_channels = device.terms.channels != ChannelChoice::One;
    exchange.connection.send(&Reply::DescribeRadio { with_channels }).await?;
    let deadline = Instant::now() + exchange.replica.config.round_grace;
    match wire::decode(&exchange.connection.receive(MAX_CONTROL_LEN, deadline).await?) {
        Ok(Upload::Radio(radio)) => Ok(radio),
        _ => Err(Refusal::BadRequest.into()),
    }
}

/// Records to the end, and gives what `prepare` makes of the result, with the frames' fingerprints and what
/// they show of the site but for its radio. A recording that is unfit is audited, and gives its refusal.
pub(super) async fn record<S: Study, T: Send + 'static>(
    exchange: &mut Exchange<'_>,
    caller: Caller,
    guide: Guide<S>,
    prepare: impl FnOnce(S::Made) -> T + Send + 'static,
) -> Result<Result<(T, Vec<u8>, Site), Refusal>, End> {
    let limit_seconds = guide.limit_seconds;
    let mut intake = Intake::new(exchange.replica.clone(), guide, limit_seconds, ENROL_ROUND_SECONDS);
    let recorded = take_rounds(exchange, caller, &mut intake).await;
    let (fingerprints, scan) =
        intake.with(|heard| (heard.recording.fingerprints(), heard.scan.clone())).await?;
    let made = match recorded {
        Ok(()) => intake.with(move |heard| heard.matcher.finish().map(prepare)).await?,
        Err(end @ (End::Gone | End::Refused(Refusal::BadRequest | Refusal::NoMeasurement)))
            if intake.has_frames() =>
        {
            return give_up(exchange, caller, S::EVENT, fingerprints, "cut off".into()).await.and(Err(end));
        }
        Err(end) => return Err(end),
    };
    match made {
        Ok(made) => Ok(Ok((
            made,
            fingerprints,
            Site { round_trip: intake.shortest_round_trip, scan, ..Site::default() },
        ))),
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
        exchange.check(caller).await?;
        if let Some(percent) = percent {
            exchange.connection.send(&Reply::Progress(percent)).await?;
        }
    }
}

/// Remembers a recording's frames, so that no proof can use them, and lets its event happen. These recordings
/// themselves are not checked for replays: an old one makes nothing that helps to prove.
pub(super) async fn keep(
    exchange: &mut Exchange<'_>,
    caller: Caller,
    kind: RecordingKind,
    fingerprints: Vec<u8>,
    event: impl Fn(&mut Step) -> Result<(), Refusal> + Send + 'static,
) -> Result<Device, End> {
    let kept = exchange.on_device(Access::Write, caller, move |tables, device| {
        let mut history = tables.history(&caller.name)?;
        tables.extend_history(device, &mut history, kind, &fingerprints)?;
        tables.apply(device, &event)
    });
    Ok(kept.await?.1)
}

async fn give_up(
    exchange: &mut Exchange<'_>,
    caller: Caller,
    event: &'static str,
    fingerprints: Vec<u8>,
    reason: String,
) -> Result<(), End> {
    let fail = move |step: &mut Step| {
        step.give_up(event, &reason);
        Ok(())
    };
    keep(exchange, caller, RecordingKind::Refused, fingerprints, fail).await.map(drop)
}
