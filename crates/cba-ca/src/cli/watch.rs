//! `cba watch`: heartbeats on a schedule.

use std::{
    io::{self, Write},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use crate::{Client, Code, Refusal, cancel::Cancellation};
use cba_cli::{EXIT_BAD_INPUT, EXIT_TRY_LATER};
use cba_proto::{settings::MAX_RECORDING_SECONDS, tee::Beat};
use serde_json::json;

use super::{
    args::{Tee, Watch},
    certificate::{Files, Issued},
    error::Error,
    format::{self, Format, Report},
    hook,
    pace::{Pace, Sequel},
    report,
    signals::Watchdog,
    validity::{Step, Validity, next_step},
};

/// Between two rounds. A caller that waits for its turn looks several times as often.
const TURN_FOR_OTHERS: Duration = Duration::from_millis(200);
/// Far longer than the time-outs of any one call add up to.
const CALL_PATIENCE: Duration = Duration::from_mins(5);
/// The part by which a period varies either way, so that a fleet does not beat in step.
const JITTER: f64 = 0.2;
/// A certificate outlasts one refused heartbeat, and mostly two.
const HEARTBEATS_PER_CERTIFICATE: u32 = 3;
/// How soon a device that has slept notices that.
const LOOK_AT_THE_CLOCK: Duration = Duration::from_secs(5);
const SHORTEST_PERIOD: Duration = Duration::from_secs(1);

/// How a heartbeat ended, unless it failed.
enum Ending {
    Accepted(Option<Validity>),
    Excused(Validity),
    GaveWay,
    Stopped,
}

/// Runs the heartbeats, and gives the exit status.
pub(super) fn run(watch: &Watch, tee: &Tee, format: Format, stop: &Arc<Cancellation>) -> Result<u8, Error> {
    let (mut status, mut done) = (EXIT_TRY_LATER, 0_u64);
    let mut pace = Pace::default();
    loop {
        let started = Instant::now();
        let mut ending = heartbeat(watch, tee, stop);
        if ending.as_ref().is_err_and(|error| error.refusal() == Some(&Refusal::EnrolAgain)) {
            let report = match enrol(tee, stop) {
                Ok(()) => {
                    line("enrolled again, as the operator has ordered", json!({ "outcome": "enrolled" }))
                }
                Err(_) if stop.comes_within(Duration::ZERO) => return Ok(0),
                Err(error) => failed(&error),
            };
            io::stdout().write_all(format.render(report).as_bytes())?;
            ending = heartbeat(watch, tee, stop);
        }
        let sequel = sequel(&ending);
        let report = match ending {
            Ok(Ending::Stopped) => return Ok(0),
            Err(_) if stop.comes_within(Duration::ZERO) => return Ok(0),
            Ok(Ending::GaveWay) => line("gave way to another command", json!({ "outcome": "gave_way" })),
            Ok(Ending::Accepted(renewal)) => {
                status = 0;
                accepted(renewal)
            }
            Ok(Ending::Excused(renewal)) => {
                status = 0;
                excused(renewal)
            }
            // Waiting mends an outage or a refusal, but not a device that is set up wrongly.
            Err(Error::Unopened(error)) => return Err(error.into()),
            Err(error) if error.exit_status() == EXIT_BAD_INPUT => return Err(error),
            Err(error) => {
                status = error.exit_status();
                failed(&error)
            }
        };
        // A reader that has gone is an error too, or a pipeline would never end.
        io::stdout().write_all(format.render(report).as_bytes())?;
        done += 1;
        if watch.count.is_some_and(|count| done == u64::from(count.get())) {
            return Ok(status);
        }
        if is_stopped_within(
            jittered(pace.pause(sequel, period(watch), started.elapsed()), fastrand::f64()),
            stop,
        ) {
            return Ok(0);
        }
    }
}

fn sequel(ending: &Result<Ending, Error>) -> Sequel {
    match ending {
        Ok(Ending::Excused(_) | Ending::GaveWay) => Sequel::Miss,
        Ok(_) => Sequel::Match,
        Err(error) => Sequel::of(error),
    }
}

/// Waits by whichever clock is quicker, since the steady one stands still while the device sleeps.
pub(super) fn is_stopped_within(pause: Duration, stop: &Cancellation) -> bool {
    let (steady, wall) = (Instant::now(), SystemTime::now());
    loop {
        let left = pause.saturating_sub(steady.elapsed().max(wall.elapsed().unwrap_or_default()));
        let is_stopped = stop.comes_within(left.min(LOOK_AT_THE_CLOCK));
        if is_stopped || left <= LOOK_AT_THE_CLOCK {
            return is_stopped;
        }
    }
}

fn files(watch: &Watch) -> Option<Files<'_>> {
    Some(Files {
        certificate: watch.certificate.as_deref()?,
        key: watch.key.as_deref().or(watch.csr.as_deref())?,
        is_request: watch.csr.is_some(),
    })
}

