//! The walk, and what an enrolment makes of it.

use cba_proto::csi::{Chip, Frame};
use csi_capture::sim::{RoomSize, transmitter};
use csi_match::{Unfit, Walk};

use crate::{
    calibrated_on, changed, finish, here, prove, record, rounds, try_calibrate, try_enrol, try_install,
};

/// The progress after each round of 2 s until the walk ends by itself, and whether it then gives a calibration.
fn course(frames: &[Frame]) -> (Vec<u8>, Result<(), Unfit>) {
    let (mut walk, mut progress, mut rounds) = (Walk::new(), Vec::new(), rounds(frames, 2));
    while !walk.has_enough() {
        walk.add(rounds.next().unwrap_or_default());
        walk.end_round(2);
        progress.push(walk.percent());
    }
    (progress, walk.finish().map(drop))
}

#[test]
fn a_walk_ends_after_about_a_minute_on_the_move() {
    for size in [RoomSize::Small, RoomSize::Medium, RoomSize::Large] {
        let (progress, ended) = course(&record(here().room_size(size).walking(), 180));
        assert!(progress.is_sorted() && progress.last() == Some(&100), "{size:?}: {progress:?}");
        assert!((25..=35).contains(&progress.len()) && ended.is_ok(), "{size:?}: {progress:?}");
    }
}

#[test]
fn a_transmitter_that_sends_once_a_second_is_waited_for() {
    let (progress, ended) = course(&record(here().transmitters(1).rate(0.9).walking(), 180));
    assert!((31..60).contains(&progress.len()) && ended.is_ok(), "{progress:?}");
}

#[test]
fn a_walk_that_shows_only_a_routers_bearing_is_refused() {
    for (antennas, beams) in [(2, 0.0), (4, 0.0), (4, 0.6)] {
        let router = here().transmitters(1).transmit_antennas(antennas).beamformed(beams);
        let refused = [RoomSize::Open, RoomSize::Medium].map(|size| {
            let walk = |room| try_calibrate(&record(router.room_size(size).room(room).walking(), 50));
            (0..20).filter(|&room| walk(room) == Err(Unfit::NotMoved)).count()
        });
        assert!(refused[0] >= 17 && refused[1] <= 1, "{antennas} antennas, beams {beams}: {refused:?}");
    }
}

#[test]
fn progress_waits_while_the_installer_does() {
    let mut frames = record(here().people(0), 20);
    frames.extend(changed(record(here().walking(), 100), |frame| frame.millis += 20_000));
    let (progress, ended) = course(&frames);
    assert!(progress[9] == 0 && progress.len() >= 35 && ended.is_ok(), "{progress:?}");
}

#[test]
fn a_sensor_that_did_not_move_is_refused_within_a_minute() {
    for (room, people) in (0..12).zip([0, 1, 3].into_iter().cycle()) {
        let (progress, ended) = course(&record(here().room(room).people(people), 180));
        assert_eq!((progress.len(), ended), (30, Err(Unfit::NotMoved)), "room {room}");
    }
}

#[test]
fn one_link_that_changes_makes_no_walk() {
    let frames = [record(here().hearing([0]).walking(), 50), record(here().hearing([1, 2]), 50)].concat();
    assert_eq!(try_calibrate(&frames), Err(Unfit::NotMoved));
}

#[test]
fn a_calibration_that_most_links_do_not_fit_serves_none() {
    let place = here().room(1).room_size(RoomSize::Large).radios(1);
    let walk = |replaced: [u8; 1], kept: [u8; 2], [one, other]: [u64; 2]| {
        let one = record(place.radios(one).hearing(replaced).walking(), 50);
        [one, record(place.radios(other).hearing(kept).walking(), 50)].concat()
    };
    let assess = |walk| finish(calibrated_on(walk), &record(place, 60)).unwrap().assessment();
    let [some, none] = [[2, 1], [1, 2]].map(|radios| assess(walk([0], [1, 2], radios)));
    assert_ne!(some, none);
    assert_eq!(none, try_enrol(&record(place, 60)).unwrap().assessment());
}

#[test]
fn a_radio_that_hears_too_little_is_refused_with_the_cause() {
    let stuck = record(here(), 1)[0].bins.clone();
    let walk = || record(here().walking(), 180);
    let cases = [
        (Vec::new(), Unfit::NoFrames),
        (changed(walk(), |frame| frame.bins.fill([7, 7])), Unfit::Blank),
        (changed(walk(), |frame| frame.bins.clone_from(&stuck)), Unfit::Frozen),
        (record(here().walking().rate(0.2), 180), Unfit::Sparse),
        (record(here().walking().snr_db(0.0), 180), Unfit::Noisy),
    ];
    cases.into_iter().for_each(|(frames, unfit)| assert_eq!(course(&frames).1, Err(unfit)));
}

