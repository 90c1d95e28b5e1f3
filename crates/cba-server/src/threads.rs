//! The threads that serve devices, and the cores on which they run.

use std::{
    env,
    ffi::OsString,
    io,
    num::NonZero,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread::available_parallelism,
};

use tokio::runtime::{Builder, Runtime};

const COUNT_VARIABLE: &str = "TOKIO_WORKER_THREADS";
const MAX_COUNT: usize = 1024;

#[derive(Debug, thiserror::Error)]
#[error("{COUNT_VARIABLE} is {0:?}; set it to a number of threads from 1 to {MAX_COUNT}, or unset it")]
pub(crate) struct BadCount(OsString);

/// How many network threads the operator asks for. Left to itself, tokio panics at a wrong value.
pub(crate) fn chosen_count() -> Result<Option<usize>, BadCount> {
    let Some(value) = env::var_os(COUNT_VARIABLE).filter(|value| !value.is_empty()) else { return Ok(None) };
    let count = value.to_str().and_then(|text| text.parse().ok());
    count.filter(|count| (1..=MAX_COUNT).contains(count)).map(Some).ok_or(BadCount(value))
}

/// One network thread for each core, unless a count is `chosen`, and a blocking thread for each core, on which only
/// matching runs.
///
/// Each network thread keeps to a core of its own. They wake each other so often that Linux otherwise puts two on
/// one core while another idles.
pub(crate) fn network_runtime(chosen: Option<usize>) -> io::Result<Runtime> {
    let count = available_parallelism().map_or(1, NonZero::get);
    let (cores, started) = (allowed_cores(), AtomicUsize::new(0));
    let mut builder = Builder::new_multi_thread();
    // With a quota of fewer cores, or the operator's own count of threads, no core is ours to choose.
    if cores.len() == count && chosen.is_none() {
        // The network threads start first.
        builder.on_thread_start(move || match cores.get(started.fetch_add(1, Relaxed)) {
            Some(&own) => keep_to(&[own]),
            None => use_any_core(),
        });
    }
    builder.worker_threads(chosen.unwrap_or(count)).max_blocking_threads(count).enable_all().build()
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
