//! Where commands wait for each other on OP-TEE: each open session takes secure memory, and a few use it up.

use std::{
    fs::{File, TryLockError},
    time::Instant,
};

use crate::{
    Error,
    cancel::Cancellation,
    client::{TURN_PATIENCE, TURN_POLL},
};

const TEE_DEVICE: &str = "/dev/tee0";

/// Waits until no other `cba` that needs the turn has a session, and keeps them out while the file is
/// open. The trusted application has its own lock, so nothing is lost if this one cannot be had.
pub(super) fn for_other_commands(cancellation: &Cancellation) -> Result<Option<File>, Error> {
    let Ok(device) = File::open(TEE_DEVICE) else { return Ok(None) };
    let started = Instant::now();
    while matches!(device.try_lock(), Err(TryLockError::WouldBlock)) && started.elapsed() < TURN_PATIENCE {
        if cancellation.comes_within(TURN_POLL) {
            return Err(Error::cancelled());
        }
    }
    Ok(Some(device))
}
