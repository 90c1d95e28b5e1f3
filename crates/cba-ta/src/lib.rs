//! The CBA trusted application.
//!
//! It runs one command at a time and keeps nothing in memory that it must not lose: each command
//! reads the stored state, and saves it before it reports a change.
//! This crate is internal to CBA: only its TEE commands are stable.
#![no_std]

extern crate alloc;

mod certificate;
mod commands;
mod contact;
mod device;
mod enrol;
mod failure;
mod heartbeat;
mod measurement;
mod prove;
mod provision;
mod queue;
mod recorder;
mod state;
mod status;

pub use commands::{Session, Ta};
