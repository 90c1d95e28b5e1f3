//! Takes a recording through the matcher, round by round, to its verdict.

use std::{sync::Arc, time::Duration};

use cba_policy::{
    Cause, Decision, Device, Judgement, NewTemplate, Purpose, RefusalDetails, Ruling, Signs, TemplateId,
    Trial,
};
use cba_proto::{
    csi::Frame,
    distance::RoundTrip,
    server::Refusal,
    settings::{PROVE_ROUND_SECONDS, SLOW_ROUND_SECONDS, Visit},
};
use cba_store::{Access, RecordingKind, StoreError, Subject, Transaction, clock};
use csi_match::{Session, Template};
use tracing::error;

use super::replay::SentFrames;
use crate::{
    keys::random,
    serve::{
        end::End,
        exchange::{Caller, Entered, Exchange},
        intake::{Heard, Intake, Matcher},
        replica::Replica,
        template::Found,
    },
};

const _: () = assert!(PROVE_ROUND_SECONDS < Session::LEAST_SECONDS);

impl Matcher for Session {
    fn add(&mut self, frames: &[Frame]) {
        Session::add(self, frames);
    }
}

/// A trial, and the device as it began.
#[derive(Clone)]
struct Hearing {
    replica: Arc<Replica>,
    caller: Caller,
    device: Arc<Device>,
    trial: Trial,
}

struct Judged {
    judgement: Judgement,
    learnt: Option<Arc<Template>>,
    frames: SentFrames,
}

pub(super) fn stored_decision(
    tables: &mut Transaction,
    caller: Caller,
    purpose: Purpose,
) -> Result<Option<Decision>, StoreError> {
    purpose.attempt().map_or(Ok(None), |attempt| tables.decision(&caller.name, attempt))
}

pub(super) async fn run(
    exchange: &mut Exchange<'_>,
    caller: Caller,
    trial: Trial,
    device: Device,
    template: Found,
) -> Result<Ruling, End> {
    let replica = exchange.replica.clone();
    // A full PostgreSQL can still count the attempt, though it cannot store the verdict that would clear it.
    if replica.store.write_fault() == Some(StoreError::Full) {
        return Err(StoreError::Full.into());
    }
    let mut session =
        Session::new(template.open(&replica, caller.name).await?, device.terms.strictness, clock::now());
    if trial.is_settling() {
        session = session.settling();
    }
    if device
        .place
        .as_ref()
        .is_some_and(|place| clock::now() >= place.rearranged + Session::PROBATION_SECONDS)
    {
        session = session.hastening();
    }
    let mut hearing = Hearing { replica: replica.clone(), caller, device: device.into(), trial };
    if hearing.tours() {
        session = session.touring(&hearing.device.searchable_channels());
    }
    let (first, device) = (hearing.visit(session.next_channel()), &hearing.device);
    let enrolled = device.place.as_ref().map(|place| place.transmitters.clone()).unwrap_or_default();
    let mut intake =
        Intake::new(replica, session, device.terms.settings.prove_seconds, PROVE_ROUND_SECONDS).of(enrolled);
    match hearing.record(exchange, &mut intake, first).await {
        Ok(judged) => {
            let decide =
                move |tables: &mut Transaction, device: &mut Device| hearing.decide(tables, device, &judged);
            let (ruling, device) = exchange.on_device(Access::Write, caller, decide).await?;
            // The template's transmitters may have changed.
            exchange.offer_changes(&device)?;
            Ok(ruling)
        }
        Err(end) => {
            if let Err(End::Failed(cause)) = hearing.break_off(&mut intake, &end).await {
                error!(device = caller.name.as_str(), "{cause}");
            }
            if matches!(end, End::Refused(Refusal::NoMeasurement)) && trial.purpose.attempt().is_none() {
                let miss = move |tables: &mut Transaction, device: &mut Device| {
                    tables.apply(device, |step| step.miss(&caller.key, Cause::SensorUnreachable)).map(Ok)
                };
                exchange.on_device(Access::Note, caller, miss).await?;
            }
            Err(end)
        }
    }
}

impl Hearing {
    /// A proof goes its own way, since it may have to without a server.
    fn tours(&self) -> bool {
        self.trial.purpose.attempt().is_none() && !self.device.tour().is_empty()
    }

    fn visit(&self, channel: Option<u8>) -> Option<Visit> {
        let radio = self.device.touring_radio().filter(|_| self.tours())?;
        let seconds = if radio.is_slow { SLOW_ROUND_SECONDS } else { PROVE_ROUND_SECONDS };
        Some(Visit { channel, seconds, is_survey: !self.device.tour().contains(&channel?) })
    }

    async fn record(
        &mut self,
        exchange: &mut Exchange<'_>,
        intake: &mut Intake<Session>,
        mut chosen: Option<Visit>,
    ) -> Result<Judged, End> {
        loop {
            let (is_last, trial) = (intake.round(exchange.connection, chosen).await?, self.trial);
            self.check_distance(exchange, intake.round_trip).await?;
            let is_uncounted = intake.has_heard_enrolled() && trial.earlier_attempts().is_none();
            if is_uncounted {
                let count = move |tables: &mut Transaction, device: &mut Device| {
                    tables.apply(device, |step| step.count(trial))
                };
                self.trial = exchange.on_device(Access::Note, self.caller, count).await?.0;
            }
            // One usual round is too short for any verdict, and two are judged for the price of one.
            let (recorded, hearing) = (intake.recorded(), self.clone());
            if is_last || chosen.is_some() || recorded > Duration::from_secs(PROVE_ROUND_SECONDS.into()) {
                let step = move |heard: &mut Heard<Session>| {
                    (hearing.judge(heard, is_last, recorded), heard.matcher.next_channel())
                };
                match if trial.is_settling() {
                    intake.with(step).await?
                } else {
                    intake.briefly_with(step).await?
                } {
                    (Some(judged), _) => return Ok(judged),
                    (None, channel) => chosen = self.visit(channel),
                }
            }
            if !is_uncounted {
                exchange.check(self.caller).await?;
            }
        }
    }

