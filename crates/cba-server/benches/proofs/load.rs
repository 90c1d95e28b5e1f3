//! Many clients at once, timed.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::{kit::in_parallel, millis, round};

#[derive(Default)]
pub(crate) struct Tally {
    elapsed: Duration,
    latencies: Vec<Duration>,
}

impl Tally {
    pub(crate) fn add(&mut self, count: usize, work: impl Fn(usize) + Sync) {
        let started = Instant::now();
        self.latencies.extend(in_parallel(count, |index| {
            let started = Instant::now();
            work(index);
            started.elapsed()
        }));
        self.elapsed += started.elapsed();
        self.latencies.sort();
    }

    pub(crate) fn rate(&self) -> f64 {
        self.latencies.len() as f64 / self.elapsed.as_secs_f64()
    }

    pub(crate) fn figures(&self) -> Value {
        let percentile = |percent: usize| millis(self.latencies[self.latencies.len() * percent / 100]);
        json!({ "per_second": round(self.rate()), "p50_ms": percentile(50), "p99_ms": percentile(99) })
    }
}
