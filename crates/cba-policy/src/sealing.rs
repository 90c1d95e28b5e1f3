//! The server's part in a device's sealed secrets. Neither an allowance nor grace opens one.

use std::time::Duration;

use cba_proto::{KeyId, PublicKey};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{Denied, Device, Kind, Ruling, Step, date};

pub const MAX_RELEASE: Duration = Duration::from_hours(24);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sealing {
    /// Its key comes from the server's sealing key, its name and this. It is chosen with the name, so that any
    /// backup which has the device opens its secrets, and so that they end with it. An upgraded device has none.
    pub salt: Option<[u8; 32]>,
    pub has_sealed: bool,
    /// From when and until when its secrets open without a measurement.
    pub release: Option<(u64, u64)>,
}

/// What a device asks in order to open one secret.
#[derive(Clone, Copy, Debug)]
pub struct Unsealing {
    pub key: KeyId,
    pub blinded: PublicKey,
}

/// The right to answer that. Only an accepted live measurement makes one, or a release.
#[derive(Debug)]
pub struct ShareGrant(Vec<u8>, PublicKey);

impl ShareGrant {
    pub fn owner(&self) -> &[u8] {
        &self.0
    }

    pub fn blinded(&self) -> PublicKey {
        self.1
    }
}

impl Device {
    /// What its key for sealing is derived for.
    pub fn sealing_owner(&self) -> Vec<u8> {
        [&self.sealing.salt.unwrap_or_default()[..], self.name.as_str().as_bytes()].concat()
    }
}

impl Step<'_> {
    /// It has asked for the key to seal to, or says that it has sealed something.
    pub fn seal(&mut self) {
        if !std::mem::replace(&mut self.device.sealing.has_sealed, true) {
            self.audit("seal", json!({}));
        }
    }

    pub fn release(&mut self, time: Duration) -> Result<u64, Denied> {
        if self.device.revoked {
            return Err(Denied::Revoked(self.device.name));
        }
        let until = self.now.unix + time.min(MAX_RELEASE).as_secs();
        self.device.sealing.release = Some((self.now.unix, until));
        self.report("release", "device.released", json!({ "until": date(until) }));
        Ok(until)
    }

    /// Says whether there was one.
    pub fn end_release(&mut self, by: &'static str) -> bool {
        self.device
            .sealing
            .release
            .take()
            .inspect(|_| self.audit("release", json!({ "ended_by": by })))
            .is_some()
    }

    pub(crate) fn lapse_release(&mut self) {
        if self
            .device
            .sealing
            .release
            .is_some_and(|(from, until)| self.now.unix.abs_diff(from) >= until - from)
        {
            self.end_release("time");
        }
    }

    /// The ruling for the holder of `key`, if the operator has released its secrets.
    pub fn unseal_released(&mut self, key: &PublicKey, asked: Unsealing) -> Option<Ruling> {
        self.device.sealing.release.and(self.device.authorise(key).ok())?;
        self.device.attempts.enter(Kind::Heartbeat, self.rules, self.now.unix).ok()?;
        self.audit("unseal", json!({ "outcome": "released" }));
        Some(self.share(asked))
    }

    pub(crate) fn share(&self, asked: Unsealing) -> Ruling {
        Ruling::Share(ShareGrant(self.device.sealing_owner(), asked.blinded))
    }
}
