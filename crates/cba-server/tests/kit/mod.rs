//! Drives the `cba-server` binary as an operator and as devices, for the tests and the benchmark.

mod client;
mod device;
mod fleet;
mod parallel;
mod postgres;
mod receiver;

pub(crate) use client::{Client, Identity, tls_provider};
pub(crate) use device::{
    Device, Radio, crowded, csr, enrolment_rounds, fresh, new_key, radio, record_round, recording, rounds,
    walk,
};
pub(crate) use fleet::{Fleet, Server};
pub(crate) use parallel::{CLIENTS, in_parallel};
pub(crate) use postgres::Cluster;
pub(crate) use receiver::Receiver;

/// Waits for something that a loaded machine may be slow to do.
#[track_caller]
pub(crate) fn eventually<T>(mut probe: impl FnMut() -> Option<T>) -> T {
    use std::time::{Duration, Instant};
    let (deadline, mut pause) = (Instant::now() + Duration::from_mins(2), Duration::from_millis(2));
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(pause);
        pause = (pause * 3 / 2).min(Duration::from_millis(100));
    }
}
