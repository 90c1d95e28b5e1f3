//! What a device must show in order to register, and what it has shown.

use cba_proto::{
    PublicKey,
    attestation::{Binding, Key, Measurement},
    server::Refusal,
};
use ring::signature::{RSA_PSS_2048_8192_SHA256, RsaPublicKeyComponents};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Device;

/// The most measurements that are allowed for one device at a time.
pub(crate) const MAX_MEASUREMENTS: usize = 8;

/// Stored apart from the [`Device`], since no proof needs it. The device's lock covers it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Attestation {
    /// It holds for every invite, until the operator lifts it.
    pub(crate) demand: Option<Demand>,
    /// What the latest registration showed.
    pub(crate) shown: Option<Attested>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Demand {
    pub(crate) key: Key,
    /// With none, nothing can register.
    pub(crate) measurements: Vec<Measurement>,
}

/// Evidence that was accepted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Attested {
    pub(crate) time: u64,
    /// The TA's key that it was bound to.
    identity: PublicKey,
    /// Of the key that signed it.
    pub(crate) fingerprint: [u8; 16],
    pub(crate) measurement: Measurement,
}

impl Attestation {
    /// The evidence for the device's present key. A replica of schema 2 that still runs replaces keys
    /// and leaves this record as it is.
    pub(crate) fn of_identity(&self, device: &Device) -> Option<&Attested> {
        self.shown.as_ref().filter(|shown| Some(shown.identity) == device.key)
    }
}

impl Demand {
    /// The signature comes first, so that a refusal names only a measurement that the device has made.
    pub(crate) fn check(&self, evidence: &[u8], binding: &Binding, now: u64) -> Result<Attested, Refusal> {
        if evidence.is_empty() {
            return Err(Refusal::AttestationMissing);
        }
        let (digest, signature) = evidence.split_first_chunk().ok_or(Refusal::AttestationInvalid)?;
        RsaPublicKeyComponents { n: &*self.key.modulus, e: &*self.key.exponent }
            .verify(&RSA_PSS_2048_8192_SHA256, &[binding.nonce(), *digest].concat(), signature)
            .map_err(|_| Refusal::AttestationInvalid)?;
        let measurement = Measurement(*digest);
        if !self.measurements.contains(&measurement) {
            return Err(Refusal::MeasurementNotAllowed(measurement));
        }
        Ok(Attested { time: now, identity: binding.key, fingerprint: self.key.fingerprint(), measurement })
    }

    pub(crate) fn fingerprint(&self) -> String {
        hex::encode(self.key.fingerprint())
    }

    pub(crate) fn listed_measurements(&self) -> Vec<String> {
        self.measurements.iter().map(ToString::to_string).collect()
    }

    pub(crate) fn to_json(&self) -> Value {
        json!({ "key": self.fingerprint(), "measurements": self.listed_measurements() })
    }
}

impl Attested {
    pub(crate) fn to_json(self) -> Value {
        json!({ "key": hex::encode(self.fingerprint), "measurement": self.measurement.to_string() })
    }
}
