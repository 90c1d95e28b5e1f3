//! The proof: a version, the claims, a signature and an end mark.

use core::{fmt, ops::Deref, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{DeviceName, KeyId, Signature};

const VERSION: u8 = 1;
/// Some callers find a proof's length by stripping zeros, so it must not end in one.
const END_MARK: u8 = 0xcb;
const SIGNING_LABEL: [u8; 10] = *b"CBA proof\0";

/// The challenge that a peer chooses.
pub type Nonce = [u8; 16];

/// How well a device protects its key and its measurements, on the operator's word. Higher is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Assurance {
    /// No TEE.
    Software,
    /// A TEE, with a sensor that the normal world can reach.
    Tee,
    /// A TEE, and a sensor outside the normal world's reach.
    Isolated,
    /// No TEE, but a key that cannot leave its TPM. It ranks between `Software` and `Tee`.
    Tpm,
}

impl Ord for Assurance {
    fn cmp(&self, other: &Self) -> core::cmp::Ordering {
        let rank = |assurance: &Self| match assurance {
            Self::Software => 0,
            Self::Tpm => 1,
            Self::Tee => 2,
            Self::Isolated => 3,
        };
        rank(self).cmp(&rank(other))
    }
}

impl PartialOrd for Assurance {
    fn partial_cmp(&self, other: &Self) -> Option<core::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Assurance {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Software => "software",
            Self::Tpm => "tpm",
            Self::Tee => "tee",
            Self::Isolated => "isolated",
        })
    }
}

/// Text that names no assurance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("assurance is one of software, tpm, tee and isolated")]
pub struct InvalidAssurance;

impl FromStr for Assurance {
    type Err = InvalidAssurance;

    fn from_str(text: &str) -> Result<Self, InvalidAssurance> {
        match text {
            "software" => Ok(Self::Software),
            "tpm" => Ok(Self::Tpm),
            "tee" => Ok(Self::Tee),
            "isolated" => Ok(Self::Isolated),
            _ => Err(InvalidAssurance),
        }
    }
}

/// What the server states.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claims {
    /// The key that signed.
    pub key: KeyId,
    /// The device that was in its place.
    pub device: DeviceName,
    /// When the server decided, in Unix seconds.
    pub time: u64,
    /// The device's assurance.
    pub assurance: Assurance,
    /// The measurement waited in the device's queue, so it may be much older than `time`.
    pub deferred: bool,
}

impl Claims {
    /// The bytes that the signature covers: a label, the version, the claims and the nonce.
    pub fn signed_message(&self, nonce: &Nonce) -> ProofBytes {
        ProofBytes::of(&(SIGNING_LABEL, VERSION, self, nonce))
    }
}

/// A proof as it was received. Only `cba-verifier` tells whether it is true.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Proof {
    /// What it states.
    pub claims: Claims,
    /// Over [`Claims::signed_message`], with s in the lower half of its range.
    pub signature: Signature,
}

/// Bytes that are no proof.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProofError {
    /// Cut, changed, or never a proof.
    #[error("this is not a proof; check that it was copied whole")]
    Malformed,
    /// From a later release, or not a proof.
    #[error(
        "the proof has format version {0}, and this release reads version {VERSION}; upgrade the verifier"
    )]
    Version(u8),
}

impl Proof {
    /// The longest proof, without padding.
    pub const MAX_LEN: usize = 127;
    /// The longest proof with its zero padding.
    pub const MAX_PADDED_LEN: usize = 512;

    /// The proof's one encoding.
    pub fn encode(&self) -> ProofBytes {
        ProofBytes::of(&(VERSION, &self.claims, &self.signature, END_MARK))
    }

    /// Reads a proof, which zeros may follow. Every other encoding of it is refused.
    pub fn decode(padded: &[u8]) -> Result<Self, ProofError> {
        let len = padded.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        let bytes = &padded[..len];
        match *bytes {
            _ if padded.len() > Self::MAX_PADDED_LEN => Err(ProofError::Malformed),
            [version, .., END_MARK] if version > VERSION => Err(ProofError::Version(version)),
            [VERSION, ref body @ ..] => postcard::from_bytes(body)
                .map(|(claims, signature)| Self { claims, signature })
                .ok()
                // Postcard itself accepts over-long integers and trailing bytes.
                .filter(|proof| *proof.encode() == *bytes)
                .ok_or(ProofError::Malformed),
            _ => Err(ProofError::Malformed),
        }
    }
}

/// Up to [`Proof::MAX_LEN`] bytes, held without an allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProofBytes {
    bytes: [u8; Proof::MAX_LEN],
    len: usize,
}

impl ProofBytes {
    fn of(value: &impl Serialize) -> Self {
        let mut bytes = [0; Proof::MAX_LEN];
        // The longest name and the latest time take 123 bytes, so this always fits.
        let len = postcard::to_slice(value, &mut bytes).map_or(0, |used| used.len());
        Self { bytes, len }
    }
}

impl Deref for ProofBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
