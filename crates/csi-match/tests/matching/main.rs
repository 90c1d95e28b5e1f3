//! The matcher through its public interface, on simulated channels.

mod accuracy;
mod bounds;
mod calibrating;
mod causes;
mod channels;
mod degenerate;
mod device;
mod drift;
mod enrolling;
mod fusion;
mod invariance;
mod looks;
mod retries;
mod rounds;
mod settling;
mod stored;
mod succession;
mod unkind;

use std::sync::Arc;

use cba_proto::csi::Frame;
use cba_proto::settings::{ENROL_ROUND_SECONDS, PROVE_ROUND_SECONDS, Settings};
use csi_capture::sim::Simulation;
use csi_match::{Calibration, Enrolment, Session, Strictness, Template, Unfit, Verdict, Walk};

/// The date of a proof whose date does not matter.
const NOW: u64 = 1_800_000_000;

/// Three transmitters, at the rate that a device keeps by default.
fn here() -> Simulation {
    Simulation::default().rate(Settings::default().samples_per_second.into())
}

fn record(simulation: Simulation, seconds: u32) -> Vec<Frame> {
    simulation.seconds(seconds).frames().collect()
}

fn rounds(frames: &[Frame], seconds: u16) -> impl Iterator<Item = &[Frame]> {
    let round = move |frame: &Frame| frame.millis / 1000 / u32::from(seconds);
    frames.chunk_by(move |a, b| round(a) == round(b))
}

fn try_calibrate(frames: &[Frame]) -> Result<Calibration, Unfit> {
    let mut walk = Walk::new();
    walk.add(frames);
    walk.finish()
}

/// An enrolment that has heard nothing yet, after a walk through the room of this place.
fn calibrated(place: Simulation) -> Enrolment {
    calibrated_on(walk_through(place))
}

fn walk_through(place: Simulation) -> Vec<Frame> {
    record(place.people(0).snr_db(28.0).rate(4.0).walking().seed(77), 50)
}

fn calibrated_on(walk: Vec<Frame>) -> Enrolment {
    Enrolment::new().calibrated(try_calibrate(&walk).unwrap().into())
}

fn finish(mut enrolment: Enrolment, frames: &[Frame]) -> Result<Template, Unfit> {
    for round in rounds(frames, ENROL_ROUND_SECONDS) {
        enrolment.add(round);
        if enrolment.has_enough() {
            break;
        }
    }
    enrolment.finish()
}

/// Without a calibration.
fn try_enrol(frames: &[Frame]) -> Result<Template, Unfit> {
    finish(Enrolment::new(), frames)
}

/// With a calibration, as an installer is told to.
fn try_install(place: Simulation, seconds: u32) -> Result<Template, Unfit> {
    finish(Enrolment::new().calibrated(try_calibrate(&walk_through(place))?.into()), &record(place, seconds))
}

fn enrol(place: Simulation) -> Arc<Template> {
    try_install(place, 60).unwrap().into()
}

fn session(template: &Arc<Template>, frames: &[Frame], strictness: Strictness) -> Session {
    listen(Session::new(Arc::clone(template), strictness, NOW), frames)
}

fn listen(mut session: Session, frames: &[Frame]) -> Session {
    for round in rounds(frames, PROVE_ROUND_SECONDS) {
        session.add(round);
        if session.end_round().is_some() {
            break;
        }
    }
    session
}

fn prove(template: &Arc<Template>, frames: &[Frame]) -> Verdict {
    session(template, frames, Strictness::Standard).finish()
}

/// Does the work for each item on two threads, which is what CI has.
fn in_parallel<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let (first, second) = items.split_at(items.len() / 2);
    std::thread::scope(|scope| {
        let first = scope.spawn(|| Vec::from_iter(first.iter().map(&work)));
        let second = Vec::from_iter(second.iter().map(&work));
        first.join().unwrap().into_iter().chain(second).collect()
    })
}

fn changed(mut frames: Vec<Frame>, change: impl FnMut(&mut Frame)) -> Vec<Frame> {
    frames.iter_mut().for_each(change);
    frames
}
