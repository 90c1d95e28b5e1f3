//! What is kept beside a device's calibration, and when that still holds.

use cba_proto::PublicKey;
use serde::{Deserialize, Serialize};

use super::Device;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Calibrated {
    pub(crate) time: u64,
    /// The [`Device::radio_key`] at that time.
    pub(crate) radio: Option<PublicKey>,
    /// Whether a survey chose its channels.
    pub(crate) has_surveyed: bool,
}

impl Device {
    /// What names its radio: its sensor's key. A built-in radio has none, and a new invite may go to another board.
    pub(crate) fn radio_key(&self) -> Option<PublicKey> {
        self.terms.sensor_key().or(self.key)
    }
}