/// A short certificate shortens it.
fn period(watch: &Watch) -> Duration {
    let hastened = |stored: Validity| {
        watch.every.min(stored.lifetime() / HEARTBEATS_PER_CERTIFICATE).max(SHORTEST_PERIOD)
    };
    files(watch).and_then(|files| files.stored()).map_or(watch.every, hastened)
}

/// One heartbeat, and all that follows from it.
fn heartbeat(watch: &Watch, tee: &Tee, stop: &Arc<Cancellation>) -> Result<Ending, Error> {
    let files = files(watch);
    let csr = files.as_ref().map(Files::request).transpose()?;
    match (record(tee, csr.as_deref(), stop)?, files) {
        ((Beat::Unfinished, _), _) => Ok(Ending::Stopped),
        ((Beat::GaveWay, _), _) => Ok(Ending::GaveWay),
        (_, None) => Ok(Ending::Accepted(None)),
        ((beat, der), Some(files)) => Ok(match renew(watch, &files, &Issued::parse(&der)?, stop)? {
            Ending::Accepted(Some(renewal)) if beat == Beat::Excused => Ending::Excused(renewal),
            ending => ending,
        }),
    }
}

fn enrol(tee: &Tee, stop: &Arc<Cancellation>) -> Result<(), Error> {
    let _watchdog = Watchdog::start(CALL_PATIENCE + Duration::from_secs(MAX_RECORDING_SECONDS.into()))?;
    Ok(Client::open(tee, stop.clone())?.enroll()?)
}

fn renew(watch: &Watch, files: &Files<'_>, new: &Issued, stop: &Cancellation) -> Result<Ending, Error> {
    let doubt = loop {
        match next_step(new.validity(), files.stored_for_key_of(new), report::now()) {
            Step::Store => break None,
            Step::StoreInDoubt(clock) => break Some(clock),
            Step::Keep(clock) => return Err(clock.into()),
            Step::Wait(time) if stop.comes_within(time) => return Ok(Ending::Stopped),
            Step::Wait(_) => {}
        }
    };
    files.store(new)?;
    watch.exec.as_deref().map_or(Ok(()), |script| hook::run(script, stop))?;
    doubt.map_or(Ok(Ending::Accepted(Some(new.validity()))), |clock| Err(clock.into()))
}

/// It stays unfinished only if the watch must stop.
fn record(tee: &Tee, csr: Option<&[u8]>, stop: &Arc<Cancellation>) -> Result<(Beat, Vec<u8>), Error> {
    let mut _watchdog = Watchdog::start(CALL_PATIENCE)?;
    let mut client = Client::open(tee, stop.clone()).map_err(|error| match error.code() {
        // tee-supplicant is away, or other sessions have the secure memory.
        Some(Code::COMMUNICATION | Code::OUT_OF_MEMORY) => Error::Client(error),
        _ => Error::Unopened(error),
    })?;
    loop {
        _watchdog = Watchdog::start(CALL_PATIENCE)?;
        let (beat, certificate) = client.beat(csr)?;
        if beat != Beat::Unfinished || stop.comes_within(TURN_FOR_OTHERS) {
            return Ok((beat, certificate));
        }
    }
}

fn line(words: &str, mut json: serde_json::Value) -> Report {
    let time = report::date(report::now());
    let text = format!("{time}  {words}\n");
    json["time"] = time.into();
    Report { text, json }
}

fn accepted(renewal: Option<Validity>) -> Report {
    match renewal.map(|renewal| report::date(renewal.expires)) {
        Some(until) => line(
            &format!("accepted; the certificate is good until {until}"),
            json!({ "outcome": "accepted", "certificate_expires": until }),
        ),
        None => line("accepted", json!({ "outcome": "accepted" })),
    }
}

fn excused(renewal: Validity) -> Report {
    let until = report::date(renewal.expires);
    line(
        &format!("not matched, but excused by the operator; the certificate is good until {until}"),
        json!({ "outcome": "excused", "certificate_expires": until }),
    )
}

fn failed(error: &Error) -> Report {
    let is_refusal = matches!(error, Error::Client(cause) if cause.code() == Some(Code::EXTERNAL_CANCEL));
    let (word, mut json) = (if is_refusal { "refused" } else { "failed" }, format::failure(error));
    json["outcome"] = word.into();
    line(&format!("{word}: {error}"), json)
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
