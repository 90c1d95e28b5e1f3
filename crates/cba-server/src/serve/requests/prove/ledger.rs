//! The transactions of a proof or a heartbeat.
//!
//! Each locks the device and checks everything afresh, so what counts is the order of the commits,
//! whichever replicas and connections the attempts came through.

use cba_proto::{Nonce, csi::Mac, server::Refusal};
use csi_match::replay::Recording;
use serde_json::json;

use super::trial::{Purpose, Trial};
use crate::{
    clock,
    device::{Decision, Device, Grounds, Outcome},
    serve::enrol::NewTemplate,
    store::{Shelf, StoreError, Transaction},
};

/// The frames of an attempt, for the replay check.
pub(super) struct Evidence {
    pub(super) recording: Recording,
    pub(super) fingerprints: Vec<u8>,
}

/// What the matcher made of an attempt.
pub(super) struct Judged {
    pub(super) grounds: Grounds,
    pub(super) learnt: Option<NewTemplate>,
    pub(super) evidence: Evidence,
}

impl Trial {
    /// Counts the attempt before its frames are judged, so that each of several at once meets the
    /// threshold of its own number. Of a guess, gives how many came before it.
    pub(super) fn hold(
        &self,
        tables: &mut Transaction,
        is_guess: bool,
    ) -> Result<Result<Option<u32>, Refusal>, StoreError> {
        let now = clock::now();
        let admitted =
            self.caller.lock(tables)?.and_then(|mut device| self.admit(&mut device, now).map(|()| device));
        let mut device = match admitted {
            Ok(device) => device,
            Err(refusal) => return Ok(Err(refusal)),
        };
        // Taking up a decided attempt and letting it go would wipe its strike.
        if let Purpose::Proof { attempt, .. } = self.purpose
            && self.earlier_decision(tables)?.is_none()
        {
            device.strikes.hold(&attempt, self.holder, now);
        }
        let earlier_guesses = is_guess.then(|| self.count_guess(&mut device));
        tables.save_device(&device).map(|()| Ok(earlier_guesses))
    }

    pub(super) fn break_off(
        &self,
        tables: &mut Transaction,
        evidence: &Evidence,
        has_left: bool,
        is_guess: bool,
    ) -> Result<(), StoreError> {
        let (name, now) = (&self.caller.name, clock::now());
        let Some(mut device) = tables.lock_device(name)? else { return Ok(()) };
        let counts =
            has_left && self.earlier_decision(tables)?.is_none() && self.admit(&mut device, now).is_ok();
        if counts && is_guess {
            self.count_guess(&mut device);
        }
        match self.purpose {
            Purpose::Proof { attempt, nonce, deferred } if counts => {
                device.strikes.fail(&attempt, now);
                let detail =
                    json!({ "outcome": "cut_off", "nonce": hex::encode(nonce), "deferred": deferred });
                tables.audit(Some(name), "proof", &detail)?;
            }
            _ => device.strikes.release(self.holder),
        }
        tables.save_device(&device)?;
        self.remember(tables, evidence, self.cut_off_shelf()).map(drop)
    }

    /// The verdict, and the device as it leaves it.
    pub(super) fn decide(
        &self,
        tables: &mut Transaction,
        judged: &Judged,
    ) -> Result<Result<(Decision, Device), Refusal>, StoreError> {
        let (name, now, verdict) = (&self.caller.name, clock::now(), judged.grounds.verdict);
        let mut device = match self.caller.lock(tables)? {
            Ok(device) => device,
            Err(refusal) => return Ok(Err(refusal)),
        };
        if let Some(earlier) = self.earlier_decision(tables)? {
            return self.break_off(tables, &judged.evidence, false, false).map(|()| Ok((earlier, device)));
        }
        if let Err(refusal) = self.admit(&mut device, now) {
            return self.break_off(tables, &judged.evidence, false, false).map(|()| Err(refusal));
        }
        let (shelf, nonce) = match (self.purpose, verdict.is_accepted()) {
            (Purpose::Proof { nonce, .. }, true) => (Shelf::Accepted, nonce),
            (Purpose::Proof { nonce, .. }, false) => (Shelf::Refused, nonce),
            (Purpose::Heartbeat { is_settling: false }, false) => (Shelf::Refused, Nonce::default()),
            (Purpose::Heartbeat { .. }, _) => (Shelf::Heartbeats, Nonce::default()),
        };
        let is_new = self.remember(tables, &judged.evidence, shelf)?;
        let decision = Decision {
            nonce,
            time: now,
            outcome: if is_new { verdict.outcome.into() } else { Outcome::Replayed },
            assurance: device.terms.assurance,
            deferred: !self.purpose.is_live(),
            score: verdict.score,
            threshold: verdict.threshold,
            seconds: verdict.seconds,
        };
        if decision.outcome != Outcome::Accepted {
            tables.save_refusal(name, &decision, &judged.grounds)?;
        } else if self.purpose.is_live() {
            device.confirm();
        }
        let may_teach = is_new && (!self.purpose.is_settling() || device.watch.settling.end(now).is_some());
        let has_taught = may_teach && self.learn(tables, &mut device, judged)?;
        self.enter(tables, &mut device, &decision, has_taught)?;
        tables.save_device(&device).map(|()| Ok((decision, device)))
    }

