//! Wall-clock time, as it is stored.

use std::time::{SystemTime, UNIX_EPOCH};

/// Unix seconds.
pub fn now() -> u64 {
    now_micros() / 1_000_000
}

/// Unix microseconds, which keep the audit log in order.
pub fn now_micros() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}
