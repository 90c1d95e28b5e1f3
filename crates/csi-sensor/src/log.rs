//! Lines for the operator: the log on standard error, and reports on standard output.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

pub(crate) use cba_cli::tell as log;

/// Prints a line of a report.
pub(crate) fn say(verdict: &str, what: impl Display) {
    // The exit status still tells the result.
    let _ = cba_cli::print(&format!("{verdict:<5}{what}\n"));
}

/// Logs at most one line in ten seconds, for events that others can cause at will.
#[derive(Debug, Default)]
pub(crate) struct Throttle {
    last: Option<Instant>,
}

impl Throttle {
    const INTERVAL: Duration = Duration::from_secs(10);

    pub(crate) fn log(&mut self, line: impl Display) {
        if self.last.is_none_or(|last| last.elapsed() >= Self::INTERVAL) {
            self.last = Some(Instant::now());
            log(line);
        }
    }
}
