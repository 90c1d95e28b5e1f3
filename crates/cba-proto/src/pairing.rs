//! What ties a device to its sensor.

use alloc::string::ToString;
use core::{fmt, str::FromStr};

use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{
    DeviceName, KeyId, PublicKey,
    text::Block,
    wire::{Address, Secret},
};

/// Where a sensor listens, and the TLS key to pin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sensor {
    /// Its address as the device reaches it.
    pub address: Address,
    /// The key in its self-signed certificate.
    pub key: PublicKey,
}

/// What `cba-sensor init` prints, for the operator to give to the server.
///
/// A device's TA gets one too, over TLS, in which the secret is its own [credential](Holder::credential).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pairing {
    /// The public part.
    pub sensor: Sensor,
    /// The sensor's, or a credential.
    pub secret: Secret,
}

impl Block for Pairing {
    const LABEL: &'static str = "CBA SENSOR PAIRING";
}

/// Whom a credential is for. A device that gets a new key is a new holder. It is shown as
/// `door-1/1a2b3c4d8c28`, whose last four digits check the rest: a sensor cannot tell a slip from a holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    device: DeviceName,
    key: KeyId,
}

impl Holder {
    /// The device that has this key.
    pub fn new(device: DeviceName, key: &PublicKey) -> Self {
        Self { device, key: key.id() }
    }

    /// What it shows to the sensor whose secret has this [digest](Secret::digest). No other follows from it.
    pub fn credential(&self, digest: &[u8; 32]) -> Secret {
        let mut key = [0; 64];
        key[..32].copy_from_slice(digest);
        let mac = Hmac::<Sha256>::new(&key.into()).chain_update(b"CBA credential 1").chain_update(self.key.0);
        Secret::new(mac.chain_update(self.device.as_str()).finalize().into_bytes().into())
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let check = Sha256::new().chain_update(self.key.0).chain_update(self.device.as_str()).finalize();
        write!(out, "{}/{}{:02x}{:02x}", self.device, self.key, check[0], check[1])
    }
}

/// Text that names no [`Holder`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "this names no credential, or has a slip in it; copy it from `cba-server revoke` or `show`, as in door-1/1a2b3c4d8c28"
)]
pub struct InvalidHolder;

impl FromStr for Holder {
    type Err = InvalidHolder;

    fn from_str(text: &str) -> Result<Self, InvalidHolder> {
        let (device, digits) = text.trim().split_once('/').ok_or(InvalidHolder)?;
        let key = digits.get(..8).and_then(|key| u32::from_str_radix(key, 16).ok()).ok_or(InvalidHolder)?;
        let holder =
            Self { device: device.parse().map_err(|_| InvalidHolder)?, key: KeyId(key.to_be_bytes()) };
        holder.to_string().eq_ignore_ascii_case(text.trim()).then_some(holder).ok_or(InvalidHolder)
    }
}
