//! A proof or a heartbeat, from its request to its ruling.
//!
//! Each event checks everything afresh, so what counts is their order, whichever replicas they come through.

use std::time::Duration;

use cba_proto::{
    Assurance, Claims, DeviceName, KeyId, Nonce, PublicKey, csi::Mac, distance::RoundTrip, server::Refusal,
};
use serde_json::json;

use crate::{
    AttemptId, Basis, Cause, Decision, Device, Effect, ExchangeId, Kind, NewTemplate, Outcome, PlaceGrant,
    RefusalDetails, Rules, Score, ShareGrant, Signs, Step, TemplateId, Unsealing, liveness::is_late,
};

#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Proof { attempt: AttemptId, nonce: Nonce, deferred: bool },
    Heartbeat(Want),
}

/// What a heartbeat asks for, if it matches.
#[derive(Clone, Copy, Debug)]
pub enum Want {
    Nothing,
    Certificate(PublicKey),
    Share(Unsealing),
}

impl Purpose {
    pub fn certifies(self) -> Option<PublicKey> {
        if let Self::Heartbeat(Want::Certificate(key)) = self { Some(key) } else { None }
    }

    pub fn unsealing(self) -> Option<Unsealing> {
        if let Self::Heartbeat(Want::Share(asked)) = self { Some(asked) } else { None }
    }

    pub fn attempt(self) -> Option<AttemptId> {
        if let Self::Proof { attempt, .. } = self { Some(attempt) } else { None }
    }
}

/// One exchange's go at a verdict. What it holds of the device is as of its beginning.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub purpose: Purpose,
    key: PublicKey,
    exchange: ExchangeId,
    /// The attempt and the time of the enrolment that the frames are matched against.
    place: (AttemptId, u64),
    template: TemplateId,
    /// One that is raised later says nothing of this recording.
    assurance: Assurance,
    /// The serial of the settling that it may teach.
    settling: Option<u32>,
    /// When a server first asked for the recording, if it claims to be live.
    asked_at: Option<u64>,
    earlier: Option<u32>,
}

/// What the matcher made of a recording.
pub struct Judgement {
    pub details: RefusalDetails,
    pub learnt: Option<NewTemplate>,
    pub recorded: Duration,
    /// Those of a heartbeat.
    pub signs: Signs,
}

/// A verdict that is on record.
#[derive(Debug)]
pub enum Ruling {
    Proof(ProofGrant),
    Certificate(PlaceGrant),
    Share(ShareGrant),
    /// A heartbeat that asked for nothing.
    InPlace,
    Refused(Refusal),
}

/// The right to sign a proof. Only an accepted match makes one.
#[derive(Debug)]
pub struct ProofGrant(DeviceName, Decision);

impl ProofGrant {
    pub fn claims(&self, key: KeyId) -> (Claims, Nonce) {
        let Self(device, Decision { nonce, time, assurance, deferred, .. }) = *self;
        (Claims { key, device, time, assurance, deferred }, nonce)
    }
}

impl Ruling {
    /// The same again, for a TA that lost the reply to a proof. `stored` is its attempt's decision.
    pub fn again(
        device: &Device,
        key: &PublicKey,
        purpose: Purpose,
        stored: Decision,
    ) -> Result<Self, Refusal> {
        device.authorise(key)?;
        match purpose {
            Purpose::Proof { nonce, deferred, .. } if nonce == stored.nonce => {
                Ok(Self::of_proof(device.name, Decision { deferred: deferred || stored.deferred, ..stored }))
            }
            _ => Err(Refusal::BadRequest),
        }
    }

    fn of_proof(name: DeviceName, decision: Decision) -> Self {
        decision.outcome.refusal().map_or(Self::Proof(ProofGrant(name, decision)), Self::Refused)
    }
}

impl Trial {
    pub fn exchange(&self) -> ExchangeId {
        self.exchange
    }

    pub fn is_settling(&self) -> bool {
        self.settling.is_some()
    }

    pub fn may_teach(&self) -> bool {
        self.asked_at.is_some()
    }

