use cba_proto::csi::{Frame, Mac};
use csi_capture::sim::{RoomSize, transmitter};
use csi_match::{Enrolment, Strictness, Template, Unfit};

use crate::{
    calibrated, calibrated_on, changed, finish, here, prove, record, session, try_enrol, try_install,
};

/// A link that shows the channel of `place(n)` in its n-th stretch of so many seconds.
fn hopping(seconds: u32, dwell: u32, seed: u64, place: impl Fn(u32) -> u32) -> Vec<Frame> {
    let stretch = |at: u32| {
        let simulation = here().transmitters(1).place(place(at)).seed(1000 * seed + u64::from(at));
        changed(record(simulation, dwell), |frame| frame.millis += 1000 * dwell * at)
    };
    (0..seconds / dwell).flat_map(stretch).collect()
}

#[test]
fn a_short_or_sparse_enrolment_is_refused_with_advice() {
    assert_eq!(try_enrol(&record(here(), 15)), Err(Unfit::TooShort));
    assert_eq!(try_enrol(&record(here().rate(0.1), 200)), Err(Unfit::Sparse));
    assert!(Unfit::Sparse.to_string().contains("bursts"));
    assert!(Unfit::TooShort.to_string().contains("record for longer"));
    assert!(try_enrol(&record(here(), 22)).is_ok());
}

#[test]
fn a_device_that_is_carried_about_is_refused_with_advice() {
    assert_eq!(finish(calibrated(here()), &hopping(120, 2, 0, |at| at)).err(), Some(Unfit::Unstable));
    assert!(Unfit::Unstable.to_string().contains("fix the device"));
}

#[test]
fn a_channel_without_echoes_is_refused() {
    let mut random = fastrand::Rng::with_seed(1);
    let cable = changed(record(here(), 60), |frame| {
        frame.bins.fill_with(|| [random.i16(950..1050), random.i16(-50..50)])
    });
    assert_eq!(try_enrol(&cable).err(), Some(Unfit::Featureless));
}

#[test]
fn a_weak_signal_is_refused_as_such() {
    assert_eq!(try_enrol(&record(here().snr_db(-3.0), 60)).err(), Some(Unfit::Noisy));
}

#[test]
fn an_empty_room_is_never_said_to_move() {
    for (room, snr_db) in (0..8).flat_map(|room| [10.0, 12.0].map(|snr_db| (room, snr_db))) {
        let enrolled = try_install(here().transmitters(1).people(0).room(room).snr_db(snr_db), 100);
        let said = enrolled.map_or_else(|unfit| unfit.to_string(), |template| template.assessment());
        assert!(
            !said.contains("kept changing") && !said.contains("moved"),
            "room {room} at {snr_db} dB: {said}"
        );
    }
}

#[test]
fn every_template_accepts_its_place() {
    let (mut enrolled, mut refused) = (0, 0);
    for (room, snr_db) in (0..8).flat_map(|room| [-2.0, 3.0, 6.0, 9.0, 15.0].map(|snr_db| (room, snr_db))) {
        let place = here().transmitters(1).room(room).snr_db(snr_db);
        let Ok(template) = try_install(place, 100).map(Into::into) else {
            refused += 1;
            continue;
        };
        let accepted =
            (1..=10).filter(|&seed| prove(&template, &record(place.seed(seed), 100)).is_accepted());
        assert!(accepted.count() >= 3, "room {room} at {snr_db} dB");
        enrolled += 1;
    }
    assert!(enrolled >= 10 && refused >= 5, "{enrolled} enrolled and {refused} refused");
}

#[test]
fn a_strict_device_enrols_only_with_links_that_can_meet_that() {
    let outcomes = (0..=20_u8).map(|snr_db| {
        let place = here().transmitters(1).people(0).snr_db(snr_db.into());
        let (frames, mut enrolment) =
            (record(place, 100), calibrated(place).for_strictness(Strictness::Strict));
        enrolment.add(&frames);
        let is_accepted = |template: Template| {
            let verdict = session(&template.into(), &record(place.seed(1), 100), Strictness::Strict).finish();
            verdict.is_accepted()
        };
        [enrolment.finish(), try_install(place, 100)].map(|enrolled| enrolled.map(is_accepted).ok())
    });
    let outcomes = Vec::from_iter(outcomes);
    assert!(outcomes.iter().all(|[strict, _]| *strict != Some(false)), "{outcomes:?}");
    assert!(
        outcomes.iter().any(|[strict, standard]| strict.is_none() && standard.is_some())
            && outcomes.contains(&[Some(true); 2]),
        "{outcomes:?}"
    );
}

