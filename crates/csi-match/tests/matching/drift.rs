//! A template follows its room for years, and does not follow a device that is carried.

use std::sync::Arc;

use csi_capture::sim::{Simulation, transmitter};
use csi_match::{Session, Strictness, Template};

use crate::device::{DAY, Device, HOUR};
use crate::{NOW, enrol, here, in_parallel, listen, record, session};

/// The hours of a year in which some heartbeat was accepted. Two people are in from 8 to 18, and take new
/// spots every half hour.
fn confirmed_hours(place: Simulation) -> u32 {
    let mut device = Device::enrol(place);
    let start = device.now;
    let is_confirmed = |&hour: &u32| {
        device.now = start + u64::from(hour) * HOUR;
        let room = place.day(hour / 24).occupants(if (8..18).contains(&(hour % 24)) { 2 } else { 0 });
        (0..12).any(|beat| device.heartbeat(room.seed((2 * hour + beat / 6).into())))
    };
    let confirmed = (0..365 * 24).filter(is_confirmed).count() as u32;
    println!(
        "{confirmed} of 8760 hours, {} writes, {} bytes",
        device.writes,
        device.template.to_bytes().len()
    );
    confirmed
}

/// A lone transmitter is refused for as long as someone sits in its way.
#[test]
fn a_year_of_drift_and_people_is_confirmed() {
    let places = [here(), here().room(1).transmitters(1), here().room(2), here().room(5).transmitters(1)];
    let confirmed = in_parallel(&places, |&place| confirmed_hours(place));
    for (confirmed, percent) in confirmed.into_iter().zip([99, 98, 99, 98]) {
        assert!(100 * confirmed >= percent * 8760, "{confirmed}");
    }
}

/// The metres that a device gains in a year. Its carrier sees every verdict, waits so long after each
/// step, and steps back after a refusal. The room does not drift, which would only hinder them.
fn carried_metres(start: Simulation, step_metres: f64, pause: u64) -> f64 {
    let mut device = Device::enrol(start);
    let (began, mut steps, mut furthest) = (device.now, 0_u32, 0);
    for turn in 0..365 * DAY / pause {
        device.now = began + turn * pause;
        let at = |steps: u32| start.seed(turn).moved(f64::from(steps) * step_metres, 0.0);
        if device.heartbeat(at(steps + 1)) {
            steps += 1;
        } else if !device.heartbeat(at(steps)) {
            steps = steps.saturating_sub(1);
        }
        furthest = furthest.max(steps);
    }
    f64::from(furthest) * step_metres
}

#[test]
fn a_carried_device_gains_at_most_a_metre_in_a_year() {
    let paces = [
        (0.001, 6 * HOUR),
        (0.004, 12 * HOUR),
        (0.01, DAY),
        (0.02, 7 * DAY),
        (0.002, 6 * HOUR),
        (0.012, 6 * DAY + HOUR),
        (0.06, DAY),
        (0.3, DAY),
    ];
    let places = [
        here(),
        here().room(1).transmitters(1),
        here().room(2).transmitters(1),
        here().room(3).transmitters(2),
    ];
    let walks: Vec<_> = places.into_iter().flat_map(|place| paces.map(|pace| (place, pace))).collect();
    let gains = in_parallel(&walks, |&(place, (step, pause))| carried_metres(place, step, pause));
    println!("{gains:.2?}");
    let most = gains.into_iter().fold(0.0, f64::max);
    assert!(most > 0.15, "the walks must put learning to work");
    assert!(most <= 1.0, "{most} m");
}

#[test]
fn a_steady_place_is_rarely_worth_a_write() {
    let mut device = Device::enrol(here());
    assert!((1..=288).all(|seed| device.heartbeat(here().seed(seed))));
    assert!(device.writes <= 20, "{}", device.writes);
}

#[test]
fn frames_of_another_place_within_an_accepted_proof_teach_nothing() {
    let mut template = enrol(here());
    let mixed = |seed| {
        let mut frames = record(here().hearing([0, 1]).seed(seed), 14);
        frames.extend(record(here().hearing([2]).place(1).seed(seed), 14));
        frames.sort_by_key(|frame| frame.millis);
        frames
    };
    let foreign_score = |template: &Arc<Template>| {
        let foreign = session(template, &mixed(9), Strictness::Standard).explanation().transmitters.remove(2);
        assert_eq!(foreign.transmitter, transmitter(2));
        foreign.score
    };
    let before = foreign_score(&template);
    for day in 1..6 {
        let session = Session::new(Arc::clone(&template), Strictness::Standard, NOW + day * DAY);
        let mut session = listen(session, &mixed(day));
        assert!(session.finish().is_accepted());
        template = session.learn().map_or(template, Arc::new);
    }
    assert_eq!(foreign_score(&template), before);
}
