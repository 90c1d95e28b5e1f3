//! One exchange's go at a verdict, and the limits that it is held to. Nothing here does I/O.

use std::sync::Arc;

use cba_proto::{
    Nonce,
    server::{Attempt, Refusal},
};

use crate::{
    device::{Device, Enrolled, Holder},
    serve::{exchange::Caller, replica::Replica},
};

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Proof { attempt: Attempt, nonce: Nonce, deferred: bool },
    Heartbeat { is_settling: bool },
}

impl Purpose {
    pub(super) fn is_live(self) -> bool {
        !matches!(self, Self::Proof { deferred: true, .. })
    }

    pub(super) fn is_heartbeat(self) -> bool {
        matches!(self, Self::Heartbeat { .. })
    }

    pub(super) fn is_settling(self) -> bool {
        matches!(self, Self::Heartbeat { is_settling: true })
    }
}

#[derive(Clone)]
pub(super) struct Trial {
    pub(super) replica: Arc<Replica>,
    pub(super) caller: Caller,
    pub(super) holder: Holder,
    pub(super) purpose: Purpose,
    /// The enrolment that the frames are matched against.
    pub(super) enrolled: Enrolled,
    /// Whether the store counts it against the limit on failed proofs, or on heartbeats.
    pub(super) is_held: bool,
    /// Once the store counts it among the device's guesses, how many came before it.
    pub(super) earlier_guesses: Option<u32>,
}

impl Trial {
    fn is_of(&self, device: &Device) -> bool {
        let name = |enrolled: &Enrolled| (enrolled.attempt, enrolled.time);
        device.enrolled.as_ref().map(name) == Some(name(&self.enrolled))
    }

    /// Whether it may go on.
    pub(super) fn admit(&self, device: &mut Device, now: u64) -> Result<(), Refusal> {
        if !self.is_of(device) {
            return Err(Refusal::NotEnrolled);
        }
        match self.purpose {
            Purpose::Proof { attempt, .. } => {
                self.replica.expire_strikes(device, now);
                device.strikes.admit(&attempt, self.holder, self.replica.limit(), now)
            }
            Purpose::Heartbeat { .. } if self.is_held => Ok(()),
            Purpose::Heartbeat { .. } => {
                device.watch.heartbeats.admit(self.replica.config.max_heartbeats.get(), now)
            }
        }
    }

    /// Counts it as a guess, unless it is one already. Gives how many came before it.
    pub(super) fn count_guess(&self, device: &mut Device) -> u32 {
        self.earlier_guesses.unwrap_or_else(|| {
            let earlier = device.watch.guesses;
            device.watch.guesses = earlier.saturating_add(1);
            earlier
        })
    }
}