#[test]
fn a_small_room_is_refused_with_advice_until_it_is_calibrated() {
    let place = here().room(1).room_size(RoomSize::Small).transmitters(1);
    assert_eq!(try_enrol(&record(place, 60)).err(), Some(Unfit::Featureless));
    assert!(Unfit::Featureless.to_string().contains("cba calibrate"));
    let template = try_install(place, 60).unwrap().into();
    let is_accepted = |&at: &u32| prove(&template, &record(place.place(at).seed(1), 14)).is_accepted();
    assert_eq!(Vec::from_iter((0..12).filter(is_accepted)), [0]);
}

#[test]
fn a_calibration_serves_only_the_links_that_it_heard() {
    let place = here().room(1).room_size(RoomSize::Small).transmitters(1);
    for other in [place.chip(Chip::Esp32), place.channel(11), place.hearing([1])] {
        let enrolment = calibrated_on(record(other.walking(), 50));
        assert_eq!(finish(enrolment, &record(place, 60)).err(), Some(Unfit::Featureless));
    }
}

#[test]
fn a_transmitter_that_looks_the_same_everywhere_is_never_enrolled() {
    // The first one is carried along, or its frames are all the radios' own.
    let hall = here().room_size(RoomSize::Large).people(0);
    assert!(try_enrol(&record(hall, 60)).unwrap().transmitters().contains(&transmitter(0)));
    let walk = [record(hall.hearing([0]), 50), record(hall.hearing([1, 2]).walking(), 50)].concat();
    let summary = try_calibrate(&walk).unwrap().summary();
    assert!(summary.starts_with(&format!("{}: looks too much the same", transmitter(0))), "{summary}");
    assert_eq!(
        finish(calibrated_on(walk), &record(hall, 60)).unwrap().transmitters(),
        [1, 2].map(transmitter)
    );
}

#[test]
fn a_place_that_a_stretch_of_its_walk_passes_for_is_refused_unless_the_walk_began_or_ended_there() {
    let place = here().transmitters(1);
    let with_rest_at = |start: u32| {
        let later = |frame: &mut Frame| frame.millis += if frame.millis < start { 0 } else { 6000 };
        let mut walk = changed(record(place.walking(), 44), later);
        walk.extend(changed(record(place.seed(5), 6), |frame| frame.millis += start));
        walk.sort_by_key(|frame| frame.millis);
        finish(calibrated_on(walk), &record(place, 60)).err()
    };
    assert_eq!([0, 20_000, 44_000].map(with_rest_at), [None, Some(Unfit::Indistinct), None]);
}

#[test]
fn a_walk_goes_on_after_a_pause() {
    for room in 0..8 {
        let site = here().room(room).people(0);
        let pause = changed(record(site.place(3), 30), |frame| frame.millis += 20_000);
        let later = |frame: &mut Frame| frame.millis += if frame.millis < 20_000 { 0 } else { 30_000 };
        let mut frames = [changed(record(site.walking(), 150), later), pause].concat();
        frames.sort_by_key(|frame| frame.millis);
        assert_eq!(course(&frames).1, Ok(()), "room {room}");
    }
}

#[test]
fn a_kept_calibration_serves_no_site_with_far_fewer_echoes() {
    for room in 0..20 {
        let site = here().room(room).radios(room);
        let enrolment = calibrated_on(record(site.room_size(RoomSize::Large).walking(), 50)).perhaps_moved();
        let refusal = finish(enrolment, &record(site.room_size(RoomSize::Open), 60)).err();
        assert_eq!(refusal, Some(Unfit::Featureless), "room {room}");
    }
}

#[test]
fn a_link_that_passes_for_its_mirror_image_is_refused() {
    let place = here().transmitters(1).room_size(RoomSize::Large).people(0);
    let symmetric = |frames| {
        changed(frames, |frame| {
            (1..32).for_each(|k| frame.bins[64 - k] = [frame.bins[k][0], -frame.bins[k][1]]);
        })
    };
    let (walk, frames) = (record(place.walking(), 50), record(place, 60));
    assert!(finish(calibrated_on(walk.clone()), &frames).is_ok());
    assert_eq!(finish(calibrated_on(symmetric(walk)), &symmetric(frames)).err(), Some(Unfit::Indistinct));
}

#[test]
fn frames_that_are_drowned_in_noise_cost_nothing() {
    let place = here().transmitters(1).chip(Chip::Esp32);
    let scores = [0.0, 0.15].map(|share| {
        let place = place.bursts(share);
        let template = finish(calibrated_on(record(place.walking(), 50)), &record(place, 90)).unwrap();
        prove(&template.into(), &record(place.seed(1), 20)).score
    });
    assert!(scores[0] > 10.0 && scores[1] > 0.9 * scores[0], "{scores:?}");
}
