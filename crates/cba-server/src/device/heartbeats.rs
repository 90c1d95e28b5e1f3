//! A device's heartbeats, and hourly limits such as that on them.

use cba_proto::server::Refusal;
use serde::{Deserialize, Serialize};

use super::Outcome;

const HOUR_SECONDS: u64 = 3600;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Heartbeats {
    /// The time and the outcome of the last one that got a verdict.
    pub(crate) last: Option<(u64, Outcome)>,
    hourly: HourlyCount,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct HourlyCount {
    hour_began: u64,
    in_hour: u32,
}

impl HourlyCount {
    /// Counts one more if the hour has room for it, and else gives the seconds to wait.
    pub(crate) fn admit(&mut self, most: u32, now: u64) -> Result<(), u32> {
        // A replica's clock may be a little behind that of the one which began the hour.
        if now.abs_diff(self.hour_began) >= HOUR_SECONDS {
            (self.hour_began, self.in_hour) = (now, 0);
        }
        if self.in_hour >= most {
            return Err((self.hour_began + HOUR_SECONDS - now) as u32);
        }
        self.in_hour += 1;
        Ok(())
    }
}

impl Heartbeats {
    pub(crate) fn admit(&mut self, most_an_hour: u32, now: u64) -> Result<(), Refusal> {
        self.hourly
            .admit(most_an_hour, now)
            .map_err(|retry_seconds| Refusal::TooManyHeartbeats { retry_seconds })
    }

    /// Notes a verdict, and says whether it begins a run of replays.
    pub(crate) fn note(&mut self, outcome: Outcome, now: u64) -> bool {
        let before = self.last.replace((now, outcome)).map(|(_, before)| before);
        outcome == Outcome::Replayed && before != Some(outcome)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_lifts_after_an_hour_also_if_the_clock_was_set_back() {
        for later in [100_000 + HOUR_SECONDS, 100_000 - HOUR_SECONDS] {
            let mut heartbeats = Heartbeats::default();
            assert_eq!([100_000, 99_999].map(|now| heartbeats.admit(2, now)), [Ok(()), Ok(())]);
            assert_eq!(heartbeats.admit(2, 100_600), Err(Refusal::TooManyHeartbeats { retry_seconds: 3000 }));
            assert_eq!(heartbeats.admit(2, later), Ok(()));
        }
    }

    #[test]
    fn only_the_first_of_a_run_of_replays_is_news() {
        use Outcome::*;
        let mut heartbeats = Heartbeats::default();
        let news = [Accepted, Accepted, Mismatch, TooLittleEvidence, Replayed, Replayed, Accepted]
            .map(|outcome| heartbeats.note(outcome, 0));
        assert_eq!(news, [false, false, false, false, true, false, false]);
    }
}
