//! Whether a recording is live, by the server's clock alone.
//!
//! Linux can hold a recording back, have the TA send it again to another address, and stop the TA's clock
//! meanwhile. But a TA records for a live attempt only once a server has asked it to. So the first such
//! request bounds the age of every frame.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::AttemptId;

/// A TA sends again only its latest attempt. The others are those that it cancelled or queued.
const MAX_UNDECIDED: usize = 16;
/// A slow sensor takes this many times as long as it records.
const SLOWNESS: u64 = 3;

/// When each live attempt without a verdict was first asked to record, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Undecided(Vec<(AttemptId, u64)>);

impl Undecided {
    /// Gives the first time for this attempt, which is `now` if it is new.
    pub(crate) fn ask(&mut self, attempt: AttemptId, now: u64) -> u64 {
        let first = self.close(attempt).unwrap_or(now);
        self.0.push((attempt, first));
        self.0.drain(..self.0.len().saturating_sub(MAX_UNDECIDED));
        first
    }

    pub(crate) fn close(&mut self, attempt: AttemptId) -> Option<u64> {
        let index = self.0.iter().position(|(open, _)| *open == attempt)?;
        Some(self.0.remove(index).1)
    }
}

/// Whether a verdict at `now` is too late to call a recording of this length live. After a step of the
/// clock in either direction, its age is unknown.
pub(crate) fn is_late(asked_at: u64, recorded: Duration, grace: Duration, now: u64) -> bool {
    now.abs_diff(asked_at) > grace.as_secs() + SLOWNESS * recorded.as_secs()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn asking_again_does_not_make_an_attempt_younger() {
        let (mut undecided, attempt) = (Undecided::default(), AttemptId([0; 16]));
        for other in 1..100 {
            assert_eq!(undecided.ask(attempt, 1000 + u64::from(other)), 1001);
            undecided.ask(AttemptId([other; 16]), 5000);
        }
        assert_eq!((undecided.0.len(), undecided.close(attempt)), (MAX_UNDECIDED, Some(1001)));
        assert_eq!(undecided.close(attempt), None);
    }

    #[test]
    fn a_longer_recording_may_take_longer() {
        let late = |recorded, now| is_late(1000, Duration::from_secs(recorded), Duration::from_mins(1), now);
        assert_eq!([late(4, 1072), late(4, 1073), late(100, 1360), late(4, 900)], [false, true, false, true]);
    }
}
