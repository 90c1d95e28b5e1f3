//! How a TA shows at its registration which device it runs on, and what code it is.
//!
//! OP-TEE's attestation pseudo TA hashes its caller's code and constants, and signs that with a nonce.

use core::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{PublicKey, text::Block, wire::List};

/// The modulus of a key of 4096 bits, the longest that OP-TEE makes.
pub const MAX_MODULUS_LEN: usize = 512;
/// A measurement and the longest signature.
pub const MAX_EVIDENCE_LEN: usize = size_of::<Measurement>() + MAX_MODULUS_LEN;

/// A [`Measurement`], then the RSA-PSS signature (SHA-256, a salt of 32 bytes) of the nonce and that
/// measurement. It is empty if the TEE cannot attest.
pub type Evidence = List<u8, MAX_EVIDENCE_LEN>;

/// The SHA-256 hash of a TA's read-only memory. It is shown as 64 hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Measurement(pub [u8; 32]);

impl fmt::Display for Measurement {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
    }
}

/// The RSA public key that signs a device's evidence.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    /// Big-endian, without leading zeros.
    pub exponent: List<u8, 8>,
    /// The same.
    pub modulus: List<u8, MAX_MODULUS_LEN>,
}

impl Key {
    /// Whether it has the 2048 bits that the server wants.
    pub fn is_long_enough(&self) -> bool {
        self.modulus.len() >= 256 && self.modulus.first() != Some(&0)
    }

    /// For people to compare: the first half of the SHA-256 hash of its encoding.
    pub fn fingerprint(&self) -> [u8; 16] {
        let mut hash = Sha256::new();
        for number in [&*self.exponent, &*self.modulus] {
            // Postcard's form of a length.
            match number.len() {
                short @ ..0x80 => hash.update([short as u8]),
                long => hash.update([long as u8 | 0x80, (long >> 7) as u8]),
            }
            hash.update(number);
        }
        let hash = hash.finalize();
        core::array::from_fn(|index| hash[index])
    }
}

impl Block for Key {
    const LABEL: &'static str = "CBA ATTESTATION KEY";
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

    /// The nonce that the pseudo TA signs.
    pub fn nonce(&self) -> [u8; 32] {
        let mut hash = Sha256::new();
        for part in [&b"CBA attestation 1"[..], &self.operator.to_sec1(), &self.key.to_sec1(), &self.channel]
        {
            hash.update(part);
        }
        hash.finalize().into()
    }
}
