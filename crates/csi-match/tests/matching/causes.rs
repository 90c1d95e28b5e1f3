//! What a miss is put down to: the surroundings on real scans, and restlessness on real and simulated CSI.
//! These tests print the figures of docs/causes.md.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use cba_proto::csi::{Frame, Mac};
use csi_capture::sim::{RoomSize, Simulation};
use csi_match::{LEAST_SURROUNDINGS, Look, Scan, Session, Strictness, Surroundings, Template};

use crate::{NOW, calibrated, here, record, rounds, try_install};

/// Each spot's scans, oldest first, by day if asked. An access point of a scan is three frames.
fn scans(path: &Path, by_day: bool) -> BTreeMap<(String, [i32; 2]), Vec<Vec<Frame>>> {
    let (model, mut spots) = (record(here(), 1).remove(0), BTreeMap::<_, BTreeMap<_, Vec<_>>>::new());
    for line in std::fs::read_to_string(path).unwrap().lines().skip(1) {
        let [time, x, y, address, _, dbm] = Vec::from_iter(line.split(','))[..] else { panic!("{line}") };
        let mut frame = Frame { rssi: dbm.parse().ok(), bins: Vec::new(), ..model };
        frame.link.transmitter = Mac(address.parse::<u64>().unwrap().to_le_bytes()[..6].try_into().unwrap());
        let spot = (
            time[..if by_day { 10 } else { 0 }].to_owned(),
            [x, y].map(|at| at.parse::<f32>().unwrap() as i32),
        );
        spots.entry(spot).or_default().entry(time.to_owned()).or_default().push(frame);
    }
    spots.into_iter().map(|(spot, scans)| (spot, scans.into_values().collect())).collect()
}

fn scan(recordings: &[Vec<Frame>]) -> Scan {
    let mut scan = Scan::default();
    for (millis, frames) in (0..).zip(recordings) {
        scan.add(&Vec::from_iter(frames.iter().map(|frame| Frame { millis, ..frame.clone() })));
    }
    scan
}

/// From five scans.
fn enrolled(scans: &[Vec<Frame>]) -> Surroundings {
    Surroundings::of_enrolment(&scan(&scans[..5]), &[])
}

fn is_gone(looks: &[Look]) -> bool {
    looks.windows(3).any(|three| three == [Look::Strange; 3])
}

#[test]
fn corpus_moves_are_noticed_within_three_scans_and_no_mounted_device_is_gone() {
    let Some(folder) = cba_testkit::corpus("scans") else { return };
    let looks = |known: &Surroundings, later: &[Vec<Frame>]| {
        Vec::from_iter(later.chunks(1).map(|one| known.look(&scan(one))))
    };
    let (mut usual, mut all) = (0, 0);
    for scans in scans(&folder.join("mounted.csv"), false).values() {
        // It never matches again, so its surroundings are never brought up to date.
        for start in (0..500).step_by(100) {
            let known = enrolled(&scans[start..]);
            let looks = looks(&known, &scans[start + 5..]);
            assert!(!is_gone(&looks), "{} access points", known.count());
            if known.count() >= LEAST_SURROUNDINGS {
                (usual, all) =
                    (usual + looks.iter().filter(|&&look| look == Look::Usual).count(), all + looks.len());
            }
        }
    }
    println!("mounted: {usual} of {all} scans are as usual");

    let (spots, mut noticed, mut moves) = (scans(&folder.join("carried.csv"), true), 0, 0);
    for ((day, [x, y]), scans) in &spots {
        let known = enrolled(scans);
        for (_, there) in
            spots.iter().filter(|((then, [u, v]), _)| then == day && (x - u).pow(2) + (y - v).pow(2) >= 625)
        {
            (noticed, moves) = (noticed + u32::from(is_gone(&looks(&known, &there[..3]))), moves + 1);
        }
    }
    println!("moves of 25 m or more: {noticed} of {moves} are noticed");
    assert!(moves > 1000 && 10 * noticed >= 9 * moves);
}

