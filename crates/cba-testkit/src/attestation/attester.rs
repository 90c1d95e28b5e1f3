//! Signs as a TA does, with `ring`, which shares no code with the TA.

use cba_proto::{
    PublicKey,
    attestation::{Binding, Evidence, Key, Measurement},
};

use super::sign;

/// One device's attestation key.
pub struct Attester {
    pkcs8: Vec<u8>,
    /// Its public half.
    pub key: Key,
}

impl Attester {
    /// With a new key.
    pub fn generate() -> Self {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        Self { pkcs8: pair.serialize_der(), key: Key(PublicKey::from_sec1(pair.public_key_raw()).unwrap()) }
    }

    /// What a TA with this measurement sends.
    pub fn evidence(&self, binding: Binding, measurement: Measurement) -> Option<Evidence> {
        let signature = sign(&self.pkcs8, &binding.message(measurement)).unwrap();
        Some(Evidence { measurement, signature })
    }
}