    async fn check_distance(&self, exchange: &mut Exchange<'_>, timed: Option<RoundTrip>) -> Result<(), End> {
        let trial = self.trial;
        match timed {
            Some(timed) if timed > self.device.round_trip_limit() => {
                let note = move |tables: &mut Transaction, device: &mut Device| {
                    tables.apply(device, |step| step.too_far(trial, timed)).map(Ok)
                };
                exchange.on_device(Access::Write, self.caller, note).await.and(Err(Refusal::TooFar.into()))
            }
            // What was enrolled through a sensor is never proved without its timing.
            None if self.device.place.as_ref().is_some_and(|place| place.round_trip.is_some()) => {
                Err(Refusal::BadRequest.into())
            }
            _ => Ok(()),
        }
    }

    fn judge(&self, heard: &mut Heard<Session>, is_last: bool, recorded: Duration) -> Option<Judged> {
        let (session, trial) = (&mut heard.matcher, self.trial);
        let (earlier_guesses, is_heartbeat) =
            (trial.earlier_attempts().unwrap_or(0), trial.purpose.attempt().is_none());
        session.set_refusals(earlier_guesses);
        let looks_again =
            is_heartbeat && heard.lookout.end_round(&self.device, &mut heard.scan, recorded, is_last);
        let verdict =
            session.end_round().or_else(|| (is_last || heard.lookout.is_gone()).then(|| session.finish()));
        let verdict = verdict.filter(|verdict| verdict.is_accepted() || !looks_again)?;
        let is_restless = (is_heartbeat && !verdict.is_accepted()).then(|| session.is_restless()).flatten();
        let signs = Signs { scan: std::mem::take(&mut heard.scan), is_restless, lookout: heard.lookout };
        let learnt = trial.may_teach().then(|| session.learn()).flatten().map(Arc::new);
        let details =
            RefusalDetails { verdict, explanation: session.explanation(), earlier_guesses, is_heartbeat };
        let stored =
            learnt.as_ref().and_then(|template| Some(NewTemplate::of(template, TemplateId(random().ok()?))));
        let frames = SentFrames::take(&mut heard.recording, trial.purpose, &self.replica, &self.device);
        Some(Judged { judgement: Judgement { details, learnt: stored, recorded, signs }, learnt, frames })
    }

    fn decide(&self, tables: &mut Transaction, device: &mut Device, judged: &Judged) -> Entered<Ruling> {
        let (Self { replica, caller, trial, .. }, Judged { judgement, frames, .. }) = (self, judged);
        // The same attempt may have come through another connection meanwhile.
        let earlier = stored_decision(tables, *caller, trial.purpose)?;
        let is_open = earlier.is_none() && trial.admit(device, &tables.rules(), clock::now()).is_ok();
        let kind = match judgement.details.verdict.is_accepted() {
            _ if !is_open => frames.undecided,
            true if trial.purpose.attempt().is_some() => RecordingKind::Accepted,
            is_accepted if is_accepted || trial.is_settling() => RecordingKind::Heartbeats,
            _ => RecordingKind::Refused,
        };
        let is_replay = frames.remember(kind, replica, tables, device)?;
        if let Some(decision) = earlier {
            tables.apply(device, |step| step.abandon(trial.exchange()))?;
            return Ok(Ruling::again(device, &caller.key, trial.purpose, decision));
        }
        let wanted = trial
            .purpose
            .certifies()
            .filter(|_| is_open && !is_replay && judgement.details.verdict.is_accepted());
        let rival = wanted.map(|key| tables.claim_place_key(&caller.name, &key)).transpose()?.flatten();
        let ruling = tables.apply(device, |step| step.decide(*trial, judgement, is_replay, rival))?;
        if let (Some(place), Some(stored), Some(learnt)) = (&device.place, &judgement.learnt, &judged.learnt)
            && place.template == stored.id
        {
            replica.templates.put(caller.name, stored.id, learnt.clone(), learnt.memory());
        }
        Ok(ruling)
    }

    /// Closes an attempt that got no verdict: against the device if it left, and not if the server did.
    async fn break_off(self, intake: &mut Intake<Session>, end: &End) -> Result<(), End> {
        if !intake.has_heard_enrolled() {
            return Ok(());
        }
        let has_left = matches!(
            end,
            End::Gone | End::Refused(Refusal::BadRequest | Refusal::TooFar | Refusal::NoMeasurement)
        );
        let (Self { replica, caller, trial, .. }, own) = (self.clone(), self.replica.clone());
        let take = move |heard: &mut Heard<Session>| {
            SentFrames::take(&mut heard.recording, trial.purpose, &self.replica, &self.device)
        };
        let frames = intake.with(take).await?;
        let close = move |tables: &mut Transaction| {
            let Some(mut device) = tables.load(&caller.name)? else { return Ok(()) };
            let counts = has_left && stored_decision(tables, caller, trial.purpose)?.is_none();
            frames.remember(frames.undecided, &own, tables, &mut device)?;
            tables.apply(&mut device, |step| {
                if counts { step.cut_off(trial) } else { step.abandon(trial.exchange()) }
            })
        };
        Ok(replica.store.run(Access::Write, Some(Subject(caller.name, None)), close).await?)
    }
}
