//! Which cores the server's threads may use.

use std::{
    ffi::OsStr,
    fs,
    os::unix::ffi::OsStrExt,
    thread::available_parallelism,
    time::{Duration, Instant},
};

use rustix::{
    process::Pid,
    thread::{CpuSet, sched_getaffinity},
};

use crate::kit::{Device, Fleet, Server, eventually};

on_both_stores!(only_the_network_threads_keep_to_a_core_each);

/// The cores of each thread that may not use all of ours.
fn confined(server: &Server) -> Vec<CpuSet> {
    let threads = fs::read_dir(format!("/proc/{}/task", server.child.id())).unwrap();
    let ids =
        threads.map(|thread| Pid::from_raw(thread.unwrap().file_name().to_str().unwrap().parse().unwrap()));
    let ours = sched_getaffinity(None).unwrap();
    ids.filter_map(|id| sched_getaffinity(id).ok()).filter(|&cores| cores != ours).collect()
}

fn only_the_network_threads_keep_to_a_core_each(fleet: &Fleet) {
    let cores = available_parallelism().unwrap().get();
    let has_quota = sched_getaffinity(None).unwrap().count() as usize != cores;
    let count = if cores == 1 || has_quota { 0 } else { cores };
    let server = fleet.serve();
    // This starts threads for matching and for the database.
    Device::enrolled(fleet, &server, "door");
    // A new thread has its parent's core for a moment, and an idle one ends after 10 s.
    let deadline = Instant::now() + Duration::from_secs(5);
    let each = eventually(|| {
        Some(confined(&server)).filter(|each| each.len() == count || Instant::now() > deadline)
    });
    assert_eq!(each.len(), count, "{each:?}");
    assert!((0..count).all(|at| each[at].count() == 1 && !each[..at].contains(&each[at])), "{each:?}");

    let mut command = fleet.command("serve");
    command.env("TOKIO_WORKER_THREADS", "2");
    let server = fleet.serve_with(command);
    Device::enrolled(fleet, &server, "gate");
    assert_eq!(confined(&server), []);
}

#[test]
fn a_wrong_count_of_threads_is_bad_input_and_an_empty_one_is_none() {
    let fleet = Fleet::new(None);
    let serving_with = |count: &[u8]| {
        let mut command = fleet.command("serve");
        command.env("TOKIO_WORKER_THREADS", OsStr::from_bytes(count));
        command
    };
    for count in [&b"0"[..], b"-1", b"two", b"1.5", b"1025", b"99999999999999999999", b"\xff"] {
        let output = serving_with(count).output().unwrap();
        let told = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{told}");
        assert!(told.contains("TOKIO_WORKER_THREADS") && told.contains("from 1 to 1024"), "{told}");
    }
    for (count, device) in [("", "door"), ("1", "gate")] {
        Device::enrolled(&fleet, &fleet.serve_with(serving_with(count.as_bytes())), device);
    }
}
