//! The time in which a device's heartbeats teach its template candidates, for the operator to confirm.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Long enough for a room's whole week. The operator must be able to say that it stayed put all the while.
pub(crate) const MAX_SETTLING: Duration = Duration::from_hours(7 * 24);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Settling {
    #[default]
    Off,
    /// For so many seconds, once the device has enrolled.
    FromEnrolment(u64),
    /// Until a Unix time, which may have passed.
    Until(u64),
}

impl Settling {
    /// When it ends, if it is under way.
    pub(crate) fn end(self, now: u64) -> Option<u64> {
        match self {
            Self::Until(end) if now < end && !self.is_overlong(now) => Some(end),
            _ => None,
        }
    }

    /// Whether a clock that was far ahead set it. Replicas' clocks may differ by a little.
    fn is_overlong(self, now: u64) -> bool {
        matches!(self, Self::Until(end) if end.saturating_sub(now) > MAX_SETTLING.as_secs() + 3600)
    }

    /// Turns off one that is over or overlong, which another time on the clock would start again.
    pub(super) fn drop_if_lapsed(&mut self, now: u64) {
        if !self.awaits_enrolment() && self.end(now).is_none() {
            *self = Self::Off;
        }
    }

    pub(crate) fn awaits_enrolment(self) -> bool {
        matches!(self, Self::FromEnrolment(_))
    }

    /// What it becomes on a device that is enrolled from `now` on.
    pub(crate) fn begun(self, now: u64) -> Self {
        match self {
            Self::FromEnrolment(seconds) => Self::Until(now.saturating_add(seconds)),
            other => other,
        }
    }

    /// Words that follow "settles", unless it is off or over.
    pub(crate) fn describe(self, now: u64) -> Option<String> {
        match self {
            Self::FromEnrolment(seconds) => Some(format!(
                "for {} from enrolment",
                humantime::format_duration(Duration::from_secs(seconds))
            )),
            _ => self.end(now).map(|end| format!("until {}", crate::clock::format(end))),
        }
    }
}
