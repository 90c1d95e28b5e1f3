//! What a device's heartbeats say of where it is.

use serde::{Deserialize, Serialize};
use strum::{EnumIter, IntoStaticStr};

use super::{Device, Limit};

/// The gravest first.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, EnumIter, IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Presence {
    Unconfirmed,
    Locked,
    Silent,
    Settling,
    InPlace,
}

impl Presence {
    pub(crate) fn name(self) -> &'static str {
        self.into()
    }
}

/// How long it takes for a device's presence to change.
#[derive(Clone, Copy)]
pub(crate) struct Patience {
    pub(crate) silent_seconds: u64,
    pub(crate) unconfirmed_seconds: u64,
    pub(crate) limit: Limit,
}

/// All in Unix seconds. A device that has none of them was last seen at its enrolment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sightings {
    /// The latest proof or heartbeat of any kind.
    contact: Option<u64>,
    /// The latest heartbeat that has ended.
    heard: Option<u64>,
    /// The start of one that has no verdict. It counts once the next shows that none will come, or a
    /// device would pass through "unconfirmed" on its way back from silence.
    begun: Option<u64>,
    /// The latest accepted heartbeat or live proof.
    matched: Option<u64>,
    has_missed_since: bool,
}

impl Sightings {
    pub(crate) fn note_contact(&mut self, now: u64) {
        self.contact = Some(now);
    }

    pub(crate) fn begin_heartbeat(&mut self, now: u64) {
        if let Some(unjudged) = self.begun.replace(now) {
            (self.heard, self.has_missed_since) = (Some(unjudged), true);
        }
    }

    /// [`Self::note_match`] follows if it was accepted.
    pub(crate) fn end_heartbeat(&mut self, now: u64) {
        (self.heard, self.begun, self.has_missed_since) = (Some(now), None, true);
    }

    pub(crate) fn note_match(&mut self, now: u64) {
        (self.matched, self.has_missed_since) = (Some(now), false);
    }
}

impl Device {
    pub(crate) fn last_contact(&self) -> Option<u64> {
        self.watch.sightings.contact.or(self.last_match())
    }

    pub(crate) fn last_match(&self) -> Option<u64> {
        let enrolled = self.enrolled.as_ref()?.time;
        self.watch.sightings.matched.or(self.last_proof.max(Some(enrolled)))
    }

    /// There is none unless it is enrolled.
    pub(crate) fn presence(&self, patience: Patience, now: u64) -> Option<Presence> {
        let enrolled = self.enrolled.as_ref().filter(|_| !self.revoked)?;
        let (sightings, failures) =
            (self.watch.sightings, self.strikes.failures(patience.limit.window_seconds, now));
        // A lock lifts for one more failure at a time, and that is no news.
        let most_failures =
            if self.announced == Some(Presence::Locked) { 1 } else { patience.limit.failures };
        // A time from a clock that was far ahead is as bad as an old one.
        let is_over = |since: u64, seconds| now.abs_diff(since) > seconds;
        Some(if failures >= most_failures {
            Presence::Locked
        } else if is_over(sightings.heard.unwrap_or(enrolled.time), patience.silent_seconds) {
            Presence::Silent
        } else if self.watch.has_unsafe_template {
            Presence::Unconfirmed
        } else if self.watch.settling.end(now).is_some() {
            Presence::Settling
        } else if sightings.has_missed_since && is_over(self.last_match()?, patience.unconfirmed_seconds) {
            Presence::Unconfirmed
        } else {
            Presence::InPlace
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{Presence::*, *};
    use crate::device::{AttemptId, tests::enrolled};

    const LIMIT: Limit = Limit { failures: 2, window_seconds: 900 };
    const PATIENCE: Patience = Patience { silent_seconds: 1200, unconfirmed_seconds: 1800, limit: LIMIT };

    /// The presence while the heartbeat records, and after it.
    fn beat(device: &mut Device, now: u64, is_accepted: Option<bool>) -> [Presence; 2] {
        device.watch.sightings.begin_heartbeat(now);
        let during = device.presence(PATIENCE, now).unwrap();
        if let Some(is_accepted) = is_accepted {
            device.watch.sightings.end_heartbeat(now);
            is_accepted.then(|| device.watch.sightings.note_match(now));
        }
        [during, device.presence(PATIENCE, now).unwrap()]
    }

    #[test]
    fn only_a_run_of_misses_is_unconfirmed_whether_they_are_judged_or_not() {
        for miss in [Some(false), None] {
            let mut device = enrolled();
            let states = [1, 2, 3, 4, 5, 6, 7].map(|number| beat(&mut device, 300 * number, miss)[1]);
            assert_eq!(states, [InPlace, InPlace, InPlace, InPlace, InPlace, InPlace, Unconfirmed]);
            assert_eq!(beat(&mut device, 2400, Some(true)), [Unconfirmed, InPlace]);
        }
    }

    #[test]
    fn a_device_returns_from_silence_in_one_step() {
        for (is_accepted, then) in [(true, InPlace), (false, Unconfirmed)] {
            let mut device = enrolled();
            beat(&mut device, 300, None);
            assert_eq!(beat(&mut device, 9000, Some(is_accepted)), [Silent, then]);
        }
    }

    #[test]
    fn a_heartbeat_from_a_clock_that_was_ahead_vouches_for_nothing() {
        let mut device = enrolled();
        beat(&mut device, 900_000, Some(true));
        assert_eq!(beat(&mut device, 300, Some(false)), [Silent, Unconfirmed]);
    }

    #[test]
    fn a_lock_is_over_only_with_its_last_failure() {
        let mut device = enrolled();
        device.strikes.fail(AttemptId([1; 16]), 10);
        assert_eq!(device.presence(PATIENCE, 20), Some(InPlace));
        device.strikes.fail(AttemptId([2; 16]), 100);
        device.announced = device.presence(PATIENCE, 100);
        assert_eq!(
            [100, 950, 1000].map(|now| device.presence(PATIENCE, now).unwrap()),
            [Locked, Locked, InPlace]
        );
    }
}
