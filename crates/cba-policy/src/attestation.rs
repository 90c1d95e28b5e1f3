//! What a device must show in order to register, and what it has shown.

use cba_proto::attestation::{Key, Measurement};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{Denied, Step};

/// The most measurements that are allowed for one device at a time.
pub const MAX_MEASUREMENTS: usize = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Demand {
    /// There is none if release 0.2 named it, and then nothing can register.
    pub key: Option<Key>,
    pub fingerprint: [u8; 16],
    /// With none, nothing can register.
    pub measurements: Vec<Measurement>,
}

/// Evidence whose signature was good.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attested {
    pub time: u64,
    /// Of the key that signed it.
    pub fingerprint: [u8; 16],
    pub measurement: Measurement,
    /// Whether nothing but the TA could have signed it.
    pub is_conclusive: bool,
}

impl Demand {
    pub fn new(key: Key, measurements: Vec<Measurement>) -> Self {
        Self { key: Some(key), fingerprint: key.fingerprint(), measurements }
    }

    pub fn fingerprint(&self) -> String {
        hex::encode(self.fingerprint)
    }

    pub fn listed_measurements(&self) -> Vec<String> {
        self.measurements.iter().map(ToString::to_string).collect()
    }

    pub(crate) fn to_json(&self) -> Value {
        json!({ "key": self.fingerprint(), "measurements": self.listed_measurements() })
    }
}

impl Step<'_> {
    /// Allows a measurement or withdraws it, and says whether that is a change.
    pub fn measurement(&mut self, measurement: Measurement, is_allowed: bool) -> Result<bool, Denied> {
        let name = self.device.name;
        let measurements = &mut self.device.demand.as_mut().ok_or(Denied::NotAttested(name))?.measurements;
        match (measurements.contains(&measurement), is_allowed) {
            (false, true) if measurements.len() >= MAX_MEASUREMENTS => {
                return Err(Denied::TooManyMeasurements(name));
            }
            (false, true) => measurements.push(measurement),
            (true, false) => measurements.retain(|one| *one != measurement),
            _ => return Ok(false),
        }
        self.audit(
            "measurement",
            json!({ if is_allowed { "allowed" } else { "withdrawn" }: measurement.to_string() }),
        );
        Ok(true)
    }
}
