//! Takes a recording through the matcher, round by round, to its verdict.

use std::{mem, sync::Arc};

use cba_proto::{csi::Frame, server::Refusal, settings::PROVE_ROUND_SECONDS, wire::Transmitters};
use csi_match::{Session, Strictness, Template};
use tracing::error;

use super::{
    ledger::{Evidence, Judged},
    trial::{Purpose, Trial},
};
use crate::{
    clock,
    device::{Decision, Device, Grounds},
    serve::{
        enrol::NewTemplate,
        exchange::{Caller, End, Exchange},
        place::Place,
        recorder::{Heard, Matcher, Recorder},
    },
};

struct Judge {
    session: Session,
    template: Arc<Template>,
    purpose: Purpose,
    enrolled: Transmitters,
    earlier_guesses: Option<u32>,
}

impl Matcher for Judge {
    fn add(&mut self, frames: &[Frame]) {
        self.session.add(frames);
    }

    /// A heartbeat hears the whole channel, whose other frames would only crowd the history.
    fn is_evidence(&self, frame: &Frame) -> bool {
        !self.purpose.is_heartbeat() || self.enrolled.contains(&frame.link.transmitter)
    }
}

impl Judge {
    fn new(trial: &Trial, template: Arc<Template>, strictness: Strictness) -> Self {
        // A deferred proof is dated by its arrival too, or it would match states that have lapsed.
        let (purpose, mut session) =
            (trial.purpose, Session::new(template.clone(), strictness).at(clock::now()));
        if purpose.is_settling() {
            session = session.settling();
        }
        Self {
            session,
            template,
            purpose,
            enrolled: trial.enrolled.transmitters.clone(),
            earlier_guesses: None,
        }
    }

    /// The count is known only once an enrolled transmitter is heard, which is before any verdict on it.
    fn follow(&mut self, earlier_guesses: u32) {
        if self.earlier_guesses.replace(earlier_guesses).is_none() && earlier_guesses > 0 {
            let stand_in = Session::new(self.template.clone(), Strictness::default());
            self.session = mem::replace(&mut self.session, stand_in).after_refusals(earlier_guesses);
        }
    }

    fn end_round(&mut self, is_last: bool) -> Option<(Grounds, Option<NewTemplate>)> {
        let Self { session, purpose, .. } = self;
        let verdict = session.end_round().or_else(|| is_last.then(|| session.finish()))?;
        let may_teach = purpose.is_settling() || (purpose.is_live() && verdict.is_accepted());
        let learnt = if may_teach { session.learn() } else { None };
        let grounds = Grounds {
            verdict,
            explanation: session.explanation(),
            earlier_guesses: self.earlier_guesses.unwrap_or(0),
            is_heartbeat: purpose.is_heartbeat(),
        };
        Some((grounds, learnt.and_then(|template| NewTemplate::of(&template).ok())))
    }
}

pub(super) async fn run(
    exchange: &mut Exchange<'_>,
    caller: Caller,
    mut device: Device,
    place: Place,
    purpose: Purpose,
) -> Result<Decision, End> {
    let (replica, holder) = (exchange.replica.clone(), exchange.holder);
    let (enrolled, template) = place.open(&replica, caller.name).await?;
    let mut trial = Trial {
        replica: replica.clone(),
        caller,
        holder,
        purpose,
        enrolled,
        is_held: false,
        earlier_guesses: None,
    };
    // On a copy, so that a device that is over its limit need not record.
    trial.admit(&mut device, clock::now())?;

    let (judge, rounds) =
        (Judge::new(&trial, template, device.terms.strictness), device.terms.settings.prove_rounds());
    let mut recorder = Recorder::new(replica.clone(), judge, rounds, PROVE_ROUND_SECONDS)
        .of(trial.enrolled.transmitters.clone());
    let judged = match record(exchange, &mut trial, &mut recorder).await {
        Ok(judged) => judged,
        Err(end) => {
            if let Err(End::Failed(cause)) = break_off(trial, &mut recorder, &end).await {
                error!(device = caller.name.as_str(), "{cause}");
            }
            return Err(end);
        }
    };
    let known = replica.keyring().revision;
    let decide =
        replica.store.write(move |tables| Ok((trial.decide(tables, &judged)?, tables.changed_fleet(known)?)));
    let (decided, changed) = decide.await?;
    let keyring = replica.follow(changed)?;
    let (decision, device) = decided?;
    // The template's transmitters may have changed.
    exchange.offer_changes(&keyring, &device)?;
    Ok(decision)
}

async fn record(
    exchange: &mut Exchange<'_>,
    trial: &mut Trial,
    recorder: &mut Recorder<Judge>,
) -> Result<Judged, End> {
    loop {
        let is_last = recorder.round(exchange.connection).await?;
        let (store, caller, is_guess) =
            (&exchange.replica.store, trial.caller, recorder.has_heard_enrolled());
        let must_hold = !trial.is_held || (is_guess && trial.earlier_guesses.is_none());
        if must_hold {
            let so_far = trial.clone();
            trial.earlier_guesses = store.note(move |tables| so_far.hold(tables, is_guess)).await??;
            trial.is_held = true;
        }
        let earlier_guesses = trial.earlier_guesses;
        if let Some(judged) = recorder.with(move |heard| judge(heard, earlier_guesses, is_last)).await? {
            return Ok(judged);
        }
        if !must_hold {
            store.read(move |tables| caller.read(tables)).await??;
        }
    }
}

fn judge(heard: &mut Heard<Judge>, earlier_guesses: Option<u32>, is_last: bool) -> Option<Judged> {
    if let Some(count) = earlier_guesses {
        heard.matcher.follow(count);
    }
    let (grounds, learnt) = heard.matcher.end_round(is_last)?;
    Some(Judged { grounds, learnt, evidence: take_evidence(heard) })
}

fn take_evidence(heard: &mut Heard<Judge>) -> Evidence {
    Evidence { fingerprints: heard.recording.fingerprints(), recording: mem::take(&mut heard.recording) }
}

/// Closes an attempt that got no verdict: against the device if it left, and not if the server did.
async fn break_off(trial: Trial, recorder: &mut Recorder<Judge>, end: &End) -> Result<(), End> {
    let (replica, is_guess) = (trial.replica.clone(), recorder.has_heard_enrolled());
    let has_left = matches!(end, End::Gone | End::Refused(Refusal::BadRequest)) && recorder.has_frames();
    if trial.is_held || recorder.has_frames() {
        let evidence = recorder.with(take_evidence).await?;
        replica.store.write(move |tables| trial.break_off(tables, &evidence, has_left, is_guess)).await?;
    }
    Ok(())
}