    /// Puts a verdict on record. A heartbeat adds a row only if it differs from the last.
    fn enter(
        &self,
        tables: &mut Transaction,
        device: &mut Device,
        decision: &Decision,
        has_taught: bool,
    ) -> Result<(), StoreError> {
        let (name, is_accepted) = (&self.caller.name, decision.outcome == Outcome::Accepted);
        // Settling listens on when it could decide, so its time says nothing of the match.
        if is_accepted && !self.purpose.is_settling() {
            device.margin.observe(decision.score, decision.seconds);
        }
        let mut detail = decision.to_json();
        match self.purpose {
            Purpose::Proof { attempt, .. } => {
                if is_accepted {
                    device.strikes.accept(&attempt);
                    device.last_proof = Some(decision.time);
                    detail["learnt"] = has_taught.into();
                } else {
                    device.strikes.fail(&attempt, decision.time);
                }
                tables.add_decision(name, &attempt, decision)?;
                tables.audit(Some(name), "proof", &detail)
            }
            Purpose::Heartbeat { .. } if device.watch.heartbeats.note(decision.outcome, decision.time) => {
                if let Some(fields) = detail.as_object_mut() {
                    fields.retain(|field, _| field != "nonce" && field != "deferred");
                }
                tables.audit(Some(name), "heartbeat", &detail)
            }
            Purpose::Heartbeat { .. } => Ok(()),
        }
    }

    fn earlier_decision(&self, tables: &mut Transaction) -> Result<Option<Decision>, StoreError> {
        match self.purpose {
            Purpose::Proof { attempt, .. } => tables.decision(&self.caller.name, &attempt),
            Purpose::Heartbeat { .. } => Ok(None),
        }
    }

    fn cut_off_shelf(&self) -> Shelf {
        match self.purpose {
            Purpose::Proof { attempt, nonce, .. } => Shelf::CutOff(attempt, nonce),
            Purpose::Heartbeat { .. } => Shelf::Refused,
        }
    }

    /// Adds the frames to the history, unless they are in it already. Says whether they were new.
    fn remember(
        &self,
        tables: &mut Transaction,
        evidence: &Evidence,
        shelf: Shelf,
    ) -> Result<bool, StoreError> {
        let history = tables.history(&self.caller.name)?;
        let is_new = !history.contains(&evidence.recording, self.cut_off_shelf())?;
        if is_new {
            tables.extend_history(history, shelf, &evidence.fingerprints)?;
        }
        Ok(is_new)
    }

    /// Stores what the matcher learnt, unless another recording has changed the template meanwhile.
    fn learn(
        &self,
        tables: &mut Transaction,
        device: &mut Device,
        judged: &Judged,
    ) -> Result<bool, StoreError> {
        let unchanged = device.enrolled.as_mut().filter(|current| current.template == self.enrolled.template);
        let Some((enrolled, learnt)) = unchanged.zip(judged.learnt.as_ref()) else { return Ok(false) };
        let (before, after) = (&enrolled.transmitters, &learnt.transmitters);
        if before != after {
            let detail = json!({ "added": only_in(after, before), "dropped": only_in(before, after) });
            tables.audit(Some(&self.caller.name), "transmitters", &detail)?;
        }
        (enrolled.template, enrolled.transmitters) = (learnt.id, learnt.transmitters.clone());
        tables.save_template(&self.caller.name, &learnt.bytes).map(|()| true)
    }
}

fn only_in(these: &[Mac], others: &[Mac]) -> Vec<String> {
    these.iter().filter(|mac| !others.contains(mac)).map(ToString::to_string).collect()
}
