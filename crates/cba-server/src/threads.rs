//! The threads that serve devices, and the cores on which they run.

use std::{
    env, io,
    num::NonZero,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread::available_parallelism,
};

use tokio::runtime::{Builder, Runtime};

/// One network thread for each core, and as many blocking threads, on which only matching runs.
///
/// Each network thread keeps to a core of its own. They wake each other so often that Linux otherwise puts two on
/// one core while another idles.
pub(crate) fn network_runtime() -> io::Result<Runtime> {
    let count = available_parallelism().map_or(1, NonZero::get);
    let (cores, started) = (allowed_cores(), AtomicUsize::new(0));
    let mut builder = Builder::new_multi_thread();
    // With a quota of fewer cores, or the operator's own count of threads, no core is ours to choose.
    if cores.len() == count && env::var_os("TOKIO_WORKER_THREADS").is_none() {
        // The network threads start first.
        builder.on_thread_start(move || match cores.get(started.fetch_add(1, Relaxed)) {
            Some(&own) => keep_to(&[own]),
            None => use_any_core(),
        });
    }
    builder.max_blocking_threads(count).enable_all().build()
}

/// For a thread that a network thread may have started, and whose one core it has then inherited.
pub(crate) fn use_any_core() {
    keep_to(&allowed_cores());
}

/// Those of the main thread, as they are now.
#[cfg(target_os = "linux")]
fn allowed_cores() -> Vec<usize> {
    use rustix::thread::{CpuSet, sched_getaffinity};
    let allowed = sched_getaffinity(Some(rustix::process::getpid())).unwrap_or_default();
    (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect()
}

#[cfg(target_os = "linux")]
fn keep_to(cores: &[usize]) {
    let mut set = rustix::thread::CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    // Where this is forbidden, the server is only a little slower.
    let _ = rustix::thread::sched_setaffinity(None, &set);
}

#[cfg(not(target_os = "linux"))]
fn allowed_cores() -> Vec<usize> {
    Vec::new()
}

#[cfg(not(target_os = "linux"))]
fn keep_to(_: &[usize]) {}
