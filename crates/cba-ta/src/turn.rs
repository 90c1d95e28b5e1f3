//! Waiting: for other instances, and for a time. The caller can cancel either.

use cba_platform::Platform;

use crate::failure::Failure;

/// Well within the pause that `cba watch` makes between a heartbeat's rounds.
const POLL_MILLIS: u32 = 50;

/// The right to change storage and to use the radio, which one instance has at a time.
pub(crate) struct Turn<'a, P: Platform> {
    pub(crate) platform: &'a P,
    pub(crate) lock: P::Lock,
}

impl<'a, P: Platform> Turn<'a, P> {
    pub(crate) fn take(platform: &'a P, patience_millis: u64) -> Result<Self, Failure> {
        let deadline = platform.millis() + patience_millis;
        loop {
            match platform.try_lock()? {
                Some(lock) => return Ok(Self { platform, lock }),
                None if platform.millis() >= deadline => return Err(Failure::NoTurn),
                None => pause(platform, POLL_MILLIS)?,
            }
        }
    }
}

pub(crate) fn pause(platform: &impl Platform, millis: u32) -> Result<(), Failure> {
    (0..millis.div_ceil(POLL_MILLIS)).try_for_each(|_| {
        platform.sleep(POLL_MILLIS.min(millis));
        unless_cancelled(platform)
    })
}

pub(crate) fn unless_cancelled(platform: &impl Platform) -> Result<(), Failure> {
    if platform.is_cancelled() { Err(Failure::Cancelled) } else { Ok(()) }
}
