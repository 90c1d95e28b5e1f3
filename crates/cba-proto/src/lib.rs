//! Messages, limits and the proof format of context-based authentication.
//!
//! Everything is [postcard](https://postcard.jamesmunns.com), which encodes fields and variants by
//! position: a released type never changes its fields, and an enum gains variants only at its end.
//!
//! Without the `alloc` feature the crate holds only what a verifier needs.
#![no_std]

#[cfg(feature = "alloc")]
extern crate alloc;

mod key;
mod name;
mod proof;

pub use key::{KeyId, PublicKey, Signature};
pub use name::{DeviceName, InvalidName};
pub use proof::{Assurance, Claims, InvalidAssurance, Nonce, Proof, ProofBytes, ProofError};

#[cfg(feature = "alloc")]
pub mod attestation;
#[cfg(feature = "alloc")]
pub mod csi;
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
pub mod wire;
