//! What the server has the matcher learn, and how high it has it set the threshold.

use std::{sync::Arc, time::SystemTime};

use cba_proto::{
    csi::Frame,
    server::{Refusal, Reply, Request},
};
use csi_capture::sim::{Simulation, transmitter};
use csi_match::{Session, Strictness, Template};

use crate::{
    begin, begin_request, elsewhere, finish, finish_at_once, here,
    kit::{Device, Fleet, fresh},
    of_enrolled, undecided_round,
};

on_both_stores!(each_attempt_meets_a_higher_threshold_also_if_they_run_at_once);

const HOUR: u64 = 3600;

fn database(fleet: &Fleet) -> rusqlite::Connection {
    rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap()
}

fn stored_template(fleet: &Fleet) -> Vec<u8> {
    database(fleet).query_row("SELECT template FROM templates", [], |row| row.get(0)).unwrap()
}

fn take(seed: u64) -> Simulation {
    Simulation::default().seed(70_000 + seed).seconds(60).rate(4.0)
}

fn each_attempt_meets_a_higher_threshold_also_if_they_run_at_once(fleet: &Fleet) {
    let servers = [fleet.serve(), fleet.serve()];
    let mut device = Device::enrolled(fleet, &servers[0], "door");
    let mut clients = [0, 1, 0, 1].map(|replica| {
        device.address = servers[replica].address;
        begin(&mut device, fresh())
    });
    for client in &mut clients {
        let frames = of_enrolled(&device);
        assert!(matches!(undecided_round(&mut device, client, &frames), Reply::Record));
    }
    for client in &mut clients {
        assert!(matches!(
            finish_at_once(&mut device, client, &elsewhere()),
            Reply::Refused(Refusal::Mismatch)
        ));
    }
    device.prove(&here()).unwrap();
    let mut client = begin(&mut device, fresh());
    finish_at_once(&mut device, &mut client, &elsewhere());
    let proofs = fleet.audited("proof");
    let thresholds: Vec<_> = proofs.iter().map(|entry| entry["threshold"].as_f64().unwrap()).collect();
    assert!(thresholds[..4].is_sorted_by(|a, b| a < b) && thresholds[5] == thresholds[0], "{thresholds:?}");
}

/// The enrolled place in a state that its enrolment did not show.
fn other_state(seed: u64) -> Vec<Frame> {
    take(seed).moved(0.1, 0.0).frames().collect()
}

#[test]
fn settling_teaches_a_state_that_was_refused() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    let mut visit = |first: u64| {
        device.heartbeat(&here()).unwrap();
        (first..first + 3).for_each(|seed| drop(device.heartbeat(&other_state(seed))));
        device.heartbeat(&here()).unwrap();
        device.prove(&other_state(first + 3)).map(drop)
    };
    assert_eq!(visit(0), Err(Refusal::Mismatch));
    fleet.run("settle door");
    assert_eq!(visit(10), Ok(()));
    assert_eq!(device.prove(&elsewhere()), Err(Refusal::Mismatch));
}

#[test]
fn only_heartbeats_that_are_new_and_in_time_teach_when_refused() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door --settle");
    device.heartbeat(&here()).unwrap();
    let (before, seen) = (stored_template(&fleet), other_state(0));
    let mut client = begin(&mut device, fresh());
    assert!(matches!(finish_at_once(&mut device, &mut client, &seen), Reply::Refused(Refusal::Mismatch)));
    assert_eq!(device.attempt(fresh(), true, &other_state(1)), Err(Refusal::Mismatch));
    assert_eq!(device.heartbeat(&seen), Err(Refusal::Replayed));
    let mut client = begin_request(&mut device, Request::Heartbeat);
    fleet.run("settle door --end");
    assert!(matches!(finish(&mut device, &mut client, &other_state(2)), Reply::Refused(_)));
    assert!(stored_template(&fleet) == before);

    fleet.run("settle door");
    assert_eq!(device.heartbeat(&other_state(3)), Err(Refusal::StillSettling));
    assert!(stored_template(&fleet) != before);
}

/// A recording in which a fourth transmitter has replaced the first.
fn after_the_replacement(hour: u64, place: u32) -> Vec<Frame> {
    let frames = take(hour).place(place).transmitters(4).frames();
    frames.filter(|frame| frame.link.transmitter != transmitter(0)).collect()
}

/// The template after an hourly heartbeat, as the server would have it.
fn heard(template: Template, first: u64, hour: u64) -> Template {
    let mut session = Session::new(Arc::new(template.clone()), Strictness::default()).at(first + hour * HOUR);
    for round in after_the_replacement(hour, 0).chunk_by(|a, b| a.millis / 2000 == b.millis / 2000) {
        session.add(round);
        if session.end_round().is_some() {
            break;
        }
    }
    session.finish().is_accepted().then(|| session.learn()).flatten().unwrap_or(template)
}

/// Ages the stored template until one more heartbeat takes the new transmitter up, and gives that one's hour.
/// The server's clock cannot be hurried, so the days before it pass here.
fn age_to_the_brink(fleet: &Fleet) -> u64 {
    let (enrolled, now) = (
        Template::from_bytes(&stored_template(fleet)).unwrap(),
        SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs(),
    );
    let mut template = enrolled.clone();
    let is_taken_up = |hour: &u64| {
        template = heard(template.clone(), now, *hour);
        template.transmitters().contains(&transmitter(3))
    };
    let last = (0..30 * 24).find(is_taken_up).expect("a month is enough");
    let aged = (0..last).fold(enrolled, |template, hour| heard(template, now - last * HOUR, hour));
    database(fleet).execute("UPDATE templates SET template = ?1", [aged.to_bytes()]).unwrap();
    last
}

#[test]
fn a_replaced_transmitter_reaches_the_devices_config() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    device.heartbeat(&after_the_replacement(age_to_the_brink(&fleet), 0)).unwrap();
    let transmitters = device.config.unwrap().transmitters;
    assert!(transmitters.contains(&transmitter(3)));
    assert_eq!(*transmitters, Template::from_bytes(&stored_template(&fleet)).unwrap().transmitters());
    assert_eq!(fleet.audited("transmitters")[0]["added"][0], transmitter(3).to_string());
}

#[test]
fn a_moved_device_takes_up_no_transmitter() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    let (hour, before) = (age_to_the_brink(&fleet), stored_template(&fleet));
    assert_eq!(device.heartbeat(&after_the_replacement(hour, 1)), Err(Refusal::Mismatch));
    assert!(stored_template(&fleet) == before && fleet.audited("transmitters").is_empty());
}
