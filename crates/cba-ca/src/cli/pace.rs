//! When the next heartbeat is due.

use std::time::Duration;

use cba_cli::EXIT_TRY_LATER;

use super::error::Error;
use crate::Refusal;

/// The server's usual limit of 360 heartbeats an hour allows this for ever.
const AFTER_AN_OUTAGE: Duration = Duration::from_secs(15);
/// So many attempts more do not raise the threshold yet.
const AFTER_MISSES: [Duration; 3] =
    [Duration::from_secs(15), Duration::from_secs(45), Duration::from_mins(2)];

/// How a heartbeat ended, as far as the next one cares.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Sequel {
    Match,
    /// Another recording may match.
    Miss,
    /// The server, the sensor or the TEE was away.
    Outage,
    /// Only the operator or the time can change that.
    Refusal,
}

impl Sequel {
    pub(super) fn of(error: &Error) -> Self {
        match error.refusal() {
            Some(Refusal::Mismatch | Refusal::TooLittleEvidence | Refusal::Late | Refusal::TooFar) => {
                Self::Miss
            }
            None if matches!(error, Error::Client(_)) && error.exit_status() == EXIT_TRY_LATER => {
                Self::Outage
            }
            _ => Self::Refusal,
        }
    }
}

#[derive(Default)]
pub(super) struct Pace {
    misses: usize,
}

impl Pace {
    /// The pause after a heartbeat that took so long, if they are usually `period` apart.
    pub(super) fn pause(&mut self, sequel: Sequel, period: Duration, took: Duration) -> Duration {
        let retry = match sequel {
            Sequel::Miss => AFTER_MISSES.get(self.misses).copied(),
            Sequel::Outage => Some(AFTER_AN_OUTAGE),
            Sequel::Match | Sequel::Refusal => None,
        };
        self.misses =
            if sequel == Sequel::Match { 0 } else { self.misses + usize::from(sequel == Sequel::Miss) };
        period.saturating_sub(took).min(retry.unwrap_or(period))
    }
}

#[test]
fn outages_are_always_tried_again_soon_and_misses_three_times_between_matches() {
    use Sequel::*;
    let mut pace = Pace::default();
    let mut pause =
        |sequel, period| pace.pause(sequel, Duration::from_secs(period), Duration::from_secs(4)).as_secs();
    let pauses =
        [Miss, Outage, Miss, Refusal, Miss, Miss, Outage, Match, Miss].map(|sequel| pause(sequel, 300));
    assert_eq!(pauses, [15, 15, 45, 296, 120, 296, 15, 296, 15]);
    assert_eq!(pause(Outage, 10), 6);
}
