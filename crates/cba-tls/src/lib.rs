//! TLS 1.3 client for trusted applications: rustls, one cipher suite, and pinned keys.
//!
//! This crate is internal to CBA: its interface may change in any release.
#![no_std]

extern crate alloc;

pub mod certificate;
mod connection;
mod error;
mod exporter;
mod identity;
mod provider;
mod trust;

pub use connection::Connection;
pub use error::TlsError;
pub use identity::{Identity, sign_der};
pub use trust::Trust;
