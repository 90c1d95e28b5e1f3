//! The log of a device's attempts, from which every limit on trying again follows.
//!
//! An attempt is entered before its frames are judged, and counts until it is accepted. So neither cutting off
//! a bad one nor running many at once earns extra guesses.

use serde::{Deserialize, Serialize};

use crate::{AttemptId, ExchangeId, Rules};

/// After so many unaccepted attempts, the matcher raises every threshold.
pub const FREE_ATTEMPTS: u32 = 4;
/// How often one proof may be taken up. A TA resends the same frames, but a stolen key need not.
const MAX_TRIES: u8 = 8;
const HOUR_SECONDS: u64 = 3600;
/// Proofs that heard too little are no failures, so only this keeps them from filling the disk.
const RECORDED_SILENCES: Limit = Limit { most: 20, window_seconds: HOUR_SECONDS };

#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub most: usize,
    pub window_seconds: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Heartbeat,
    /// A proof that heard too little, and was put on record.
    Silence,
    /// It has an exchange while it is under way, and has failed or was cut off if not.
    Proof {
        attempt: AttemptId,
        tries: u8,
        exchange: Option<ExchangeId>,
    },
}

impl Kind {
    fn limit(self, rules: &Rules) -> Limit {
        match self {
            Self::Heartbeat => Limit { most: rules.heartbeats_an_hour, window_seconds: HOUR_SECONDS },
            Self::Silence => RECORDED_SILENCES,
            Self::Proof { .. } => rules.failures,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub time: u64,
    pub kind: Kind,
}

impl Entry {
    /// One from a clock that was far ahead is as good as an old one.
    fn counts(&self, rules: &Rules, now: u64) -> bool {
        now.abs_diff(self.time) < self.kind.limit(rules).window_seconds
    }

    fn seconds_left(&self, rules: &Rules, now: u64) -> u32 {
        let left = (self.time + self.kind.limit(rules).window_seconds).saturating_sub(now);
        u32::try_from(left).unwrap_or(u32::MAX).max(1)
    }

    fn is_of(&self, wanted: AttemptId) -> bool {
        matches!(self.kind, Kind::Proof { attempt, .. } if attempt == wanted)
    }

    fn is_failure(&self) -> bool {
        matches!(self.kind, Kind::Proof { exchange: None, .. })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Attempts {
    /// Those that brought frames of enrolled transmitters since a live one was last accepted. Their number
    /// raises the threshold, and time forgives none.
    pub unaccepted: u32,
    /// Oldest first.
    pub log: Vec<Entry>,
}

impl Attempts {
    /// The proofs within the window that have failed or were cut off.
    pub fn failures(&self, rules: &Rules, now: u64) -> usize {
        self.log.iter().filter(|entry| entry.is_failure() && entry.counts(rules, now)).count()
    }

    /// The exchanges that have a proof under way, each with the time of its entry.
    pub fn under_way(&self) -> impl Iterator<Item = (ExchangeId, u64)> {
        self.log.iter().filter_map(|entry| match entry.kind {
            Kind::Proof { exchange, .. } => Some((exchange?, entry.time)),
            _ => None,
        })
    }

    /// Whether there is room for one more of a kind within a part of its limit, and else the seconds to wait.
    fn room(&self, kind: Kind, parts: usize, rules: &Rules, now: u64) -> Result<(), u32> {
        let is_alike = |entry: &&Entry| std::mem::discriminant(&entry.kind) == std::mem::discriminant(&kind);
        let mut newest_first =
            self.log.iter().rev().filter(is_alike).filter(|entry| entry.counts(rules, now));
        let obstacle = newest_first.nth(kind.limit(rules).most.div_ceil(parts) - 1);
        obstacle.map_or(Ok(()), |entry| Err(entry.seconds_left(rules, now)))
    }

    fn push(&mut self, kind: Kind, rules: &Rules, now: u64) {
        self.log.retain(|entry| entry.counts(rules, now));
        self.log.push(Entry { time: now, kind });
    }

    /// Enters a heartbeat or a silence, or gives the seconds to wait.
    pub(crate) fn enter(&mut self, kind: Kind, rules: &Rules, now: u64) -> Result<(), u32> {
        self.room(kind, 1, rules, now).map(|()| self.push(kind, rules, now))
    }

    /// Whether an exchange may go on with a proof. A queue of failures must leave room for the live one after it.
    pub(crate) fn admit(
        &self,
        attempt: AttemptId,
        exchange: ExchangeId,
        deferred: bool,
        rules: &Rules,
        now: u64,
    ) -> Result<(), u32> {
        match self.log.iter().find(|entry| entry.is_of(attempt) && entry.counts(rules, now)) {
            Some(own @ Entry { kind: Kind::Proof { tries: MAX_TRIES.., exchange: holder, .. }, .. })
                if *holder != Some(exchange) =>
            {
                Err(own.seconds_left(rules, now))
            }
            Some(_) => Ok(()),
            None => self.room(
                Kind::Proof { attempt, tries: 0, exchange: None },
                1 + usize::from(deferred),
                rules,
                now,
            ),
        }
    }

    /// Enters an admitted proof as under way on an exchange, or with none as failed.
    pub(crate) fn hold(&mut self, attempt: AttemptId, by: Option<ExchangeId>, rules: &Rules, now: u64) {
        let own = self.log.iter_mut().find(|entry| entry.is_of(attempt) && entry.counts(rules, now));
        match own.map(|entry| &mut entry.kind) {
            Some(Kind::Proof { tries, exchange, .. }) => {
                (*tries, *exchange) = (tries.saturating_add(by.is_some().into()), by);
            }
            _ => self.push(Kind::Proof { attempt, tries: 1, exchange: by }, rules, now),
        }
    }

    /// Takes back a try that was no failure of the device's. An earlier try of the same proof still is one.
    pub(crate) fn excuse(&mut self, excused: ExchangeId) {
        self.log.retain_mut(|entry| match &mut entry.kind {
            Kind::Proof { tries, exchange, .. } if *exchange == Some(excused) => {
                *exchange = None;
                *tries > 1
            }
            _ => true,
        });
    }

    pub(crate) fn accept(&mut self, attempt: AttemptId) {
        self.log.retain(|entry| !entry.is_of(attempt));
    }

    /// Takes a live recording's word, or the operator's, that the device is in its place. Proofs that are under
    /// way go on counting.
    pub(crate) fn forgive(&mut self) {
        self.unaccepted = 0;
        self.log.retain(|entry| !entry.is_failure());
    }
}
