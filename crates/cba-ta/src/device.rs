//! A provisioned device, for the length of one command.

use alloc::vec::Vec;

use cba_platform::{Platform, StorageError};
use cba_proto::server::Refusal;

use crate::{
    attempt::AttemptId,
    failure::Failure,
    queue::{self, Entry},
    state::{Identity, State},
    turn::Turn,
};

pub(crate) struct Device<'a, P> {
    pub(crate) platform: &'a P,
    pub(crate) state: State,
}

/// A result that stays stored until the caller has had it, so that a crash cannot lose it.
#[derive(Clone, Copy)]
pub(crate) enum Receipt {
    Enrolled(AttemptId),
    Collected(AttemptId),
}

impl<'a, P: Platform> Device<'a, P> {
    pub(crate) fn load(turn: &'a Turn<'_, P>) -> Result<Self, Failure> {
        Ok(Self { platform: turn.platform, state: State::load(turn)?.ok_or(Failure::Unprovisioned)? })
    }

    pub(crate) fn save(&self) -> Result<(), StorageError> {
        self.state.save(self.platform)
    }

    pub(crate) fn identity(&mut self) -> Result<&mut Identity, Failure> {
        match &mut self.state {
            State { identity: Some(identity), .. } => Ok(identity),
            State { invitation: Some(_), .. } => Err(Failure::Refused(Refusal::NotEnrolled)),
            _ => Err(Failure::NoInvite),
        }
    }

    /// Forgets a result that has been delivered.
    pub(crate) fn confirm(&mut self, receipt: Receipt) -> Result<(), Failure> {
        match receipt {
            Receipt::Enrolled(attempt) => {
                self.identity()?.enrolling.take_if(|enrolling| *enrolling == attempt);
            }
            Receipt::Collected(attempt) => self.state.queue.remove(attempt),
        }
        Ok(self.save()?)
    }

    pub(crate) fn expire_queue(&mut self) -> Result<(), StorageError> {
        let before = self.state.queue.clone();
        let expired = self.state.queue.expire(self.platform.untrusted_time());
        if self.state.queue != before {
            self.save()?;
        }
        expired.iter().for_each(|entry| self.discard_measurement(entry));
        Ok(())
    }

    /// Saves the state, with `reason` as the outcome of every measurement that waits.
    pub(crate) fn save_voiding_queue(&mut self, reason: &Failure) -> Result<(), StorageError> {
        let waiting: Vec<_> = self.state.queue.waiting().cloned().collect();
        for entry in &waiting {
            self.state.queue.decide(entry.attempt, reason.into());
        }
        self.save()?;
        waiting.iter().for_each(|entry| self.discard_measurement(entry));
        Ok(())
    }

    /// `entry` is as it was before it got an outcome or went.
    pub(crate) fn discard_measurement(&self, entry: &Entry) {
        // A result's slot may be another's by now.
        if entry.outcome.is_none() {
            // One that is left behind is overwritten when its slot is next used.
            let _ = self.platform.delete(&queue::object(entry.slot));
        }
    }
}
