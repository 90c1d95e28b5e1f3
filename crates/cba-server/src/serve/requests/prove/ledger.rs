//! The transactions of a proof or a heartbeat.
//!
//! Each locks the device and checks everything afresh, so what counts is the order of the commits,
//! whichever replicas and connections the attempts came through.

use std::{sync::Arc, time::Duration};

use cba_proto::{Nonce, csi::Mac, server::Refusal};
use csi_match::{Template, replay::Recording};
use serde_json::json;

use super::trial::{Purpose, Trial};
use crate::{
    clock,
    device::{
        Decision, Device, ExchangeId, HistoryId, NewTemplate, Outcome, PlaceCertificate, RefusalDetails,
        Score, is_late,
    },
    serve::{exchange::Caller, place::Place, replica::Replica},
    store::{RecordingKind, StoreError, Transaction},
};

/// For each device in an hour.
const MAX_RECORDED_SILENCES: u32 = 20;

/// What a transaction gives, unless the store fails or the device is refused.
type Entered<T> = Result<Result<T, Refusal>, StoreError>;

/// The frames of an attempt, for the replay check.
pub(super) struct SentFrames {
    pub(super) recording: Recording,
    pub(super) fingerprints: Vec<u8>,
    /// A history that they were checked against, and whether they were new to it.
    pub(super) checked: Option<(HistoryId, bool)>,
}

/// What the matcher made of an attempt.
pub(super) struct Judged {
    pub(super) details: RefusalDetails,
    pub(super) learnt: Option<(NewTemplate, Arc<Template>)>,
    pub(super) frames: SentFrames,
}

/// How an attempt begins.
pub(super) enum Start {
    Decided(Decision),
    Open(Box<Trial>, Place),
}

/// Refuses a device that is over its limit before it records, and puts a live attempt on record. For that the
/// device must be locked.
pub(super) fn open(
    tables: &mut Transaction,
    replica: &Arc<Replica>,
    caller: Caller,
    exchange: ExchangeId,
    purpose: Purpose,
    device: &mut Device,
) -> Entered<Start> {
    if let Purpose::Proof { attempt, .. } = purpose
        && let Some(decision) = tables.decision(&caller.name, attempt)?
    {
        return Ok(Ok(Start::Decided(decision)));
    }
    let Some(mut trial) = Trial::new(replica.clone(), caller, exchange, purpose, device) else {
        return Ok(Err(Refusal::NotEnrolled));
    };
    let started = trial.start(device, clock::now());
    if purpose.is_heartbeat() || purpose.is_live() && started.is_ok() {
        tables.save_device(device)?;
    }
    if let Err(refusal) = started {
        return Ok(Err(refusal));
    }
    Ok(Ok(Start::Open(Box::new(trial), Place::look_up(replica, tables, device)?)))
}

