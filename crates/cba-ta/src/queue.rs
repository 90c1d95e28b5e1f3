//! The index of measurements that wait for the server, and of results that wait for the caller.

use alloc::{format, string::String, vec::Vec};

use cba_proto::{Nonce, server::Refusal, tee::CLOCK_IS_SET};
use serde::{Deserialize, Serialize};

use crate::{
    attempt::AttemptId,
    failure::{Failure, Report},
};

pub(crate) const MAX_WAITING: u8 = 16;
/// With the results. More than can wait, so that a result can always make room.
const MAX_ENTRIES: usize = 32;
const LIFETIME_SECONDS: u64 = 24 * 60 * 60;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Queue {
    /// Oldest first.
    pub(crate) entries: Vec<Entry>,
    pub(crate) expired: u32,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) nonce: Nonce,
    pub(crate) attempt: AttemptId,
    pub(crate) time: u64,
    /// Where its measurement is, until it has an outcome.
    pub(crate) slot: u8,
    pub(crate) outcome: Option<Outcome>,
}

/// A proof, or why there is none.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Proved(Vec<u8>),
    /// In storage of format 1, a refusal too.
    Failed(Report),
    Refused(Refusal),
}

impl From<&Failure> for Outcome {
    fn from(failure: &Failure) -> Self {
        failure.refusal().map_or_else(|| Self::Failed(failure.report()), Self::Refused)
    }
}

impl Outcome {
    pub(crate) fn into_proof(self) -> Result<Vec<u8>, Failure> {
        match self {
            Self::Proved(proof) => Ok(proof),
            Self::Failed(report) => Err(Failure::Reported(report)),
            Self::Refused(refusal) => Err(Failure::Refused(refusal)),
        }
    }
}

/// The name in secure storage of a slot's measurement.
pub(crate) fn object(slot: u8) -> String {
    format!("queued-{slot}")
}

impl Queue {
    /// Oldest first.
    pub(crate) fn waiting(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.outcome.is_none())
    }

    pub(crate) fn free_slot(&self) -> Option<u8> {
        (0..MAX_WAITING).find(|&slot| self.waiting().all(|entry| entry.slot != slot))
    }

    /// If need be, the oldest result that nobody has collected makes room, and is counted.
    pub(crate) fn push(&mut self, entry: Entry) {
        let oldest_result = self.entries.iter().position(|entry| entry.outcome.is_some());
        if let Some(index) = oldest_result.filter(|_| self.entries.len() >= MAX_ENTRIES) {
            self.entries.remove(index);
            self.expired = self.expired.saturating_add(1);
        }
        self.entries.push(entry);
    }

    pub(crate) fn find(&self, nonce: &Nonce) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.nonce == *nonce)
    }

    pub(crate) fn decide(&mut self, attempt: AttemptId, outcome: Outcome) {
        if let Some(entry) = self.entries.iter_mut().find(|entry| entry.attempt == attempt) {
            entry.outcome = Some(outcome);
        }
    }

    pub(crate) fn remove(&mut self, attempt: AttemptId) {
        self.entries.retain(|entry| entry.attempt != attempt);
    }

    /// Removes, counts and returns what is too old. An entry whose age is unknown starts to age now.
    pub(crate) fn expire(&mut self, now: u64) -> Vec<Entry> {
        for entry in &mut self.entries {
            if now >= CLOCK_IS_SET && !(CLOCK_IS_SET..=now).contains(&entry.time) {
                entry.time = now;
            }
        }
        let is_old = |entry: &mut Entry| now.saturating_sub(entry.time) > LIFETIME_SECONDS;
        let expired: Vec<_> = self.entries.extract_if(.., is_old).collect();
        self.expired = self.expired.saturating_add(expired.len() as u32);
        expired
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = CLOCK_IS_SET + 10 * LIFETIME_SECONDS;

    fn queued_at(time: u64) -> Queue {
        let entry = Entry { nonce: [1; 16], attempt: AttemptId([2; 16]), time, slot: 0, outcome: None };
        Queue { entries: alloc::vec![entry], expired: 0 }
    }

    #[test]
    fn an_entry_lives_for_a_day_and_is_then_counted() {
        let mut queue = queued_at(NOW);
        assert!(queue.expire(NOW + LIFETIME_SECONDS).is_empty());
        assert_eq!(queue.expire(NOW + LIFETIME_SECONDS + 1).len(), 1);
        assert_eq!((queue.entries.len(), queue.expired), (0, 1));
    }

    #[test]
    fn setting_the_clock_neither_drops_an_entry_nor_keeps_it_for_ever() {
        for queued in [60, NOW + 1000 * LIFETIME_SECONDS] {
            let mut queue = queued_at(queued);
            assert!(queue.expire(NOW).is_empty());
            assert!(queue.expire(30).is_empty(), "a reboot without a clock");
            assert_eq!(queue.expire(NOW + LIFETIME_SECONDS + 1).len(), 1);
        }
    }
}
