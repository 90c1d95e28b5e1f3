//! How a TA shows at its registration which device it runs on, and what code it is.
//!
//! It signs with a key that OP-TEE derives from the hardware unique key, for no other TA and never for Linux.

use core::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{
    PublicKey, Signature,
    text::Block,
    wire::{self, List, WireError},
};

/// What the TA has OP-TEE derive its private key from, beside the hardware's key and its own UUID.
pub const KEY_LABEL: &[u8] = b"CBA attestation key 1";
/// That of the key on an OP-TEE without a hardware unique key, which takes zeros for one.
const WITHOUT_HARDWARE_KEY: u128 = 0x56c4_a746_8c1b_cb38_2a79_c14f_4abc_2b12;

/// A TA's word, under its [`Key`], on its own code and on a [`Binding`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evidence {
    /// Of the TA.
    pub measurement: Measurement,
    /// Of [`Binding::message`].
    pub signature: Signature,
}

/// The SHA-256 hash of a TA's code and constants in memory. It is shown as 64 hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Measurement(pub [u8; 32]);

impl Measurement {
    /// That of this memory.
    pub fn of(code: &[u8]) -> Self {
        Self(Sha256::digest(code).into())
    }
}

impl fmt::Display for Measurement {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
    }
}

/// The public key of a device's evidence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key(pub PublicKey);

impl Key {
    /// For people to compare: the first half of the SHA-256 hash of its encoding.
    pub fn fingerprint(&self) -> [u8; 16] {
        fingerprint(&self.0.to_sec1()[1..])
    }

    /// Whether anyone can compute its private half.
    pub fn is_public_knowledge(&self) -> bool {
        self.fingerprint() == WITHOUT_HARDWARE_KEY.to_be_bytes()
    }
}

impl Block for Key {
    const LABEL: &'static str = "CBA ATTESTATION KEY";
}

/// The RSA key of OP-TEE's own attestation, as release 0.2 stored it. Nothing rests on one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FormerKey {
    exponent: List<u8, 8>,
    modulus: List<u8, 512>,
}

impl FormerKey {
    /// As [`Key::fingerprint`].
    pub fn fingerprint(&self) -> Result<[u8; 16], WireError> {
        wire::encode(self).map(|bytes| fingerprint(&bytes))
    }
}

impl Block for FormerKey {
    const LABEL: &'static str = Key::LABEL;
}

fn fingerprint(encoding: &[u8]) -> [u8; 16] {
    let hash = Sha256::digest(encoding);
    core::array::from_fn(|index| hash[index])
}

/// What evidence holds for. The TA and the server each fill this in from what they know themselves.
#[derive(Clone, Copy, Debug)]
pub struct Binding {
    /// The operator key that the TA obeys. Any other operator could later give it another sensor.
    pub operator: PublicKey,
    /// The key that the TA has made, and asks a certificate for.
    pub key: PublicKey,
    /// The connection's `tls-exporter` value (RFC 9266).
    pub channel: [u8; 32],
}

impl Binding {
    /// The label under which TLS exports [`Self::channel`], with an empty context.
    pub const EXPORTER_LABEL: &[u8] = b"EXPORTER-Channel-Binding";

    /// What a TA with this measurement signs.
    pub fn message(&self, Measurement(measurement): Measurement) -> alloc::vec::Vec<u8> {
        let (operator, key) = (self.operator.to_sec1(), self.key.to_sec1());
        [&b"CBA attestation 2"[..], &operator, &key, &self.channel, &measurement].concat()
    }
}
