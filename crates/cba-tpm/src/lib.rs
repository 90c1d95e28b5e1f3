//! Runs the trusted application in Linux, with its keys in a TPM 2.0.
//!
//! This crate is internal to CBA: its interface may change in any release.

mod commands;
mod link;
mod platform;

pub use commands::Tpm;
pub use link::TpmError;
pub use platform::{TpmPlatform, is_tpms_folder};
