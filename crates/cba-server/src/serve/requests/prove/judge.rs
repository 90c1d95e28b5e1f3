//! Takes a recording through the matcher, round by round, to its verdict.

use std::{mem, sync::Arc, time::Duration};

use cba_proto::{
    csi::Frame,
    server::Refusal,
    settings::{PROVE_ROUND_SECONDS, SLOW_ROUND_SECONDS, Visit},
};
use csi_match::{Session, Strictness, Template};
use tracing::error;

use super::{
    ledger::{Judged, SentFrames},
    trial::{Purpose, Trial},
};
use crate::{
    clock,
    device::{Decision, Device, NewTemplate, RefusalDetails, TemplateId},
    keys::random,
    serve::{
        end::End,
        exchange::Exchange,
        intake::{Heard, Intake, Matcher},
        place::Place,
    },
    store::{Access, StoreError},
};

const _: () = assert!(PROVE_ROUND_SECONDS < Session::LEAST_SECONDS);

impl Matcher for Session {
    fn add(&mut self, frames: &[Frame]) {
        Session::add(self, frames);
    }
}

fn session(template: Arc<Template>, strictness: Strictness, purpose: Purpose) -> Session {
    let session = Session::new(template, strictness, clock::now());
    if purpose.is_settling() { session.settling() } else { session }
}

pub(super) async fn run(
    exchange: &mut Exchange<'_>,
    mut trial: Trial,
    device: Device,
    place: Place,
) -> Result<Decision, End> {
    let Trial { caller, purpose, .. } = trial;
    let replica = exchange.replica.clone();
    // A full PostgreSQL can still count the guess, though it cannot store the verdict that would clear it.
    if replica.store.write_fault() == Some(StoreError::Full) {
        return Err(StoreError::Full.into());
    }
    let (_, template) = place.open(&replica, caller.name).await?;
    if template.is_unsafe() {
        replica.store.about(caller.subject()).note(move |tables| trial.turn_away(tables)).await?;
        return Err(Refusal::UnsafeTemplate.into());
    }
    let session = session(template, device.terms.strictness, purpose);
    // A proof goes its own way, since it may have to without a server.
    let touring = device.touring_radio().filter(|_| purpose.is_heartbeat() && !device.tour().is_empty());
    let session = if touring.is_some() { session.touring(&device.searchable_channels()) } else { session };
    let visit_to = |channel: Option<u8>| {
        let seconds = if touring?.is_slow { SLOW_ROUND_SECONDS } else { PROVE_ROUND_SECONDS };
        Some(Visit { channel, seconds, is_survey: !device.watch.channels.contains(&channel?) })
    };
    let first = visit_to(session.next_channel());
    let mut intake = Intake::new(replica, session, device.terms.settings.prove_seconds, PROVE_ROUND_SECONDS)
        .of(trial.enrolled.transmitters.clone());
    let judged = match record(exchange, &mut trial, &mut intake, first, visit_to).await {
        Ok(judged) => judged,
        Err(end) => {
            if let Err(End::Failed(cause)) = break_off(trial, &mut intake, &end).await {
                error!(device = caller.name.as_str(), "{cause}");
            }
            return Err(end);
        }
    };
    let recorded = intake.recorded();
    let (decision, device) = exchange
        .transact(Access::Write, Some(caller), move |tables| trial.decide(tables, &judged, recorded))
        .await??;
    // The template's transmitters may have changed.
    exchange.offer_changes(&device)?;
    Ok(decision)
}

async fn record(
    exchange: &mut Exchange<'_>,
    trial: &mut Trial,
    intake: &mut Intake<Session>,
    mut chosen: Option<Visit>,
    visit_to: impl Fn(Option<u8>) -> Option<Visit>,
) -> Result<Judged, End> {
    loop {
        let is_last = intake.round(exchange.connection, chosen).await?;
        let (store, caller) = (&exchange.replica.store, trial.caller);
        let is_new_guess = intake.has_heard_enrolled() && trial.earlier_guesses.is_none();
        if is_new_guess {
            let so_far = trial.clone();
            trial.earlier_guesses =
                Some(store.about(caller.subject()).note(move |tables| so_far.hold(tables)).await??);
        }
        // One usual round is too short for any verdict, and two are judged for the price of one.
        if is_last || chosen.is_some() || intake.recorded() > Duration::from_secs(PROVE_ROUND_SECONDS.into())
        {
            let (purpose, so_far) = (trial.purpose, trial.clone());
            let step = move |heard: &mut Heard<Session>| {
                (judge(heard, &so_far, is_last), heard.matcher.next_channel())
            };
            let stepped =
                if purpose.is_settling() { intake.with(step).await } else { intake.briefly_with(step).await };
            match stepped? {
                (Some(judged), _) => return Ok(judged),
                (None, channel) => chosen = visit_to(channel),
            }
        }
        if !is_new_guess {
            store.about(caller.name.into()).read(move |tables| caller.read(tables)).await??;
        }
    }
}

fn judge(heard: &mut Heard<Session>, trial: &Trial, is_last: bool) -> Option<Judged> {
    let (session, purpose, earlier_guesses) =
        (&mut heard.matcher, trial.purpose, trial.earlier_guesses.unwrap_or(0));
    session.set_refusals(earlier_guesses);
    let verdict = session.end_round().or_else(|| is_last.then(|| session.finish()))?;
    let learnt = purpose.is_live().then(|| session.learn()).flatten();
    let learnt = learnt
        .and_then(|template| Some((NewTemplate::of(&template, TemplateId(random().ok()?)), template.into())));
    let details = RefusalDetails {
        verdict,
        explanation: session.explanation(),
        earlier_guesses,
        is_heartbeat: purpose.is_heartbeat(),
    };
    let mut frames = take_frames(heard);
    frames.checked = trial.check_ahead(&frames.recording);
    Some(Judged { details, learnt, frames })
}

fn take_frames(heard: &mut Heard<Session>) -> SentFrames {
    let fingerprints = heard.recording.fingerprints();
    SentFrames { fingerprints, recording: mem::take(&mut heard.recording), checked: None }
}

/// Closes a guess that got no verdict: against the device if it left, and not if the server did.
async fn break_off(trial: Trial, intake: &mut Intake<Session>, end: &End) -> Result<(), End> {
    let has_left = matches!(end, End::Gone | End::Refused(Refusal::BadRequest));
    if intake.has_heard_enrolled() {
        let (replica, frames) = (trial.replica.clone(), intake.with(take_frames).await?);
        replica
            .store
            .about(trial.caller.subject())
            .write(move |tables| trial.break_off(tables, &frames, has_left))
            .await?;
    }
    Ok(())
}
