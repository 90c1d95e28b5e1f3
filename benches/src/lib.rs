//! Simulated work for the matcher's benchmarks.

use std::sync::Arc;

use anyhow::Result;
use cba_proto::csi::{Frame, Width};
use cba_proto::settings::{PROVE_ROUND_SECONDS, Settings};
use csi_capture::sim::Simulation;
use csi_match::{Enrolment, Session, Strictness, Template, Verdict, Walk};

/// How many patterns a hopping link has.
pub const PATTERNS: u32 = 8;

/// Three transmitters, at the rate that a device keeps by default.
pub fn place(width: Width) -> Simulation {
    Simulation::default().width(width).rate(Settings::default().samples_per_second.into())
}

/// So many frames of one link that takes the next of [`PATTERNS`] patterns in each round.
pub fn hopping(width: Width, frames: u32, seed: u64) -> Vec<Frame> {
    let link = place(width).transmitters(1).people(0).rate(1.0).seconds(frames).seed(seed);
    let mut sources: Vec<_> = (0..PATTERNS).map(|at| link.place(at).frames()).collect();
    let next = |at: u32| Some(Frame { millis: 250 * at, ..sources[(at / 8 % PATTERNS) as usize].next()? });
    (0..frames).filter_map(next).collect()
}

/// The template of one calibrated link after a day of settling, with two people in for a third of it.
pub fn settled(link: Simulation) -> Result<Template> {
    let mut template = calibrated(link)?;
    for beat in 1..=288 {
        let room = link.occupants(if (96..192).contains(&beat) { 2 } else { 0 }).seed(beat);
        let mut session =
            Session::new(Arc::new(template.clone()), Strictness::default(), 300 * beat).settling();
        session.add(&room.seconds(20).frames().collect::<Vec<_>>());
        session.finish();
        template = session.learn().unwrap_or(template);
    }
    Ok(template.confirmed())
}

/// A walk of a minute, and then an enrolment.
pub fn calibrated(place: Simulation) -> Result<Template> {
    after_a_walk(place, &place.seconds(100).frames().collect::<Vec<_>>())
}

/// The same for a link that hops.
pub fn calibrated_hopping(width: Width) -> Result<Template> {
    after_a_walk(place(width).transmitters(1), &hopping(width, 512, 0))
}

fn after_a_walk(place: Simulation, frames: &[Frame]) -> Result<Template> {
    let mut walk = Walk::new();
    walk.add(&place.walking().seconds(60).frames().collect::<Vec<_>>());
    let mut enrolment = Enrolment::new().calibrated(walk.finish()?.into());
    enrolment.add(frames);
    Ok(enrolment.finish()?)
}

/// A whole enrolment, without a calibration.
pub fn enrol(frames: &[Frame]) -> Result<Template> {
    let mut enrolment = Enrolment::new();
    enrolment.add(frames);
    Ok(enrolment.finish()?)
}

/// What the server does for a proof, from the stored template to the question of what to learn.
pub fn decide(stored: &[u8], frames: &[Frame]) -> Result<(Verdict, Option<Template>)> {
    let mut session = Session::new(Arc::new(Template::from_bytes(stored)?), Strictness::default(), 0);
    let round = |frame: &Frame| frame.millis / 1000 / u32::from(PROVE_ROUND_SECONDS);
    for frames in frames.chunk_by(|a, b| round(a) == round(b)) {
        session.add(frames);
        if session.end_round().is_some() {
            break;
        }
    }
    Ok((session.finish(), session.learn()))
}

/// Scores all the frames, as a proof that never ends early.
pub fn score(template: &Arc<Template>, frames: &[Frame]) -> Verdict {
    let mut session = Session::new(Arc::clone(template), Strictness::default(), 0);
    session.add(frames);
    session.finish()
}
