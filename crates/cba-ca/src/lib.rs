//! Client library for the CBA trusted application.
//!
//! ```no_run
//! # fn main() -> Result<(), cba_ca::Error> {
//! # let nonce_from_the_peer = [0; 16];
//! let mut tee = cba_ca::Client::optee()?;
//! let proof = tee.prove(&nonce_from_the_peer)?;
//! # Ok(()) }
//! ```

mod backend;
mod cancel;
mod cli;
mod client;
mod error;
#[cfg(feature = "optee")]
mod optee;
mod pem;
mod soft;

pub use cba_proto::{
    server::Refusal,
    tee::{Calibrating, Code, Queued, QueuedState, Stage, Status},
};
pub use cba_verifier::{Assurance, Claims, DeviceName, Nonce, Policy, Verified};
#[doc(hidden)]
pub use cli::main;
pub use client::Client;
pub use error::Error;