impl Trial {
    /// Counts a guess before its frames are judged, so that each of several at once meets the threshold of
    /// its own number. Gives how many came before it.
    pub(super) fn hold(&self, tables: &mut Transaction) -> Entered<u32> {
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
            device.strikes.hold(attempt, self.exchange, now);
        }
        let earlier_guesses = self.count_guess(&mut device);
        tables.save_device(&device).map(|()| Ok(earlier_guesses))
    }

    /// Closes an attempt on a template that earns nothing. It is no guess and no failure.
    pub(super) fn turn_away(&self, tables: &mut Transaction) -> Result<(), StoreError> {
        let device = tables.lock_device(&self.caller.name)?;
        let Some(mut device) = device.filter(|device| self.is_of(device)) else { return Ok(()) };
        device.watch.has_unsafe_template = true;
        match self.purpose {
            Purpose::Proof { attempt, .. } => _ = device.watch.undecided.close(attempt),
            Purpose::Heartbeat { .. } => device.watch.sightings.end_heartbeat(clock::now()),
        }
        tables.save_announcing(&mut device, self.replica.config.patience())
    }

    pub(super) fn break_off(
        &self,
        tables: &mut Transaction,
        frames: &SentFrames,
        has_left: bool,
    ) -> Result<(), StoreError> {
        let (name, now) = (&self.caller.name, clock::now());
        let Some(mut device) = tables.lock_device(name)? else { return Ok(()) };
        let counts =
            has_left && self.earlier_decision(tables)?.is_none() && self.admit(&mut device, now).is_ok();
        if counts {
            self.count_guess(&mut device);
        }
        match self.purpose {
            Purpose::Proof { attempt, nonce, deferred } if counts => {
                device.strikes.fail(attempt, now);
                let detail =
                    json!({ "outcome": "cut_off", "nonce": hex::encode(nonce), "deferred": deferred });
                tables.audit(Some(name), "proof", &detail)?;
            }
            _ => device.strikes.release(self.exchange),
        }
        self.remember(tables, &mut device, frames, self.cut_off_kind())?;
        tables.save_announcing(&mut device, self.replica.config.patience())
    }

    /// The verdict on a recording of this length, and the device as it leaves it.
    pub(super) fn decide(
        &self,
        tables: &mut Transaction,
        judged: &Judged,
        recorded: Duration,
    ) -> Entered<(Decision, Device)> {
        let (name, now, verdict) = (&self.caller.name, clock::now(), judged.details.verdict);
        let mut device = match self.caller.lock(tables)? {
            Ok(device) => device,
            Err(refusal) => return Ok(Err(refusal)),
        };
        if let Some(earlier) = self.earlier_decision(tables)? {
            return self.break_off(tables, &judged.frames, false).map(|()| Ok((earlier, device)));
        }
        if let Err(refusal) = self.admit(&mut device, now) {
            return self.break_off(tables, &judged.frames, false).map(|()| Err(refusal));
        }
        let (nonce, asked_at) = match self.purpose {
            Purpose::Proof { attempt, nonce, .. } => {
                (nonce, device.watch.undecided.close(attempt).or(self.asked_at))
            }
            Purpose::Heartbeat { .. } => (Nonce::default(), self.asked_at),
        };
        let grace = self.replica.config.live_grace;
        let is_live = self.asked_at.is_some_and(|asked_at| !is_late(asked_at, recorded, grace, now));
        let kind = match (self.purpose, verdict.is_accepted()) {
            (Purpose::Proof { .. }, true) => RecordingKind::Accepted,
            (Purpose::Heartbeat { is_settling: true, .. }, _) | (_, true) => RecordingKind::Heartbeats,
            (_, false) => RecordingKind::Refused,
        };
        let outcome =
            match (self.remember(tables, &mut device, &judged.frames, kind)?, verdict.outcome.into()) {
                (false, _) => Outcome::Replayed,
                (true, Outcome::Accepted) if self.purpose.is_heartbeat() && !is_live => Outcome::Late,
                (true, outcome) => outcome,
            };
        let decision = Decision {
            nonce,
            time: asked_at.filter(|_| !is_live).map_or(now, |asked_at| asked_at.min(now)),
            outcome,
            assurance: device.terms.assurance.min(self.assurance),
            deferred: !is_live,
            score: verdict.score,
            threshold: verdict.threshold,
            seconds: verdict.seconds,
        };
        if outcome != Outcome::Accepted {
            tables.save_refusal(name, &decision, &judged.details)?;
        }
        self.count(&mut device, &decision, now);
        let may_teach = is_live
            && outcome != Outcome::Replayed
            && (!self.purpose.is_settling() || device.watch.settling.end(now).is_some());
        let has_taught = may_teach && self.learn(tables, &mut device, judged)?;
        self.enter(tables, &mut device, &decision, has_taught)?;
        tables.save_announcing(&mut device, self.replica.config.patience()).map(|()| Ok((decision, device)))
    }

    /// Puts a verdict on record.
    fn enter(
        &self,
        tables: &mut Transaction,
        device: &mut Device,
        decision: &Decision,
        has_taught: bool,
    ) -> Result<(), StoreError> {
        let name = &self.caller.name;
        match self.purpose {
            // No rate limit holds these back, so they must not be able to fill the disk.
            Purpose::Proof { .. }
                if decision.outcome == Outcome::TooLittleEvidence
                    && device.watch.silences.admit(MAX_RECORDED_SILENCES, clock::now()).is_err() =>
            {
                Ok(())
            }
            Purpose::Proof { attempt, .. } => {
                let mut detail = decision.to_json();
                if decision.outcome == Outcome::Accepted {
                    detail["learnt"] = has_taught.into();
                }
                tables.add_decision(name, attempt, decision)?;
                tables.audit(Some(name), "proof", &detail)
            }
            Purpose::Heartbeat { certifies, .. } => {
                enter_heartbeat(tables, device, decision.into())?;
                let Some(key) = certifies.filter(|_| decision.outcome == Outcome::Accepted) else {
                    return Ok(());
                };
                let expires = decision.time + self.replica.config.place_certificate_lifetime.as_secs();
                let before = device.watch.place_certificate.replace(PlaceCertificate { key, expires });
                // Renewals are far too many for the audit log.
                if before.is_some_and(|before| before.key == key && before.expires >= decision.time) {
                    return Ok(());
                }
                let detail =
                    json!({ "key": key.id().to_string(), "assurance": decision.assurance.to_string() });
                tables.audit(Some(name), "certificate", &detail)
            }
        }
    }

    fn earlier_decision(&self, tables: &mut Transaction) -> Result<Option<Decision>, StoreError> {
        match self.purpose {
            Purpose::Proof { attempt, .. } => tables.decision(&self.caller.name, attempt),
            Purpose::Heartbeat { .. } => Ok(None),
        }
    }

    fn cut_off_kind(&self) -> RecordingKind {
        match self.purpose {
            Purpose::Proof { attempt, nonce, .. } => RecordingKind::CutOff(attempt, nonce),
            Purpose::Heartbeat { .. } => RecordingKind::Refused,
        }
    }

    /// Does the replay check before the verdict's transaction, which others wait for, if the history is at hand.
    pub(super) fn check_ahead(&self, recording: &Recording) -> Option<(HistoryId, bool)> {
        let history = self.replica.histories.get(&self.caller.name, self.history?)?;
        Some((self.history?, !history.contains(recording, self.cut_off_kind())))
    }

    /// Adds the frames to the history, unless they are in it already. Says whether they were new.
    fn remember(
        &self,
        tables: &mut Transaction,
        device: &mut Device,
        frames: &SentFrames,
        kind: RecordingKind,
    ) -> Result<bool, StoreError> {
        let (name, cache) = (device.name, &self.replica.histories);
        let cached = device.history.and_then(|id| cache.take(&name, id));
        let mut history = cached.map_or_else(|| tables.history(&name).map(Arc::new), Ok)?;
        let is_new = match frames.checked {
            Some((id, is_new)) if device.history == Some(id) => is_new,
            _ => !history.contains(&frames.recording, self.cut_off_kind()),
        };
        if is_new {
            tables.extend_history(device, Arc::make_mut(&mut history), kind, &frames.fingerprints)?;
        }
        // If the transaction fails, no record will ever have this id.
        if let Some(id) = device.history {
            let bytes = history.memory();
            cache.put(name, id, history, bytes);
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
        let unchanged = device.enrolled.as_ref().filter(|current| current.template == self.enrolled.template);
        let Some((enrolled, (learnt, decoded))) = unchanged.zip(judged.learnt.as_ref()) else {
            return Ok(false);
        };
        let (before, after) = (&enrolled.transmitters, &learnt.transmitters);
        let has_moved = !device.watch.channels.is_empty() && device.watch.channels != learnt.channels;
        if before != after || has_moved {
            let detail = json!({ "added": only_in(after, before), "dropped": only_in(before, after), "channels": learnt.channels });
            tables.audit(Some(&self.caller.name), "transmitters", &detail)?;
        }
        device.revise(learnt);
        // Only a record that was saved with it has this id.
        self.replica.templates.put(self.caller.name, learnt.id, decoded.clone(), decoded.memory());
        tables.save_template(&self.caller.name, &learnt.bytes).map(|()| true)
    }
}

/// Heartbeats are too many for the audit log, which gets only the first of a run of replays.
fn enter_heartbeat(tables: &mut Transaction, device: &mut Device, score: Score) -> Result<(), StoreError> {
    let hour = |time: u64| time / 3600;
    if device.watch.heartbeats.last.is_none_or(|(time, _)| hour(time) != hour(score.time)) {
        tables.drop_old_scores(&device.name)?;
    }
    if device.watch.heartbeats.note(score.outcome, score.time) {
        tables.audit(Some(&device.name), "heartbeat", &score.to_json())?;
    }
    tables.add_score(&device.name, &score)
}

fn only_in(these: &[Mac], others: &[Mac]) -> Vec<String> {
    these.iter().filter(|mac| !others.contains(mac)).map(ToString::to_string).collect()
}
