//! One exchange's go at a verdict, and the limits that it is held to. Nothing here does I/O.

use std::sync::Arc;

use cba_proto::{Assurance, Nonce, PublicKey, server::Refusal};

use crate::{
    device::{AttemptId, Decision, Device, Enrolled, ExchangeId, HistoryId, Outcome},
    serve::{exchange::Caller, replica::Replica},
};

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Proof {
        attempt: AttemptId,
        nonce: Nonce,
        deferred: bool,
    },
    /// It may ask for a place certificate for a key.
    Heartbeat {
        is_settling: bool,
        certifies: Option<PublicKey>,
    },
}

impl Purpose {
    pub(super) fn is_live(self) -> bool {
        !matches!(self, Self::Proof { deferred: true, .. })
    }

    pub(super) fn is_heartbeat(self) -> bool {
        matches!(self, Self::Heartbeat { .. })
    }

    pub(super) fn is_settling(self) -> bool {
        matches!(self, Self::Heartbeat { is_settling: true, .. })
    }
}

#[derive(Clone)]
pub(super) struct Trial {
    pub(super) replica: Arc<Replica>,
    pub(super) caller: Caller,
    pub(super) exchange: ExchangeId,
    pub(super) purpose: Purpose,
    /// The enrolment that the frames are matched against.
    pub(super) enrolled: Enrolled,
    /// The device's when the exchange began. One that is raised later says nothing of this recording.
    pub(super) assurance: Assurance,
    /// The device's when the exchange began.
    pub(super) history: Option<HistoryId>,
    /// When a server first asked for the recording, if it claims to be live.
    pub(super) asked_at: Option<u64>,
    /// Once the store counts it among the device's guesses, how many came before it.
    pub(super) earlier_guesses: Option<u32>,
}

impl Trial {
    /// There is none for a device that is not enrolled.
    pub(super) fn new(
        replica: Arc<Replica>,
        caller: Caller,
        exchange: ExchangeId,
        purpose: Purpose,
        device: &Device,
    ) -> Option<Self> {
        Some(Self {
            replica,
            caller,
            exchange,
            purpose,
            enrolled: device.enrolled.clone()?,
            assurance: device.terms.assurance,
            history: device.history,
            asked_at: None,
            earlier_guesses: None,
        })
    }

    pub(super) fn is_of(&self, device: &Device) -> bool {
        let name = |enrolled: &Enrolled| (enrolled.attempt, enrolled.time);
        device.enrolled.as_ref().map(name) == Some(name(&self.enrolled))
    }

    /// Whether it may go on.
    pub(super) fn admit(&self, device: &mut Device, now: u64) -> Result<(), Refusal> {
        if !self.is_of(device) {
            return Err(Refusal::NotEnrolled);
        }
        let Purpose::Proof { attempt, deferred, .. } = self.purpose else { return Ok(()) };
        self.replica.expire_strikes(device, now);
        let limit = self.replica.config.limit();
        device.strikes.admit(attempt, self.exchange, if deferred { limit.for_queue() } else { limit }, now)
    }

    /// Lets a recording start, and notes the time from which a live one ages.
    pub(super) fn start(&mut self, device: &mut Device, now: u64) -> Result<(), Refusal> {
        self.admit(device, now)?;
        if !self.purpose.is_live() {
            return Ok(());
        }
        device.drop_lapsed_permissions(now);
        device.watch.sightings.note_contact(now);
        self.asked_at = Some(match self.purpose {
            Purpose::Proof { attempt, .. } => device.watch.undecided.ask(attempt, now),
            Purpose::Heartbeat { .. } => {
                device.watch.sightings.begin_heartbeat(now);
                let admitted = device.watch.heartbeats.admit(self.replica.config.max_heartbeats.get(), now);
                // One too many is a miss, and no silence.
                admitted.inspect_err(|_| device.watch.sightings.end_heartbeat(now)).map(|()| now)?
            }
        });
        Ok(())
    }

    /// Counts it as a guess, unless it is one already. Gives how many came before it.
    pub(super) fn count_guess(&self, device: &mut Device) -> u32 {
        self.earlier_guesses.unwrap_or_else(|| {
            let earlier = device.watch.guesses;
            device.watch.guesses = earlier.saturating_add(1);
            earlier
        })
    }

    /// Counts a verdict for or against the device.
    pub(super) fn count(&self, device: &mut Device, decision: &Decision, now: u64) {
        let outcome = decision.outcome;
        // An earlier release may have found it so, by another rule.
        device.watch.has_unsafe_template = false;
        device.watch.sightings.note_contact(now);
        match self.purpose {
            Purpose::Proof { attempt, .. } => match outcome {
                Outcome::Accepted => device.strikes.accept(attempt),
                Outcome::TooLittleEvidence => device.strikes.excuse(attempt, self.exchange),
                _ => device.strikes.fail(attempt, now),
            },
            Purpose::Heartbeat { .. } => device.watch.sightings.end_heartbeat(now),
        }
        // It was no wrong guess. Its number is free again, unless a later one builds on it.
        let is_latest = |earlier: u32| earlier.checked_add(1) == Some(device.watch.guesses);
        if matches!(outcome, Outcome::TooLittleEvidence | Outcome::Accepted | Outcome::Late)
            && self.earlier_guesses.is_some_and(is_latest)
        {
            device.watch.guesses -= 1;
        }
        if outcome == Outcome::Accepted && !decision.deferred {
            device.unlock();
            device.watch.sightings.note_match(now);
            if !self.purpose.is_heartbeat() {
                device.last_proof = Some(decision.time);
            }
            // Settling listens on when it could decide, so its time says nothing of the match.
            if !self.purpose.is_settling() {
                device.margin.observe(decision.score, decision.seconds);
            }
        }
    }
}
