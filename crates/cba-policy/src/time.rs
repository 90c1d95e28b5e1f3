//! The two clocks of the rules.

use std::time::{Duration, UNIX_EPOCH};

/// The last second of the year 9999, beyond which RFC 3339 has no form.
const LATEST: u64 = 253_402_300_799;
/// How far the clocks of a fleet's hosts may be apart.
const SPREAD_SECONDS: u64 = 60;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Now {
    pub unix: u64,
    /// Seconds that pass only while a server listens. A device is not to blame for the others.
    pub listened: u64,
}

/// The fleet's listening time, as of the Unix time at which a server last noted it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Listening {
    pub listened: u64,
    pub noted: u64,
    /// What the clock would have shown then, had it never jumped.
    pub steady: u64,
}

impl Listening {
    pub fn beginning(unix: u64) -> Self {
        Self { listened: unix, noted: unix, steady: unix }
    }

    pub fn at(self, unix: u64) -> Now {
        Now { unix, listened: self.note(unix, true).listened }
    }

    /// A server's next note. Unless it has listened all the while, the time since the last is left out.
    ///
    /// Replicas whose clocks differ a little take turns, and that cancels out. Jumps count only while they leave
    /// the clock ahead, so one that returns leaves no trace.
    pub fn note(self, unix: u64, has_listened: bool) -> Self {
        let has_jumped = has_listened && unix.abs_diff(self.noted) > SPREAD_SECONDS;
        let steady = if has_jumped { self.steady } else { (self.steady + unix).saturating_sub(self.noted) };
        let (from, to) = (self.noted.max(self.steady), unix.max(steady));
        let listened = if has_listened { (self.listened + to).saturating_sub(from) } else { self.listened };
        Self { listened, noted: unix, steady }
    }
}

/// Unix seconds in RFC 3339 form.
pub fn date(unix: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(unix.min(LATEST))).to_string()
}

#[test]
fn listening_leaves_out_outages_and_is_hurried_neither_by_unequal_clocks_nor_by_one_that_returns() {
    let start = Listening { listened: 100, ..Listening::beginning(5000) };
    let after = |notes: &[(u64, bool)]| notes.iter().fold(start, |so_far, &(unix, on)| so_far.note(unix, on));
    assert_eq!(after(&[(9000, false), (9005, true)]).listened, 105);
    assert_eq!(after(&[(1000, true), (1005, true)]).listened, 105);
    for away in [1000, 90_000] {
        assert_eq!(after(&[(away, true), (away + 5, true), (5005, true)]).listened, 105);
    }
    assert_eq!(after(&[(5031, true), (5002, true), (5033, true), (5004, true)]).listened, 104);
}
