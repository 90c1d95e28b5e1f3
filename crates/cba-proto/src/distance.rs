//! How far a device is from its sensor, as the sensor's clock tells. Linux and the network can only add delay.

use core::fmt;

use serde::{Deserialize, Serialize};

/// The microseconds from the sensor's challenge to the bridge's answer. It is shown in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RoundTrip(pub u32);

/// What a quick link may lose to a slower clock rate or to a queue.
const LEAST_ALLOWANCE: u32 = 3_000;
/// Well short of 10 ms each way, even if the enrolment was slower than it need have been.
const MOST_ALLOWANCE: u32 = 12_000;
const UNTIMED_LIMIT: u32 = 15_000;

impl RoundTrip {
    /// The longest that counts as beside the sensor, for a device whose enrolment measured this or nothing.
    pub fn limit(enrolled: Option<Self>) -> Self {
        // Load slows a machine in proportion.
        let with_allowance = |Self(micros)| {
            micros.saturating_add(micros.saturating_mul(6).clamp(LEAST_ALLOWANCE, MOST_ALLOWANCE))
        };
        Self(enrolled.map_or(UNTIMED_LIMIT, with_allowance))
    }

    /// To a tenth.
    pub fn millis(self) -> f64 {
        f64::from(self.0.div_ceil(100)) / 10.0
    }

    /// The length of optical fibre that light crosses both ways in this time.
    pub fn kilometres(self) -> u32 {
        self.0 / 10
    }
}

impl fmt::Display for RoundTrip {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} ms", self.millis())
    }
}

#[test]
fn no_limit_leaves_room_for_ten_milliseconds_each_way() {
    let limits = [0, 500, 1_500, 300_000, u32::MAX].map(|micros| RoundTrip::limit(Some(RoundTrip(micros))).0);
    assert_eq!(limits, [3_000, 3_500, 10_500, 312_000, u32::MAX]);
    assert_eq!(RoundTrip::limit(None), RoundTrip(15_000));
}
