//! A radio that visits several channels in turn.

use std::sync::Arc;

use cba_proto::csi::Frame;
use csi_capture::sim::{RoomSize, Simulation};
use csi_match::{Session, Strictness, Template};

use crate::device::{DAY, Device, HOUR, MINUTE};
use crate::succession::{active, live};
use crate::{calibrated, finish, here, in_parallel, record, rounds};

const TUNABLE: &[u8] = &[1, 6, 11, 36, 40, 44, 48, 52, 100, 116, 132, 149];

/// What a radio hears that stays on each channel for so many seconds.
fn toured(place: Simulation, seconds: u32, tour: &[u8], stay: u32) -> Vec<Frame> {
    let mut frames = record(place, seconds);
    frames.retain(|frame| frame.link.channel == tour[(frame.millis / 1000 / stay) as usize % tour.len()]);
    frames
}

fn enrol_on(place: Simulation, tour: &[u8]) -> Option<Arc<Template>> {
    finish(calibrated(place), &toured(place, 200, tour, 5)).ok().map(Arc::new)
}

fn is_accepted(template: &Arc<Template>, place: Simulation) -> bool {
    let mut session = Session::new(template.clone(), Strictness::Standard, crate::NOW);
    for round in rounds(&toured(place, 60, &template.channels(), 2), 2) {
        session.add(round);
        if session.end_round().is_some() {
            break;
        }
    }
    session.finish().is_accepted()
}

fn touring_device(place: Simulation) -> Device {
    Device { searchable: Some(TUNABLE), ..Device::new(enrol_on(place, &[1, 6, 11]).unwrap()) }
}

/// Prints the figures of docs/accuracy.md.
#[test]
fn more_channels_refuse_less() {
    const CHANNELS: [u8; 4] = [1, 11, 36, 149];
    for (size, occupants) in [(RoomSize::Small, 0), (RoomSize::Medium, 1)] {
        let errors = |count: usize| {
            let by_room = in_parallel(&Vec::from_iter(0..16), |&room| {
                let place = here().room(room).room_size(size).transmitters(4);
                let place = place.channels(CHANNELS).people(0);
                let Some(template) = enrol_on(place, &CHANNELS[..count]) else { return (6, 0) };
                let refused =
                    (1..=6).filter(|&seed| !is_accepted(&template, place.occupants(occupants).seed(seed)));
                (refused.count(), (1..=6).filter(|&other| is_accepted(&template, place.place(other))).count())
            });
            by_room.into_iter().fold((0, 0), |sum, room| (sum.0 + room.0, sum.1 + room.1))
        };
        let [one, two, four] = [1, 2, 4].map(errors);
        println!(
            "{size:?}: false rejects and accepts of 96 each, on 1, 2 and 4 channels: {one:?} {two:?} {four:?}"
        );
        assert!(2 * four.0 < one.0 && four.1 <= one.1, "{size:?}: {one:?} {four:?}");
    }
}

#[test]
fn an_access_point_that_changes_its_channel_is_found_again() {
    for (room, moved_to) in [(0, 6), (1, 44), (2, 149)] {
        let place = here().room(room).room_size(RoomSize::Large).channels([1, 6, 11]);
        let mut device = touring_device(place);
        let moved = place.channels([1, 6, moved_to]);
        assert_eq!(live(&mut device, moved, 2), 0, "it costs only its share");
        assert!(device.template.assessment().contains(&format!("has moved to channel {moved_to}")));
        assert!(!device.would_accept(moved.hearing([0, 2])), "it does not count yet");

        assert_eq!(live(&mut device, moved, 3), 0);
        let channels = device.template.channels();
        assert!(channels.contains(&moved_to) && !channels.contains(&11), "{channels:?}");
        assert_eq!(active(&device), [0, 1, 2]);
        assert!(device.would_accept(moved.hearing([0, 2])));
        assert!((1..10).all(|other| !device.would_accept(moved.place(other))));
    }
}

