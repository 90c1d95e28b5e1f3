//! When a proof ends, and what it says of itself.

use csi_capture::sim::transmitter;
use csi_match::{Outcome, Session, Strictness};

use crate::{enrol, here, prove, record, session};

#[test]
fn a_proof_ends_as_soon_as_the_evidence_is_enough() {
    let template = enrol(here());
    let [genuine, impostor] = [0, 1].map(|at| prove(&template, &record(here().place(at).seed(1), 100)));
    assert!(genuine.is_accepted() && (2.0..4.0).contains(&genuine.seconds), "{genuine:?}");
    assert!(
        impostor.outcome == Outcome::Mismatch && (12.0..20.0).contains(&impostor.seconds),
        "{impostor:?}"
    );
}

#[test]
fn one_round_or_a_few_frames_are_too_little() {
    let template = enrol(here());
    for frames in [record(here().seed(1).rate(25.0), 2), record(here().seed(1).rate(0.05), 100)] {
        assert_eq!(prove(&template, &frames).outcome, Outcome::TooLittleEvidence);
    }
}

#[test]
fn waiting_gains_an_impostor_nothing() {
    let template = enrol(here());
    let score = |seconds| {
        let mut session = Session::new(template.clone(), Strictness::Standard, crate::NOW);
        session.add(&record(here().moved(0.02, 0.0).seed(1), seconds));
        session.finish().score
    };
    assert!((score(1000) - score(10)).abs() < 0.5, "{} {}", score(1000), score(10));
}

#[test]
fn a_verdict_is_final() {
    let mut session = session(&enrol(here()), &record(here().place(1), 100), Strictness::Standard);
    let verdict = session.end_round().unwrap();
    session.add(&record(here().seed(1), 1000));
    assert_eq!((session.end_round(), session.finish(), session.learn()), (Some(verdict), verdict, None));
}

#[test]
fn batches_do_not_change_a_score() {
    let (template, frames) = (enrol(here()), record(here().moved(0.01, 0.0).seed(1), 20));
    let scores = [1, 7, 16, 1000].map(|batch| {
        let mut session = Session::new(template.clone(), Strictness::Standard, crate::NOW);
        frames.chunks(batch).for_each(|frames| session.add(frames));
        session.finish().score
    });
    assert_eq!(scores, [scores[0]; 4]);
}

#[test]
fn a_stricter_level_accepts_a_smaller_place() {
    let template = enrol(here());
    let reach = Strictness::ALL.map(|strictness| {
        let moved = |step: u32| record(here().moved(f64::from(step) / 2e3, 0.0).seed(1), 14);
        (0..60)
            .take_while(|&step| session(&template, &moved(step), strictness).finish().is_accepted())
            .count()
    });
    assert!(reach[0] > reach[1] && reach[1] > reach[2] && reach[2] > 0, "{reach:?}");
    assert_eq!(Strictness::ALL.map(|level| level.to_string().parse()), Strictness::ALL.map(Ok));
    assert!("paranoid".parse::<Strictness>().is_err());
}

#[test]
fn the_explanation_adds_up_to_the_verdict() {
    let template = enrol(here());
    let mut frames = record(here().seed(1), 30);
    frames.retain(|frame| frame.link.transmitter != transmitter(1));
    let mut session = session(&template, &frames, Strictness::Standard);
    let (verdict, explanation) = (session.finish(), session.explanation());

    let [first, silent, last] = &explanation.transmitters[..] else { panic!("{explanation:?}") };
    assert!((first.score + last.score - verdict.score).abs() < 1e-4);
    assert_eq!(
        (silent.transmitter, silent.frames, silent.score, silent.measured.len()),
        (transmitter(1), 0, 0.0, 0)
    );
    assert_eq!([first.enrolled.len(), first.measured.len()], [first.subcarriers.len(); 2]);
    assert!(
        first
            .enrolled
            .iter()
            .zip(&first.measured)
            .all(|(enrolled, measured)| (enrolled - measured).abs() < 3.0)
    );
    let round = explanation.rounds.last().unwrap();
    assert_eq!((round.score, round.accept_above), (verdict.score, verdict.threshold));
}
