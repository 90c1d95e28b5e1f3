//! Whether a new place certificate may replace the stored one, when either side's clock can be wrong.

use std::time::Duration;

use cba_proto::tee::CLOCK_IS_SET;

use super::report::date;

/// The server dates a certificate's start back by up to this many seconds.
const BACKDATING: u64 = 60;
/// A certificate that starts within this many seconds comes from a clock that is near enough.
const MAX_WAIT: u64 = 5 * 60;

/// When a certificate is valid, in Unix seconds. Both ends count.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Validity {
    pub(super) starts: u64,
    pub(super) expires: u64,
}

impl Validity {
    pub(super) fn lifetime(self) -> Duration {
        Duration::from_secs(self.expires.saturating_sub(self.starts))
    }

    fn covers(self, now: u64) -> bool {
        (self.starts..=self.expires).contains(&now)
    }
}

/// A certificate that was just issued does not fit this device's clock.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error(
    "the clocks disagree: the server's says about {}, and this device's {}; {}",
    date(*.server),
    date(*.device),
    remedy(*.kept)
)]
pub(super) struct WrongClock {
    server: u64,
    device: u64,
    /// The certificate that stays in the new one's place.
    pub(super) kept: Option<Validity>,
}

fn remedy(kept: Option<Validity>) -> String {
    match kept {
        Some(kept) => format!(
            "the certificate that lasts until {} stays. Set the wrong clock; if it is this device's and cannot \
             be set, delete the certificate's file",
            date(kept.expires)
        ),
        None => {
            "there was no valid certificate, so the new one is stored, and works if the server's clock is \
                 right. Set the wrong clock"
                .into()
        }
    }
}

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    Store,
    /// The new one is about to start, and the old one serves until then.
    Wait(Duration),
    Keep(WrongClock),
    /// There is nothing to lose, and the wrong clock may be this device's.
    StoreInDoubt(WrongClock),
}

/// What to do with a certificate that was just issued. `old` is the stored one, if it is for the same key.
pub(super) fn next_step(new: Validity, old: Option<Validity>, now: u64) -> Step {
    let (lifetime, wait) = (new.lifetime().as_secs(), new.starts.saturating_sub(now));
    // A longer wait would use up the time in which the next renewal must come.
    let is_near = wait <= MAX_WAIT.min(lifetime / 3) && now <= new.expires;
    let is_half_spent = now > new.starts + BACKDATING + lifetime / 2;
    let wrong = |kept| WrongClock { server: new.starts, device: now, kept };
    match old.filter(|old| old.covers(now)) {
        // A clock that was never set says nothing against the server's.
        None if is_near || now < CLOCK_IS_SET => Step::Store,
        None => Step::StoreInDoubt(wrong(None)),
        Some(old) if !is_near || (is_half_spent && old.expires > new.expires) => Step::Keep(wrong(Some(old))),
        Some(_) if wait > 0 => Step::Wait(Duration::from_secs(wait)),
        Some(_) => Step::Store,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1_800_000_000;
    const HOUR: u64 = 3600;

    /// As a server issues it whose clock is so many seconds ahead of [`NOW`].
    fn issued(ahead: i64, lifetime: u64) -> Validity {
        let time = NOW.strict_add_signed(ahead);
        Validity { starts: time - BACKDATING.min(lifetime / 10), expires: time + lifetime }
    }

    #[test]
    fn a_valid_certificate_gives_way_only_to_a_valid_one_and_any_other_to_all() {
        let offsets = || (-2 * HOUR as i64..2 * HOUR as i64).step_by(59);
        for (new, old) in offsets().flat_map(|new| offsets().map(move |old| (new, old))) {
            let (new, old) = (issued(new, HOUR), issued(old, HOUR));
            let is_stored = matches!(next_step(new, Some(old), NOW), Step::Store | Step::StoreInDoubt(_));
            assert!(
                if old.covers(NOW) { !is_stored || new.covers(NOW) } else { is_stored },
                "{new:?} {old:?}"
            );
        }
    }

    #[test]
    fn one_that_is_nearly_spent_does_not_replace_one_that_lasts_longer() {
        let (spent, good) = (issued(-3500, HOUR), issued(-300, HOUR));
        assert!(matches!(next_step(spent, Some(good), NOW), Step::Keep(_)));
        assert_eq!(next_step(spent, Some(issued(-3550, HOUR)), NOW), Step::Store);
        assert_eq!(next_step(issued(-2, 3), Some(good), NOW), Step::Store, "the lifetime was shortened");
    }

    #[test]
    fn a_start_that_is_near_is_waited_for() {
        let (soon, good) = (issued(180, HOUR), Some(issued(-300, HOUR)));
        assert_eq!(next_step(soon, good, NOW), Step::Wait(Duration::from_mins(2)));
        assert_eq!(next_step(soon, good, NOW + 120), Step::Store);
        assert_eq!(next_step(soon, None, NOW), Step::Store);
        for far in [issued(400, HOUR), issued(180, 30)] {
            assert!(matches!(next_step(far, good, NOW), Step::Keep(_)), "{far:?}");
        }
    }
}
