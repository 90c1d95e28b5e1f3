//! `cba watch`: heartbeats on a schedule.

use std::{
    io,
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use crate::{Client, Code};
use cba_cli::{EXIT_BAD_INPUT, EXIT_TRY_LATER, print};
use cba_proto::tee::Beat;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    iterator::Signals,
};

use super::{args::Watch, error::Error, report};

/// Between two rounds. Neither TEE serves its callers in order, so one that waits needs this to get in.
const TURN_FOR_OTHERS: Duration = Duration::from_millis(50);
/// The part by which a period varies either way, so that a fleet does not beat in step.
const JITTER: f64 = 0.2;

/// Runs the heartbeats, and gives the exit status.
pub(super) fn run(watch: &Watch, open: impl Fn() -> Result<Client, crate::Error>) -> Result<u8, Error> {
    let stop = Stop::on_signal().map_err(Error::Signals)?;
    let (mut status, mut done) = (EXIT_TRY_LATER, 0_u64);
    loop {
        let started = Instant::now();
        let outcome = match heartbeat(open()?, &stop) {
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
        print(&report::heartbeat(&outcome))?;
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
fn heartbeat(mut client: Client, stop: &Stop) -> Result<Beat, crate::Error> {
    loop {
        let beat = client.beat()?;
        if beat != Beat::Unfinished || stop.comes_within(TURN_FOR_OTHERS) {
            return Ok(beat);
        }
    }
}

/// `chance` is from 0 to 1.
fn jittered(period: Duration, chance: f64) -> Duration {
    period.mul_f64(1.0 + JITTER * (2.0 * chance - 1.0))
}

/// SIGTERM or Ctrl-C.
struct Stop(Receiver<Option<i32>>);

impl Stop {
    fn on_signal() -> io::Result<Self> {
        let (mut signals, (sender, receiver)) = (Signals::new([SIGTERM, SIGINT])?, mpsc::channel());
        thread::Builder::new().spawn(move || sender.send(signals.forever().next()))?;
        Ok(Self(receiver))
    }

    fn comes_within(&self, time: Duration) -> bool {
        self.0.recv_timeout(time) != Err(RecvTimeoutError::Timeout)
    }
}

#[test]
fn a_period_varies_by_a_fifth_either_way() {
    let seconds =
        [0.0, 0.5, 1.0].map(|chance| jittered(Duration::from_mins(5), chance).as_secs_f64().round());
    assert_eq!(seconds, [240.0, 300.0, 360.0]);
}
