//! The CSI pseudo TA's interface on stock OP-TEE, served by `cba-sensor` over TLS.
//!
//! As in the pseudo TA, all state is global, so a caller may open a session for each command.
//! That takes a single instance, which holds up OP-TEE's others while it runs, so the commands that
//! `cba-ta` uses wait for the sensor only for a moment.
//! This crate is internal to CBA: only its TEE commands are stable.
#![no_std]

extern crate alloc;

mod bridge;
mod records;
mod sensor;

pub use bridge::{Bridge, Session};
