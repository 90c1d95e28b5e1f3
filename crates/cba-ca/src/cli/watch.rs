//! `cba watch`: heartbeats on a schedule.

use std::{
    io::{self, Write},
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{Client, Code, cancel::Cancellation};
use cba_cli::{EXIT_BAD_INPUT, EXIT_TRY_LATER};
use cba_proto::tee::Beat;

use super::{
    args::{Tee, Watch},
    error::Error,
    report,
    signals::Watchdog,
};

/// Between two rounds. A caller that waits for its turn looks several times as often.
const TURN_FOR_OTHERS: Duration = Duration::from_millis(200);
/// Far longer than the time-outs of any one call add up to.
const CALL_PATIENCE: Duration = Duration::from_mins(5);
/// The part by which a period varies either way, so that a fleet does not beat in step.
const JITTER: f64 = 0.2;

/// Runs the heartbeats, and gives the exit status.
pub(super) fn run(watch: &Watch, tee: &Tee, stop: &Arc<Cancellation>) -> Result<u8, Error> {
    let (mut status, mut done) = (EXIT_TRY_LATER, 0_u64);
    loop {
        let started = Instant::now();
        let outcome = match heartbeat(tee, stop)? {
            Err(_) if stop.comes_within(Duration::ZERO) => return Ok(0),
            Ok(Beat::Unfinished) => return Ok(0),
            Ok(Beat::GaveWay) => "gave way to another command".into(),
            Ok(Beat::Accepted) => {
                status = 0;
                "accepted".into()
            }
            Err(error) => {
                let word = if error.code() == Some(Code::EXTERNAL_CANCEL) { "refused" } else { "failed" };
                let error = Error::from(error);
                status = error.exit_status();
                // Waiting mends an outage or a refusal, but not a device that is set up wrongly.
                if status == EXIT_BAD_INPUT {
                    return Err(error);
                }
                format!("{word}: {error}")
            }
        };
        // A reader that has gone is an error too, or a pipeline would never end.
        io::stdout().write_all(report::heartbeat(&outcome).as_bytes())?;
        done += 1;
        if watch.count.is_some_and(|count| done == u64::from(count.get())) {
            return Ok(status);
        }
        if stop.comes_within(jittered(watch.every, fastrand::f64()).saturating_sub(started.elapsed())) {
            return Ok(0);
        }
    }
}

/// It stays unfinished only if the watch must stop.
fn heartbeat(tee: &Tee, stop: &Arc<Cancellation>) -> Result<Result<Beat, crate::Error>, Error> {
    let mut _watchdog = Watchdog::start(CALL_PATIENCE)?;
    let mut client = match Client::open(tee.soft_dir(), stop.clone()) {
        // tee-supplicant is away, or other sessions have the secure memory.
        Err(error) if matches!(error.code(), Some(Code::COMMUNICATION | Code::OUT_OF_MEMORY)) => {
            return Ok(Err(error));
        }
        opened => opened?,
    };
    loop {
        _watchdog = Watchdog::start(CALL_PATIENCE)?;
        let beat = client.beat();
        if beat != Ok(Beat::Unfinished) || stop.comes_within(TURN_FOR_OTHERS) {
            return Ok(beat);
        }
    }
}

/// `chance` is from 0 to 1.
fn jittered(period: Duration, chance: f64) -> Duration {
    period.mul_f64(1.0 + JITTER * (2.0 * chance - 1.0))
}

#[test]
fn a_period_varies_by_a_fifth_either_way() {
    let seconds =
        [0.0, 0.5, 1.0].map(|chance| jittered(Duration::from_mins(5), chance).as_secs_f64().round());
    assert_eq!(seconds, [240.0, 300.0, 360.0]);
}
