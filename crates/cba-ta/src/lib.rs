//! The CBA trusted application.
//!
//! Each session has an instance of its own, and those that change anything take turns. An instance keeps
//! nothing in memory that it must not lose: each command reads the stored state, and saves it before it
//! reports a change.
//! This crate is internal to CBA: only its TEE commands are stable.
#![no_std]

extern crate alloc;

mod attempt;
mod attestation;
mod calibrate;
mod certificate;
mod commands;
mod contact;
mod csi_session;
mod deferred;
mod device;
mod enrol;
mod failure;
mod forget;
mod heartbeat;
mod last_failure;
mod measurement;
mod prove;
mod provision;
mod queue;
mod schedule;
mod sealing;
mod state;
mod status;
mod store;
mod submission;
mod thinning;
mod timing;
mod turn;

pub use commands::{Session, Ta};
