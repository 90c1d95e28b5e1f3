//! Messages, limits and the proof format of context-based authentication.
//!
//! Everything is [postcard](https://postcard.jamesmunns.com), which encodes fields and variants by
//! position: any change to a message takes a new version of its protocol, and any change to a type that is
//! stored takes a new version of that format.
//!
//! Without the `alloc` feature the crate holds only what a verifier needs.
#![no_std]

#[cfg(feature = "alloc")]
extern crate alloc;

mod key;
mod name;
mod proof;
mod release;

pub use key::{KeyId, PublicKey, Signature};
pub use name::{DeviceName, InvalidName};
pub use proof::{Assurance, Claims, InvalidAssurance, Nonce, Proof, ProofBytes, ProofError};
pub use release::Release;

#[cfg(feature = "alloc")]
pub mod attestation;
#[cfg(feature = "alloc")]
pub mod csi;
#[cfg(feature = "alloc")]
pub mod distance;
#[cfg(feature = "alloc")]
pub mod invite;
#[cfg(feature = "alloc")]
pub mod pairing;
#[cfg(feature = "alloc")]
pub mod pta;
#[cfg(feature = "alloc")]
pub mod sensor;
#[cfg(feature = "alloc")]
pub mod server;
#[cfg(feature = "alloc")]
pub mod settings;
#[cfg(feature = "alloc")]
pub mod tee;
#[cfg(feature = "alloc")]
pub mod text;
#[cfg(feature = "alloc")]
pub mod tpm;
#[cfg(feature = "alloc")]
pub mod wire;