#[test]
fn surroundings_follow_the_place_and_leave_out_passers_by() {
    let of = |indices: std::ops::Range<u8>| scan(&[record(here().hearing(indices), 2)]);
    let mut known = Surroundings::default();
    (0..5).for_each(|_| known.follow(&of(0..12)));
    assert_eq!((known.count(), known.look(&of(20..32))), (0, Look::Unclear));
    known.follow(&of(0..14));
    assert_eq!(known.count(), 12);
    let looks = [of(0..30), of(0..2), of(20..32), Scan::default()].map(|scan| known.look(&scan));
    assert_eq!(looks, [Look::Usual, Look::Usual, Look::Strange, Look::Empty]);
    (0..12).for_each(|_| known.follow(&of(20..32)));
    assert_eq!([of(0..12), of(20..32)].map(|scan| known.look(&scan)), [Look::Strange, Look::Usual]);
}

/// Of a recording that is refused.
fn is_restless(template: &Arc<Template>, frames: &[Frame]) -> Option<bool> {
    let mut session = Session::new(Arc::clone(template), Strictness::Standard, NOW);
    rounds(frames, 2).find_map(|round| {
        session.add(round);
        session.end_round()
    });
    (!session.finish().is_accepted()).then(|| session.is_restless())?
}

fn share(what: &str, restless: impl Iterator<Item = bool>) -> f32 {
    let all = Vec::from_iter(restless);
    let count = all.iter().filter(|&&is_restless| is_restless).count();
    println!("{what}: {count} of {} refusals are restless", all.len());
    count as f32 / all.len() as f32
}

#[test]
fn a_crowd_is_restless_and_another_spot_is_not() {
    let places = (0..10).map(|room| here().room(room).room_size(RoomSize::Medium).people(0));
    let enrolled =
        Vec::from_iter(places.filter_map(|place| Some((place, Arc::new(try_install(place, 60).ok()?)))));
    let of = |what, change: fn(Simulation, u32) -> Simulation| {
        let trials = enrolled.iter().flat_map(|one| (1..=6).map(move |trial| (one, trial)));
        share(
            what,
            trials.filter_map(|((place, template), trial)| {
                is_restless(template, &record(change(place.seed(trial.into()), trial), 30))
            }),
        )
    };
    assert!(of("another spot", |place, trial| place.place(trial)) <= 0.05);
    assert!(of("another spot, with a passer-by", |place, trial| place.place(trial).people(1)) <= 0.2);
    assert!(of("eight people", |place, _| place.occupants(8)) >= 0.8);
    of("three people", |place, _| place.occupants(3));
}

#[test]
fn corpus_people_who_walk_are_restless_and_an_empty_room_is_not() {
    let Some(folder) = cba_testkit::corpus("occupied") else { return };
    let read = |file: &str| {
        Vec::from_iter(csi_capture::open(folder.join(file)).unwrap().map(|item| item.unwrap().1))
    };
    // Any template of the same link will do, so long as it refuses them.
    let link = read("hoff/00.csv")[0].link;
    let place = here().transmitters(1).people(0).chip(link.chip).channel(link.channel);
    let mut enrolment = calibrated(place);
    enrolment.add(&record(place, 60));
    let (template, own) = (Arc::new(enrolment.finish().unwrap()), record(place, 1)[0].link);
    let activities = std::fs::read_to_string(folder.join("activities.csv")).unwrap();
    let [empty, _, _, walking] = ["empty", "sitting", "standing", "walking"].map(|activity| {
        let files = activities.lines().filter_map(|line| line.strip_suffix(&format!(",{activity}")));
        let relinked =
            |file| Vec::from_iter(read(file).into_iter().map(|frame| Frame { link: own, ..frame }));
        share(activity, files.filter_map(|file| is_restless(&template, &relinked(file))))
    });
    assert!(empty <= 0.25 && walking >= 0.75);
}
