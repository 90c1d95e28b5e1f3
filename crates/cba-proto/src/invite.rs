//! What the operator signs: invites, key sets and hand-overs.
//!
//! The operator key is a fleet's root of trust. It signs only these things, so a server needs
//! it to invite and to rotate, but not to serve.

use alloc::vec::Vec;

use p256::ecdsa::{self, signature::Verifier};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{
    DeviceName, PublicKey, Signature,
    pairing::Sensor,
    text::Block,
    wire::{self, Address, List, Secret, WireError},
};

/// The most addresses that a device tries.
pub const MAX_SERVERS: usize = 8;
/// The most keys of one kind that are valid at a time.
pub const MAX_KEYS: usize = 8;

/// A fleet's addresses, in the order to try them.
pub type Servers = List<Address, MAX_SERVERS>;

/// The server keys that are valid now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeySet {
    /// Grows with every change. A TA never goes back to a lower one.
    pub serial: u32,
    /// Keys that the server's TLS certificate may hold.
    pub tls: List<PublicKey, MAX_KEYS>,
    /// Keys that may sign proofs.
    pub signing: List<PublicKey, MAX_KEYS>,
}

/// Lets one device join the fleet, once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Invite {
    /// The name that the server will give the device.
    pub device: DeviceName,
    /// What the TA redeems for a certificate.
    pub token: Secret,
    /// When the server stops honouring it, in Unix seconds.
    pub expires: u64,
    /// Where to redeem it.
    pub servers: Servers,
    /// The keys to pin.
    pub keys: KeySet,
    /// The device's sensor. CROSSCON's pseudo TA needs none.
    pub sensor: Option<Sensor>,
}

/// An operator key's word that another takes its place.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HandOver {
    /// The new operator key.
    pub to: PublicKey,
}

/// All of a fleet's hand-overs, oldest first.
pub type HandOvers = List<Signed<HandOver>, 16>;

/// A value that the operator key may sign.
pub trait Signable: Serialize {
    /// Keeps a signature over one kind of value from passing for another.
    const DOMAIN: &'static str;
}

impl Signable for KeySet {
    const DOMAIN: &'static str = "CBA key set 1";
}

impl Signable for HandOver {
    const DOMAIN: &'static str = "CBA hand-over 1";
}

impl Signable for Invite {
    const DOMAIN: &'static str = "CBA invite 1";
}

/// A value, the operator key that vouches for it, and that key's signature.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Signed<T> {
    operator: PublicKey,
    value: T,
    signature: Signature,
}

/// A signature that does not fit its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the operator's signature does not match the content")]
pub struct Forged;

impl<T: Signable> Signed<T> {
    /// Signs `value`. `sign` gets the message, and signs its SHA-256 hash with the key `operator`.
    pub fn new<E: From<WireError>>(
        operator: PublicKey,
        value: T,
        sign: impl FnOnce(&[u8]) -> Result<Signature, E>,
    ) -> Result<Self, E> {
        let signature = sign(&message(&operator, &value)?)?;
        Ok(Self { operator, value, signature })
    }

    /// Checks the signature, and gives the key that made it and the value. Whether that key is
    /// the right operator's is for the caller to check.
    pub fn open(self) -> Result<(PublicKey, T), Forged> {
        let key = ecdsa::VerifyingKey::from_sec1_bytes(&self.operator.to_sec1()).map_err(|_| Forged)?;
        let signature = ecdsa::Signature::from_slice(&self.signature.to_bytes()).map_err(|_| Forged)?;
        let message = message(&self.operator, &self.value).map_err(|_| Forged)?;
        key.verify(&message, &signature).map_err(|_| Forged)?;
        Ok((self.operator, self.value))
    }
}

fn message<T: Signable>(operator: &PublicKey, value: &T) -> Result<Zeroizing<Vec<u8>>, WireError> {
    wire::encode(&(T::DOMAIN, operator, value)).map(Zeroizing::new)
}

/// It follows the invite or the key set, once a fleet has had a hand-over.
impl Block for HandOvers {
    const LABEL: &'static str = "CBA HAND-OVER";
}

impl Block for Signed<Invite> {
    const LABEL: &'static str = "CBA INVITE";
}

/// `cba-server keys` prints the signing keys as `PUBLIC KEY` blocks, then this block for TAs.
impl Block for Signed<KeySet> {
    const LABEL: &'static str = "CBA KEY SET";
}
