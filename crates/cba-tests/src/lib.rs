//! A fleet on loopback for tests of the whole system: the real server, sensor and trusted
//! applications, on a software TEE that can be made to misbehave.

mod device;
mod fleet;
mod program;
mod rig;

use std::sync::atomic::{AtomicU64, Ordering};

use csi_capture::sim::Simulation;
pub use device::{Device, Failed, Session};
pub use fleet::{Fleet, own_address};
pub use program::{Outcome, PROGRAM_VARIABLE, Running, run, run_into, run_unheard};
pub use rig::{Fault, Flow, Rig, Tamper};

/// A simulated recording of a place that no other call has given.
pub fn recording(place: u32) -> Simulation {
    static SEED: AtomicU64 = AtomicU64::new(1);
    Simulation::default().place(place).seed(SEED.fetch_add(1, Ordering::Relaxed))
}