    /// Once it is counted, how many unaccepted attempts came before it.
    pub fn earlier_attempts(&self) -> Option<u32> {
        self.earlier
    }

    /// Whether it may go on.
    pub fn admit(&self, device: &Device, rules: &Rules, now: u64) -> Result<(), Refusal> {
        device.authorise(&self.key)?;
        if device.place.as_ref().map(|place| (place.attempt, place.time)) != Some(self.place) {
            return Err(Refusal::NotEnrolled);
        }
        let Purpose::Proof { attempt, deferred, .. } = self.purpose else { return Ok(()) };
        let admitted = device.attempts.admit(attempt, self.exchange, deferred, rules, now);
        admitted.map_err(|retry_seconds| Refusal::RateLimited { retry_seconds })
    }
}

impl Step<'_> {
    /// Lets a recording start, and notes the time from which a live one ages.
    pub fn begin(
        &mut self,
        key: PublicKey,
        exchange: ExchangeId,
        purpose: Purpose,
    ) -> Result<Trial, Refusal> {
        self.device.authorise(&key)?;
        let is_heartbeat = purpose.attempt().is_none();
        if is_heartbeat && purpose.unsealing().is_none() && self.passes_order_on() {
            return Err(Refusal::EnrolAgain);
        }
        let (device, rules, now) = (&mut *self.device, self.rules, self.now);
        // First, since one that is refused below may still be excused.
        if is_heartbeat && let Err(retry_seconds) = device.attempts.enter(Kind::Heartbeat, rules, now.unix) {
            self.end_heartbeat(Some(Cause::RateLimited));
            return Err(Refusal::TooManyHeartbeats { retry_seconds });
        }
        let place = device.place.as_ref().ok_or(Refusal::NotEnrolled)?;
        let mut trial = Trial {
            purpose,
            key,
            exchange,
            place: (place.attempt, place.time),
            template: place.template,
            assurance: device.terms.assurance,
            settling: device.settling.end().filter(|_| is_heartbeat).map(|_| device.settling_serial),
            asked_at: None,
            earlier: None,
        };
        if place.is_unsafe {
            is_heartbeat.then(|| self.end_heartbeat(Some(Cause::UnsafeTemplate)));
            return Err(Refusal::UnsafeTemplate);
        }
        trial.admit(device, rules, now.unix)?;
        trial.asked_at = match purpose {
            Purpose::Proof { deferred: true, .. } => return Ok(trial),
            Purpose::Proof { attempt, .. } => Some(self.device.undecided.ask(attempt, now.unix)),
            Purpose::Heartbeat(_) => Some(now.unix),
        };
        if let Some(sightings) = self.sightings() {
            sightings.last_contact = now.unix;
            if is_heartbeat && sightings.begin_heartbeat(now) {
                self.note_cause(Some(Cause::CutOff));
            }
        }
        Ok(trial)
    }

    /// Its first frames of an enrolled transmitter have come. It is counted before they are judged, so that
    /// each of several at once meets the threshold of its own number.
    pub fn count(&mut self, mut trial: Trial) -> Result<Trial, Refusal> {
        trial.admit(self.device, self.rules, self.now.unix)?;
        let attempts = &mut self.device.attempts;
        if trial.earlier.is_none() {
            trial.earlier = Some(attempts.unaccepted);
            attempts.unaccepted = attempts.unaccepted.saturating_add(1);
            if let Some(attempt) = trial.purpose.attempt() {
                attempts.hold(attempt, Some(trial.exchange), self.rules, self.now.unix);
            }
        }
        Ok(trial)
    }

    /// The device has left after frames of an enrolled transmitter, which counts against it.
    pub fn cut_off(&mut self, trial: Trial) {
        if self.count(trial).is_err() {
            return self.abandon(trial.exchange);
        }
        self.doubt();
        if let Purpose::Proof { attempt, nonce, deferred } = trial.purpose {
            self.device.attempts.hold(attempt, None, self.rules, self.now.unix);
            self.audit(
                "proof",
                json!({ "outcome": "cut_off", "nonce": hex::encode(nonce), "deferred": deferred }),
            );
        }
    }

    /// Its sensor has timed a round trip over the limit. The operator hears of the first since a match.
    pub fn too_far(&mut self, trial: Trial, round_trip: RoundTrip) {
        let limit = self.device.round_trip_limit();
        self.doubt();
        if trial.purpose.attempt().is_none() {
            self.end_heartbeat(Some(Cause::TooFar));
        }
        let Some(place) = &mut self.device.place else { return };
        if place.too_far.replace(round_trip).is_none() {
            let detail = json!({ "round_trip_ms": round_trip.millis(), "limit_ms": limit.millis() });
            self.report("too-far", "device.too_far", detail);
        }
    }

    /// A server could not finish an exchange. That is no failure, though the threshold stays raised.
    pub fn abandon(&mut self, exchange: ExchangeId) {
        self.device.attempts.excuse(exchange);
    }

    /// The ruling on a recording. A refusal in place of one is not on record. `rival` is another device that has
    /// had a certificate for the key that this one asks for.
    pub fn decide(
        &mut self,
        trial: Trial,
        judgement: &Judgement,
        is_replay: bool,
        rival: Option<DeviceName>,
    ) -> Result<Ruling, Refusal> {
        let (now, verdict) = (self.now.unix, judgement.details.verdict);
        trial.admit(self.device, self.rules, now).inspect_err(|_| self.abandon(trial.exchange))?;
        let is_live =
            trial.asked_at.is_some_and(|at| !is_late(at, judgement.recorded, self.rules.live_grace, now));
        let (nonce, asked_at) = match trial.purpose {
            Purpose::Proof { attempt, nonce, .. } => {
                (nonce, self.device.undecided.close(attempt).or(trial.asked_at))
            }
            Purpose::Heartbeat(_) => (Nonce::default(), trial.asked_at),
        };
        let outcome = match verdict.outcome.into() {
            _ if is_replay => Outcome::Replayed,
            Outcome::Accepted if trial.purpose.attempt().is_none() && !is_live => Outcome::Late,
            outcome => outcome,
        };
        let decision = Decision {
            nonce,
            time: asked_at.filter(|_| !is_live).map_or(now, |asked_at| asked_at.min(now)),
            outcome,
            assurance: self.device.terms.assurance.min(trial.assurance),
            deferred: !is_live,
            score: verdict.score,
            threshold: verdict.threshold,
            seconds: verdict.seconds,
        };
        if outcome != Outcome::Accepted {
            self.effects.push(Effect::Refusal(decision, judgement.details.clone()));
        }
        let has_taught = is_live && !is_replay && self.learn(trial, judgement.learnt.as_ref());
        let ruling = match trial.purpose {
            Purpose::Proof { attempt, .. } => self.close_proof(trial, attempt, decision, has_taught),
            Purpose::Heartbeat(want) => {
                if let Want::Share(_) = want {
                    self.audit("unseal", Score::from(&decision).to_json());
                }
                match (self.close_heartbeat(trial, decision, judgement), want) {
                    (Some(refusal), _) => Ruling::Refused(refusal),
                    (None, Want::Nothing) => Ruling::InPlace,
                    (None, Want::Share(asked)) => self.share(asked),
                    (None, Want::Certificate(key)) => self.certify(
                        key,
                        (Basis::Match, decision.assurance),
                        (decision.time, u64::MAX),
                        rival,
                    ),
                }
            }
        };
        self.weigh(trial, decision);
        Ok(ruling)
    }

    /// Takes the operator's word that the device's attempts were honest, and its own.
    pub fn unlock(&mut self) {
        self.audit("unlock", json!({ "unaccepted_attempts": self.device.attempts.unaccepted }));
        self.device.attempts.forgive();
        self.device.rolling_code.copied = None;
    }

    /// Takes what the matcher learnt, unless the template or the settling has changed meanwhile.
    fn learn(&mut self, trial: Trial, learnt: Option<&NewTemplate>) -> bool {
        let settling = self.device.settling.end().map(|_| self.device.settling_serial);
        let is_wanted = trial.settling.is_none() || trial.settling == settling;
        let place = self.device.place.as_ref().filter(|place| is_wanted && place.template == trial.template);
        let Some((learnt, before)) = learnt.zip(place) else { return false };
        let (before, mut after) = (before.clone(), before.clone());
        after.take(learnt);
        if (&before.transmitters, &before.channels) != (&after.transmitters, &after.channels) {
            let only_in = |these: &[Mac], others: &[Mac]| {
                Vec::from_iter(these.iter().filter(|mac| !others.contains(mac)).map(ToString::to_string))
            };
            let (old, new) = (&before.transmitters, &after.transmitters);
            let detail = json!({ "added": only_in(new, old), "dropped": only_in(old, new), "channels": after.channels });
            self.audit("transmitters", detail);
        }
        self.revise(learnt);
        true
    }

    fn close_proof(
        &mut self,
        trial: Trial,
        attempt: AttemptId,
        decision: Decision,
        has_taught: bool,
    ) -> Ruling {
        let (attempts, mut detail) = (&mut self.device.attempts, decision.to_json());
        let mut is_recorded = true;
        match decision.outcome {
            Outcome::Accepted => {
                attempts.accept(attempt);
                detail["learnt"] = has_taught.into();
            }
            Outcome::TooLittleEvidence => {
                attempts.excuse(trial.exchange);
                is_recorded = attempts.enter(Kind::Silence, self.rules, self.now.unix).is_ok();
            }
            _ => attempts.hold(attempt, None, self.rules, self.now.unix),
        }
        if decision.outcome != Outcome::Accepted {
            self.doubt();
        }
        if is_recorded {
            self.effects.extend([Effect::Verdict(attempt, decision), Effect::Audit("proof", detail)]);
        }
        Ruling::of_proof(self.device.name, decision)
    }

    /// Heartbeats are too many for the audit log, which gets only the first of a run of replays.
    fn close_heartbeat(
        &mut self,
        trial: Trial,
        decision: Decision,
        judgement: &Judgement,
    ) -> Option<Refusal> {
        let (score, Decision { time, outcome, .. }) = (Score::from(&decision), decision);
        let Some(place) = &mut self.device.place else { return Some(Refusal::NotEnrolled) };
        let last = place.last_heartbeat.replace((time, outcome));
        let cause =
            place.diagnosis.examine(outcome, &judgement.signs, &judgement.details.explanation, self.now.unix);
        self.end_heartbeat(cause);
        if last.is_none_or(|(last, _)| last / 3600 != time / 3600) {
            self.effects.push(Effect::DropOldScores);
        }
        if outcome == Outcome::Replayed && last.is_none_or(|(_, last)| last != outcome) {
            self.audit("heartbeat", score.to_json());
        }
        self.effects.push(Effect::Score(score));
        match outcome.refusal() {
            Some(Refusal::Mismatch) if trial.is_settling() => Some(Refusal::StillSettling),
            refusal => refusal,
        }
    }

    /// Counts a verdict for the device, where it is not against it.
    fn weigh(&mut self, trial: Trial, decision: Decision) {
        let (device, outcome) = (&mut *self.device, decision.outcome);
        // It was no wrong guess. Its number is free again, unless a later one builds on it.
        if matches!(outcome, Outcome::TooLittleEvidence | Outcome::Accepted | Outcome::Late)
            && trial.earlier.is_some_and(|earlier| earlier.checked_add(1) == Some(device.attempts.unaccepted))
        {
            device.attempts.unaccepted -= 1;
        }
        let Some(place) = &mut device.place else { return };
        place.sightings.last_contact = self.now.unix;
        if outcome == Outcome::Accepted && !decision.deferred {
            device.attempts.forgive();
            place.sightings.note_match(self.now);
            place.diagnosis.note_match();
            device.has_replayed = false;
            place.too_far = None;
            if trial.purpose.attempt().is_some() {
                device.last_proof = Some(decision.time);
            }
            // Settling listens on when it could decide, so its time says nothing of the match.
            if !trial.is_settling() {
                place.margin.observe(decision.score, decision.seconds);
            }
        }
    }
}
