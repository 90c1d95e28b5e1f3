//! Serves WiFi channel measurements from a radio or a capture.
//!
//! The product is the `cba-sensor` command. This library has no stable interface.

mod census;
mod cli;
mod conversation;
mod directory;
mod doctor;
mod error;
mod live;
mod log;
mod record;
mod replay;
mod rounds;
mod server;
mod source;
#[doc(hidden)]
pub mod testing;
mod tls;

#[doc(hidden)]
pub use cli::main;
