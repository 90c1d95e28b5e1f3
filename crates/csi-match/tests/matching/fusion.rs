use cba_proto::csi::Frame;
use csi_capture::sim::{Simulation, transmitter};
use csi_match::Outcome;

use crate::{enrol, here, prove, record};

fn only(simulation: Simulation, heard: &[u8], seconds: u32) -> Vec<Frame> {
    let is_heard = |frame: &Frame| heard.iter().any(|&index| frame.link.transmitter == transmitter(index));
    record(simulation, seconds).into_iter().filter(is_heard).collect()
}

#[test]
fn a_transmitter_that_disappears_costs_evidence_but_locks_nobody_out() {
    for count in [2, 3, 6] {
        let place = here().transmitters(count);
        let template = enrol(place);
        let all: Vec<u8> = (0..count).collect();
        let full = prove(&template, &only(place.seed(1), &all, 30));
        for gone in (0..count).filter(|&index| template.transmitters().contains(&transmitter(index))) {
            let rest: Vec<u8> = all.iter().copied().filter(|&index| index != gone).collect();
            let verdict = prove(&template, &only(place.seed(1), &rest, 30));
            assert!(verdict.is_accepted() && verdict.score < full.score, "{gone} of {count}: {verdict:?}");
        }
    }
}

#[test]
fn one_transmitter_of_three_is_too_little() {
    let template = enrol(here());
    assert_eq!(prove(&template, &only(here().seed(1), &[1], 100)).outcome, Outcome::TooLittleEvidence);
}

#[test]
fn one_true_transmitter_does_not_outvote_two_wrong_ones() {
    let mut frames = [only(here().seed(1), &[1], 100), only(here().place(1), &[0, 2], 100)].concat();
    frames.sort_by_key(|frame| frame.millis);
    assert_eq!(prove(&enrol(here()), &frames).outcome, Outcome::Mismatch);
}

#[test]
fn hiding_transmitters_never_raises_the_score() {
    let template = enrol(here());
    for place in 0..8 {
        let score = |heard: &[u8]| prove(&template, &only(here().place(place).seed(1), heard, 4)).score;
        let all = score(&[0, 1, 2]);
        assert!(
            [&[0][..], &[1], &[2], &[0, 1], &[0, 2], &[1, 2]].into_iter().all(|heard| score(heard) <= all)
        );
    }
}

#[test]
fn unknown_transmitters_count_for_nothing() {
    let template = enrol(here());
    let crowd = here().transmitters(6).seed(1);
    let verdict = prove(&template, &only(crowd, &[3, 4, 5], 30));
    assert_eq!((verdict.outcome, verdict.score), (Outcome::TooLittleEvidence, 0.0));
    assert_eq!(
        prove(&template, &record(crowd, 4)).score,
        prove(&template, &only(crowd, &[0, 1, 2], 4)).score
    );
}

#[test]
fn a_transmitter_that_drowns_in_noise_proves_nothing() {
    let place = here().transmitters(1);
    assert!(!prove(&enrol(place), &record(place.snr_db(-5.0).seed(1), 100)).is_accepted());
}

#[test]
fn a_missing_antenna_costs_its_share() {
    let place = here().transmitters(1).antennas(3);
    let (template, mut frames) = (enrol(place), record(place.seed(1), 4));
    let full = prove(&template, &frames).score;
    frames.retain(|frame| frame.link.antenna != 1);
    let verdict = prove(&template, &frames);
    assert!(verdict.is_accepted() && (0.5..0.8).contains(&(verdict.score / full)), "{verdict:?} of {full}");
}
