//! The two clocks of the rules.

use std::time::{Duration, UNIX_EPOCH};

/// The last second of the year 9999, beyond which RFC 3339 has no form.
const LATEST: u64 = 253_402_300_799;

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
}

impl Listening {
    pub fn at(self, unix: u64) -> Now {
        // It follows the clock back too, so that a jump and its return cancel out, as unequal clocks do.
        Now { unix, listened: (self.listened + unix).saturating_sub(self.noted) }
    }

    /// A server's next note. Unless it has listened all the while, the time since the last is left out.
    pub fn note(self, unix: u64, has_listened: bool) -> Self {
        Self { listened: if has_listened { self.at(unix).listened } else { self.listened }, noted: unix }
    }
}

/// Unix seconds in RFC 3339 form.
pub fn date(unix: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(unix.min(LATEST))).to_string()
}

#[test]
fn listening_leaves_out_outages_and_is_hurried_neither_by_unequal_clocks_nor_by_one_that_returns() {
    let start = Listening { listened: 100, noted: 5000 };
    let after = |notes: &[(u64, bool)]| notes.iter().fold(start, |so_far, &(unix, on)| so_far.note(unix, on));
    assert_eq!(after(&[(9000, false), (9005, true)]).listened, 105);
    assert_eq!(after(&[(90_000, true), (5005, true)]).listened, 105);
    assert_eq!(after(&[(5031, true), (5002, true), (5033, true), (5004, true)]).listened, 104);
}
