//! Lines for the operator, on standard error.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

pub(crate) use cba_cli::tell as log;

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