#[test]
fn every_template_from_among_people_accepts_the_room_as_they_left_it() {
    let cases = (10..20).flat_map(|room| [(3, 11.0), (6, 8.0)].map(|(count, snr_db)| (room, count, snr_db)));
    let enrolled = cases.filter(|&(room, count, snr_db)| {
        let place = here().transmitters(1).room(room);
        let frames = record(place.occupants(count).snr_db(snr_db).seed(1), 290);
        let (enrolment, later) = frames.split_at(frames.partition_point(|frame| frame.millis < 200_000));
        let Ok(template) = finish(calibrated(place), enrolment).map(Into::into) else { return false };
        let is_accepted = |frames: &[Frame]| {
            let start = frames[0].millis;
            prove(&template, &changed(frames.to_vec(), |frame| frame.millis -= start)).is_accepted()
        };
        assert!(later.chunks(120).any(is_accepted), "room {room} with {count} people");
        true
    });
    assert!(enrolled.count() >= 6);
}

#[test]
fn the_assessment_names_each_link_and_what_holds_it_back() {
    let assess = |place| try_install(place, 100).unwrap().assessment();
    let quiet = assess(here().room_size(RoomSize::Large).people(0));
    let lines: Vec<_> = quiet.lines().collect();
    assert_eq!(lines[0], format!("{}: fair, 1 of 203 impostors came close", transmitter(0)));
    assert_eq!(lines[1..3], [1, 2].map(|at| format!("{}: good", transmitter(at))));
    // For each link: its 200 frames of the walk, its mirror image and the two other transmitters.
    assert_eq!(lines[3], "impostors tried: 609, of which 1 came close; calibrated");
    assert!(lines[4].starts_with("no need to settle"), "{quiet}");

    let crowded = assess(here().room(3).transmitters(1).occupants(30).seed(1));
    assert!(
        crowded.contains("something moved\n") && crowded.contains("\nsettle before you rely on it"),
        "{crowded}"
    );
    let weak = assess(here().transmitters(1).people(0).snr_db(8.0));
    assert!(weak.contains("the signal is weak\n") && weak.contains("\nbetter nearer"), "{weak}");
    let uncalibrated = try_enrol(&record(here().people(0), 60)).unwrap().assessment();
    assert!(
        uncalibrated.contains("impostors tried: 9, of which 0 came close; not calibrated"),
        "{uncalibrated}"
    );
}

#[test]
fn each_pattern_of_a_hopping_link_is_recognised() {
    let template = try_enrol(&hopping(200, 8, 0, |at| at % 6)).unwrap().into();
    let accepted = |template| {
        Vec::from_iter((0..12).filter(|&place| prove(template, &hopping(16, 8, 1, |_| place)).is_accepted()))
    };
    assert_eq!(accepted(&template), [0, 2, 3, 4, 5], "a filter could have caused the second");
    let calibrated = finish(calibrated(here()), &hopping(200, 8, 0, |at| at % 6)).unwrap().into();
    assert_eq!(accepted(&calibrated), [0, 1, 2, 3, 4, 5]);

    let late = prove(&template, &hopping(96, 8, 2, |at| if at < 3 { 7 } else { at % 6 }));
    assert!(late.is_accepted() && late.seconds > 24.0, "a new pattern at the start is waited out: {late:?}");
}

#[test]
fn only_a_steady_place_ends_its_enrolment_early() {
    let has_enough = |frames: Vec<Frame>| {
        let mut enrolment = Enrolment::new();
        enrolment.add(&frames);
        enrolment.has_enough()
    };
    assert!(has_enough(record(here().people(0), 90)));
    assert!(!has_enough(record(here().people(0), 60)));
    assert!(!has_enough(hopping(200, 8, 0, |at| at % 6)));
    assert!(!has_enough(Vec::new()));
}

#[test]
fn passing_transmitters_are_left_out() {
    let mut frames = record(here(), 80);
    frames.retain(|frame| frame.link.transmitter != transmitter(1) || frame.millis < 25_000);
    let mut number = 0_u16;
    frames.extend(changed(record(here().place(3), 80), |frame| {
        number += 1;
        frame.link.transmitter = Mac([6, 0, 0, 0, (number >> 8) as u8, number as u8]);
    }));
    frames.sort_by_key(|frame| frame.millis);
    assert_eq!(try_enrol(&frames).unwrap().transmitters(), [transmitter(0), transmitter(2)]);
}

#[test]
fn two_addresses_of_one_radio_count_once() {
    let mut frames = record(here().transmitters(1), 60);
    frames.extend(changed(record(here().transmitters(1).seed(1), 60), |frame| {
        frame.link.transmitter = transmitter(9)
    }));
    let mut walk = record(here().transmitters(1).walking(), 50);
    walk.extend(changed(walk.clone(), |frame| frame.link.transmitter = transmitter(9)));
    assert_eq!(finish(calibrated_on(walk), &frames).unwrap().transmitters().len(), 1);
    assert_eq!(try_enrol(&frames).unwrap().transmitters().len(), 1);
}
