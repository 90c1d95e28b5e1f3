//! The fleet's keys.
//!
//! The operator key and the sealing key are files. All others rotate, and lie sealed in the
//! database, so that a rotation reaches every replica.

mod authority;
mod credential;
mod fleet;
mod keyring;
mod private;
mod share;

pub(crate) use authority::{CertificateStatus, Presented, requested_key};
pub(crate) use credential::credential;
pub(crate) use fleet::{Fleet, Kind};
pub(crate) use keyring::Keyring;
pub(crate) use private::{OperatorKey, Sealer, file_text, random};
pub(crate) use share::curve_point;

/// Tells a token of the API from the page's, and lets a scanner find one that has leaked.
pub(crate) const TOKEN_PREFIX: &str = "cba_";

/// The first `N` bytes, at most 32, of a SHA-256 hash.
pub(crate) fn hash<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let hash = ring::digest::digest(&ring::digest::SHA256, bytes);
    std::array::from_fn(|index| hash.as_ref()[index])
}

#[allow(deprecated, reason = "it lacks post-quantum key exchange, which the TA does not offer either")]
pub(crate) fn tls_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("sealing.key does not open this fleet's keys; copy it from a server of the same fleet")]
    WrongSealingKey,
    #[error("the operator key belongs to another fleet; name the right one with --operator-key")]
    WrongOperatorKey,
    #[error(
        "this operator key has been handed over; name the one that replaced it with --operator-key, or repeat \
         a `cba-server hand-over` that was cut off"
    )]
    FormerOperatorKey,
    #[error("devices never go back to a former operator key; give --new-key a file that does not exist yet")]
    ReusedOperatorKey,
    #[error("this fleet has had the 16 hand-overs that devices can follow; keep the present operator key")]
    TooManyHandOvers,
    #[error("8 {0} keys are valid already; run `cba-server retire {0}` first")]
    TooMany(Kind),
    #[error("the fleet has no place CA yet; `cba-server keys --place-ca` makes one")]
    NoPlaceCa,
    #[error("a key is damaged; restore it from a backup")]
    Damaged,
    #[error("the system gives no random numbers")]
    NoRandom,
    #[error("cannot make a certificate: {0}")]
    Certificate(String),
    #[error("{0}; report this as a bug")]
    Unencodable(#[from] cba_proto::wire::WireError),
}

impl From<rcgen::Error> for KeyError {
    fn from(error: rcgen::Error) -> Self {
        Self::Certificate(error.to_string())
    }
}
