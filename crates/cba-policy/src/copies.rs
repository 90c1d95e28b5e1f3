//! Noticing that two copies of a software TEE take turns under one name.
//!
//! Each contact brings such a device a new random code, which it shows at the next. Only one copy has the latest.

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::Step;

const DAY_SECONDS: u64 = 24 * 3600;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RollingCode {
    issued: u64,
    /// It stays good, since the device may not have stored the next.
    shown: u64,
    /// When a code was last neither. One alone comes of a restore, of the device's folder or of the server.
    stale: Option<u64>,
    /// When the operator was last told of copies.
    pub copied: Option<u64>,
}

impl Step<'_> {
    /// Its TA has called. Gives `fresh` if the device is to show that next.
    pub fn roll_code(&mut self, is_software: bool, shown: u64, fresh: u64) -> Option<u64> {
        // A copy must not escape by claiming a real TEE.
        self.device.is_software |= is_software;
        if !self.device.is_software {
            return None;
        }
        let (now, code) = (self.now.unix, &mut self.device.rolling_code);
        let is_recent = |time: Option<u64>| time.is_some_and(|time| now.abs_diff(time) < DAY_SECONDS);
        let is_stale = ![code.issued, code.shown].contains(&shown);
        (code.issued, code.shown) = (fresh, shown);
        if is_stale && is_recent(code.stale.replace(now)) && !is_recent(code.copied) {
            code.copied = Some(now);
            self.report("copied", "device.copied", json!({}));
        }
        Some(fresh)
    }
}
