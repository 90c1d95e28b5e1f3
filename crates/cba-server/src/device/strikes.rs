//! The rate limit on a device's failed proofs.
//!
//! An attempt counts as failed from the moment that the device learns anything about it, even "go
//! on", until it is accepted. So neither cutting off a bad attempt nor running many at once earns
//! extra guesses.

use cba_proto::server::{Attempt, Refusal};
use serde::{Deserialize, Serialize};

/// How often one attempt may be taken up. A TA resends the same frames, but a stolen key need not.
const MAX_TRIES: u8 = 8;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit {
    pub(crate) failures: usize,
    pub(crate) window_seconds: u64,
}

/// An exchange that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Holder {
    /// The same after a restart.
    pub(crate) replica: [u8; 8],
    pub(crate) exchange: [u8; 8],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Strike {
    attempt: Attempt,
    time: u64,
    tries: u8,
    /// None once the attempt has failed or was cut off.
    holder: Option<Holder>,
}

/// The attempts that count against a device, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Strikes(Vec<Strike>);

impl Strikes {
    /// Drops the strikes that are old, and those of exchanges that the server itself `abandoned`.
    pub(crate) fn expire(&mut self, limit: Limit, now: u64, abandoned: impl Fn(Holder) -> bool) {
        self.0.retain(|strike| {
            now.saturating_sub(strike.time) < limit.window_seconds && !strike.holder.is_some_and(&abandoned)
        });
    }

    /// How many attempts that began after `time` have failed or were cut off.
    pub(crate) fn failures_since(&self, time: u64) -> usize {
        self.0.iter().filter(|strike| strike.time > time && strike.holder.is_none()).count()
    }

    /// Whether the exchange `holder` may go on with an attempt.
    pub(crate) fn admit(
        &self,
        attempt: &Attempt,
        holder: Holder,
        limit: Limit,
        now: u64,
    ) -> Result<(), Refusal> {
        let obstacle = match self.0.iter().find(|strike| strike.attempt == *attempt) {
            Some(own) => Some(own).filter(|own| own.tries >= MAX_TRIES && own.holder != Some(holder)),
            None => self.0.len().checked_sub(limit.failures).and_then(|index| self.0.get(index)),
        };
        obstacle.map_or(Ok(()), |strike| {
            let wait = strike.time.saturating_add(limit.window_seconds).saturating_sub(now);
            Err(Refusal::RateLimited { retry_seconds: u32::try_from(wait).unwrap_or(u32::MAX).max(1) })
        })
    }

    /// Counts an admitted attempt while it is under way.
    pub(crate) fn hold(&mut self, attempt: &Attempt, holder: Holder, now: u64) {
        let strike = self.entry(attempt, now);
        if strike.holder.replace(holder) != Some(holder) {
            strike.tries = strike.tries.saturating_add(1);
        }
    }

    /// Counts an admitted attempt that failed or was cut off.
    pub(crate) fn fail(&mut self, attempt: &Attempt, now: u64) {
        self.entry(attempt, now).holder = None;
    }

    /// Stops counting an exchange that the server could not finish.
    pub(crate) fn release(&mut self, holder: Holder) {
        self.0.retain(|strike| strike.holder != Some(holder));
    }

    /// Stops counting an accepted attempt.
    pub(crate) fn accept(&mut self, attempt: &Attempt) {
        self.0.retain(|strike| strike.attempt != *attempt);
    }

    /// Clears the failures. Attempts that are under way go on counting.
    pub(crate) fn forgive(&mut self) {
        self.0.retain(|strike| strike.holder.is_some());
    }

    fn entry(&mut self, attempt: &Attempt, now: u64) -> &mut Strike {
        let index = self.0.iter().position(|strike| strike.attempt == *attempt).unwrap_or(self.0.len());
        if index == self.0.len() {
            self.0.push(Strike { attempt: *attempt, time: now, tries: 0, holder: None });
        }
        &mut self.0[index]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Limit = Limit { failures: 2, window_seconds: 100 };

    fn holder(id: u8) -> Holder {
        Holder { replica: [0; 8], exchange: [id; 8] }
    }

    fn wait(strikes: &Strikes, attempt: u8, now: u64) -> Option<u32> {
        match strikes.admit(&[attempt; 16], holder(99), LIMIT, now) {
            Err(Refusal::RateLimited { retry_seconds }) => Some(retry_seconds),
            _ => None,
        }
    }

    #[test]
    fn the_limit_lifts_when_the_oldest_failure_expires() {
        let mut strikes = Strikes::default();
        strikes.fail(&[1; 16], 1000);
        strikes.fail(&[1; 16], 1005);
        assert_eq!(wait(&strikes, 3, 1010), None);
        strikes.hold(&[2; 16], holder(2), 1020);
        assert_eq!(wait(&strikes, 3, 1030), Some(70));
        assert_eq!(wait(&strikes, 1, 1030), None, "a counted attempt may be finished");
        strikes.expire(LIMIT, 1100, |_| false);
        assert_eq!((strikes.0.len(), wait(&strikes, 3, 1100)), (1, None));
    }

    #[test]
    fn one_attempt_gives_few_tries() {
        let mut strikes = Strikes::default();
        for exchange in 0..MAX_TRIES {
            assert_eq!(wait(&strikes, 1, 0), None);
            strikes.hold(&[1; 16], holder(exchange), 0);
            assert_eq!(strikes.admit(&[1; 16], holder(exchange), LIMIT, 0), Ok(()));
            strikes.fail(&[1; 16], 0);
        }
        assert_eq!(wait(&strikes, 1, 0), Some(100));
    }

    #[test]
    fn only_forgiving_clears_failures_and_never_open_attempts() {
        let mut strikes = Strikes::default();
        strikes.fail(&[1; 16], 0);
        strikes.hold(&[2; 16], holder(2), 0);
        strikes.accept(&[3; 16]);
        assert_eq!(strikes.0.len(), 2);
        strikes.forgive();
        assert_eq!(strikes.0.len(), 1);
        strikes.expire(LIMIT, 0, |open| open == holder(2));
        assert_eq!(strikes.0.len(), 0);
    }
}
