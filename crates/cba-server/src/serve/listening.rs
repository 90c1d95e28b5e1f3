//! Whether this replica has been listening, so that its own absence makes no device silent.

use std::{collections::HashMap, sync::Mutex, time::Duration};

use cba_proto::{DeviceName, PublicKey};
use rustix::time::{ClockId, clock_gettime};

use crate::{config::Config, sync::lock};

/// It cannot be set, and goes on while the machine sleeps.
#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::Monotonic;

pub(super) fn uptime() -> Duration {
    clock_gettime(CLOCK).try_into().unwrap_or_default()
}

pub(super) struct Listener {
    /// How often it notes in the store that it listens, and looks at the presences.
    pub(super) pause: Duration,
    /// The uptime of the last note.
    noted: Mutex<Duration>,
    /// Those whose heartbeats were refused as busy, since the last sweep.
    turned_away: Mutex<HashMap<DeviceName, PublicKey>>,
}

impl Listener {
    pub(super) fn new(config: &Config) -> Self {
        let pause = config.silent_after.min(config.unconfirmed_after) / 4;
        let pause = pause.clamp(Duration::from_millis(250), Duration::from_secs(5));
        Self { pause, noted: uptime().into(), turned_away: Mutex::default() }
    }

    pub(super) fn note(&self) {
        *lock(&self.noted) = uptime();
    }

    /// If not, it was frozen or without its database, and the store does not know yet.
    pub(super) fn is_current(&self) -> bool {
        uptime().saturating_sub(*lock(&self.noted)) <= 3 * self.pause
    }

    pub(super) fn turn_away(&self, (name, key): (DeviceName, PublicKey)) {
        lock(&self.turned_away).insert(name, key);
    }

    pub(super) fn take_turned_away(&self) -> HashMap<DeviceName, PublicKey> {
        std::mem::take(&mut lock(&self.turned_away))
    }
}
