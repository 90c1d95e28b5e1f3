//! The rate limit on a device's failed proofs.
//!
//! An attempt counts as failed from the first frame of an enrolled transmitter until it is accepted. So
//! neither cutting off a bad attempt nor running many at once earns extra guesses.

use cba_proto::server::Refusal;
use serde::{Deserialize, Serialize};

use super::{AttemptId, ExchangeId};

/// How often one attempt may be taken up. A TA resends the same frames, but a stolen key need not.
const MAX_TRIES: u8 = 8;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit {
    pub(crate) failures: usize,
    pub(crate) window_seconds: u64,
}

impl Limit {
    /// A queue of failures must leave room for the live proof that follows it.
    pub(crate) fn for_queue(self) -> Self {
        Self { failures: self.failures.div_ceil(2), ..self }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Strike {
    attempt: AttemptId,
    time: u64,
    tries: u8,
    /// The one that has it under way. None once it has failed or was cut off.
    exchange: Option<ExchangeId>,
}

/// The attempts that count against a device, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Strikes(Vec<Strike>);

impl Strikes {
    /// Drops the strikes that are old or from a clock that was far ahead, and those of exchanges that the
    /// server itself abandoned.
    pub(crate) fn expire(&mut self, limit: Limit, now: u64, is_abandoned: impl Fn(ExchangeId, u64) -> bool) {
        self.0.retain(|strike| {
            now.abs_diff(strike.time) < limit.window_seconds
                && !strike.exchange.is_some_and(|exchange| is_abandoned(exchange, strike.time))
        });
    }

    /// How many attempts within the window have failed or were cut off.
    pub(crate) fn failures(&self, window_seconds: u64, now: u64) -> usize {
        let counts =
            |strike: &&Strike| now.abs_diff(strike.time) < window_seconds && strike.exchange.is_none();
        self.0.iter().filter(counts).count()
    }

    /// Whether an exchange may go on with an attempt.
    pub(crate) fn admit(
        &self,
        attempt: AttemptId,
        exchange: ExchangeId,
        limit: Limit,
        now: u64,
    ) -> Result<(), Refusal> {
        let obstacle = match self.0.iter().find(|strike| strike.attempt == attempt) {
            Some(own) => Some(own).filter(|own| own.tries >= MAX_TRIES && own.exchange != Some(exchange)),
            None => self.0.len().checked_sub(limit.failures).and_then(|index| self.0.get(index)),
        };
        obstacle.map_or(Ok(()), |strike| {
            let wait = strike.time.saturating_add(limit.window_seconds).saturating_sub(now);
            Err(Refusal::RateLimited { retry_seconds: u32::try_from(wait).unwrap_or(u32::MAX).max(1) })
        })
    }

    /// Counts an admitted attempt while it is under way.
    pub(crate) fn hold(&mut self, attempt: AttemptId, exchange: ExchangeId, now: u64) {
        let strike = self.entry(attempt, now);
        if strike.exchange.replace(exchange) != Some(exchange) {
            strike.tries = strike.tries.saturating_add(1);
        }
    }

    /// Counts an admitted attempt that failed or was cut off.
    pub(crate) fn fail(&mut self, attempt: AttemptId, now: u64) {
        self.entry(attempt, now).exchange = None;
    }

    /// Stops counting an exchange that the server could not finish.
    pub(crate) fn release(&mut self, exchange: ExchangeId) {
        self.0.retain(|strike| strike.exchange != Some(exchange));
    }

    /// Stops counting an attempt that brought too little to be a guess, unless an earlier try of it was one.
    pub(crate) fn excuse(&mut self, attempt: AttemptId, exchange: ExchangeId) {
        self.0.retain(|strike| strike.exchange != Some(exchange) || strike.tries > 1);
        self.0
            .iter_mut()
            .filter(|strike| strike.attempt == attempt)
            .for_each(|strike| strike.exchange = None);
    }

    /// Stops counting an accepted attempt.
    pub(crate) fn accept(&mut self, attempt: AttemptId) {
        self.0.retain(|strike| strike.attempt != attempt);
    }

    /// Clears the failures. Attempts that are under way go on counting.
    pub(crate) fn forgive(&mut self) {
        self.0.retain(|strike| strike.exchange.is_some());
    }

    fn entry(&mut self, attempt: AttemptId, now: u64) -> &mut Strike {
        let index = self.0.iter().position(|strike| strike.attempt == attempt).unwrap_or(self.0.len());
        if index == self.0.len() {
            self.0.push(Strike { attempt, time: now, tries: 0, exchange: None });
        }
        &mut self.0[index]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Limit = Limit { failures: 2, window_seconds: 100 };

    fn exchange(id: u8) -> ExchangeId {
        ExchangeId { host: [0; 4], process: [0; 4], serial: [id; 8] }
    }

    fn wait(strikes: &Strikes, attempt: u8, now: u64) -> Option<u32> {
        match strikes.admit(AttemptId([attempt; 16]), exchange(99), LIMIT, now) {
            Err(Refusal::RateLimited { retry_seconds }) => Some(retry_seconds),
            _ => None,
        }
    }

    #[test]
    fn the_limit_lifts_when_the_oldest_failure_expires() {
        let mut strikes = Strikes::default();
        strikes.fail(AttemptId([1; 16]), 1000);
        strikes.fail(AttemptId([1; 16]), 1005);
        assert_eq!(wait(&strikes, 3, 1010), None);
        strikes.hold(AttemptId([2; 16]), exchange(2), 1020);
        assert_eq!(wait(&strikes, 3, 1030), Some(70));
        assert_eq!(wait(&strikes, 1, 1030), None, "a counted attempt may be finished");
        strikes.expire(LIMIT, 1100, |_, _| false);
        assert_eq!((strikes.0.len(), wait(&strikes, 3, 1100)), (1, None));
    }

    #[test]
    fn a_failure_under_a_clock_that_was_a_day_ahead_does_not_last_a_day() {
        let mut strikes = Strikes::default();
        (1..=2).for_each(|attempt| strikes.fail(AttemptId([attempt; 16]), 1000 + 86_400));
        assert_eq!(strikes.failures(LIMIT.window_seconds, 1000), 0);
        strikes.expire(LIMIT, 1000, |_, _| false);
        assert_eq!(wait(&strikes, 3, 1000), None);
    }

    #[test]
    fn silence_does_not_excuse_an_earlier_try() {
        let (mut strikes, attempt) = (Strikes::default(), AttemptId([1; 16]));
        strikes.hold(attempt, exchange(1), 0);
        strikes.excuse(attempt, exchange(1));
        assert!(strikes.0.is_empty());
        (1..=2).for_each(|id| strikes.hold(attempt, exchange(id), 0));
        strikes.excuse(attempt, exchange(2));
        assert_eq!(strikes.failures(1, 0), 1);
    }

    #[test]
    fn one_attempt_gives_few_tries() {
        let mut strikes = Strikes::default();
        for id in 0..MAX_TRIES {
            assert_eq!(wait(&strikes, 1, 0), None);
            strikes.hold(AttemptId([1; 16]), exchange(id), 0);
            assert_eq!(strikes.admit(AttemptId([1; 16]), exchange(id), LIMIT, 0), Ok(()));
            strikes.fail(AttemptId([1; 16]), 0);
        }
        assert_eq!(wait(&strikes, 1, 0), Some(100));
    }

    #[test]
    fn only_forgiving_clears_failures_and_never_open_attempts() {
        let mut strikes = Strikes::default();
        strikes.fail(AttemptId([1; 16]), 0);
        strikes.hold(AttemptId([2; 16]), exchange(2), 0);
        strikes.accept(AttemptId([3; 16]));
        assert_eq!(strikes.0.len(), 2);
        strikes.forgive();
        assert_eq!(strikes.0.len(), 1);
        strikes.expire(LIMIT, 0, |open, _| open == exchange(2));
        assert_eq!(strikes.0.len(), 0);
    }
}