#[test]
fn one_moved_access_point_counts_early_and_a_second_never_does() {
    let place = here().room_size(RoomSize::Large).transmitters(4).people(0).channels([1, 6, 11, 11]);
    let (mut device, moved) = (touring_device(place), place.channels([1, 6, 36, 44]));
    device.now += 3 * DAY;
    let on_new_channels =
        |device: &Device| device.template.channels().iter().filter(|&&one| one > 11).count();
    assert!((0..36).all(|seed| device.heartbeat(moved.seed(seed))));
    assert_eq!(on_new_channels(&device), 1);
    assert_eq!((live(&mut device, moved, 2), on_new_channels(&device)), (0, 1));
    assert!(!device.would_accept(moved.hearing([2, 3])));
}

/// Of an empty room's hours in a month, those without a match, if this share of its four access points changes
/// its channel within its band in ten days. There are none if it cannot enrol.
fn hours_without_a_match(room: u64, size: RoomSize, share: f64) -> Option<u32> {
    let (mut random, mut channels) = (fastrand::Rng::with_seed(room), [1, 6, 11, 36]);
    let place = here().room(room).room_size(size).transmitters(4).people(0);
    let template =
        enrol_on(place.channels(channels), &channels).filter(|one| one.transmitters().len() == 4)?;
    let (mut device, mut missed, mut changed) =
        (Device { searchable: Some(TUNABLE), ..Device::new(template) }, 0, 0);
    let start = device.now;
    for hour in 0..30 * 24 {
        for channel in &mut channels {
            if random.f64() < -(1.0 - share).ln() / 240.0 {
                let others = TUNABLE.iter().filter(|&one| one != channel && (*one > 14) == (*channel > 14));
                (*channel, changed) = (*random.choice(Vec::from_iter(others)).unwrap(), hour);
            }
        }
        device.now = start + hour * HOUR + MINUTE;
        let today = place.channels(channels).day(hour as u32 / 24);
        // To save time, heartbeats have their true pace only while they search.
        let beats = if hour - changed < 2 { 12 } else { 1 };
        let matches = (0..beats).filter(|beat| device.heartbeat(today.seed(12 * hour + beat + 1))).count();
        missed += u32::from(matches == 0);
        if missed >= 24 {
            return Some(missed + (30 * 24 - 1 - hour as u32));
        }
    }
    Some(missed)
}

#[test]
#[ignore = "prints the figures of docs/causes.md, in some minutes"]
fn a_month_of_access_points_that_change_their_channels() {
    for (size, share) in
        [RoomSize::Large, RoomSize::Medium].into_iter().flat_map(|size| [(size, 0.08), (size, 0.25)])
    {
        let rooms = in_parallel(&Vec::from_iter(0..100), |&room| hours_without_a_match(room, size, share));
        let missed = Vec::from_iter(rooms.into_iter().flatten());
        let kept = 100.0 - 100.0 * f64::from(missed.iter().sum::<u32>()) / (720.0 * missed.len() as f64);
        println!(
            "{size:?}, {share}: {kept:.2}% of the hours of {} rooms; hours without: {:?}",
            missed.len(),
            Vec::from_iter(missed.iter().filter(|&&hours| hours > 0))
        );
    }
}

#[test]
fn an_access_point_that_comes_back_keeps_its_old_links() {
    let place = here().room_size(RoomSize::Large).channels([1, 6, 11]);
    let mut device = touring_device(place);
    live(&mut device, place.channels([1, 6, 44]), 1);
    assert!(device.would_accept(place.hearing([0, 2])));
    assert_eq!(live(&mut device, place, 3), 0);
    assert_eq!(device.template.channels(), [1, 6, 11]);
    assert!(!device.template.assessment().contains("has moved"));
}

#[test]
fn a_moved_device_does_not_find_its_access_points_on_other_channels() {
    let place = here().channels([1, 6, 11]);
    let mut device = touring_device(place);
    assert_eq!(live(&mut device, place.place(1).channels([1, 40, 44]), 2), 48);
    assert_eq!(device.writes, 0);
}
