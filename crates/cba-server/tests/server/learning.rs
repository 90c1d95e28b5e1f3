//! What the server has the matcher learn, and how high it has it set the threshold.

use std::{sync::Arc, time::SystemTime};

use cba_proto::{
    csi::Frame,
    server::{Refusal, Reply, Request},
    settings::PROVE_ROUND_SECONDS,
};
use csi_capture::sim::{Simulation, transmitter};
use csi_match::{Session, Strictness, Template};
use serde_json::json;

use crate::{
    begin, begin_request, elsewhere, finish, finish_at_once, here,
    kit::{Device, Fleet, csr, eventually, fresh, new_key, rounds},
    of_enrolled, undecided_round,
};

on_both_stores!(each_attempt_meets_the_threshold_of_its_number_also_if_they_run_at_once);

const HOUR: u64 = 3600;

fn database(fleet: &Fleet) -> rusqlite::Connection {
    rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap()
}

fn stored_template(fleet: &Fleet) -> Vec<u8> {
    database(fleet).query_row("SELECT template FROM templates", [], |row| row.get(0)).unwrap()
}

fn store_template(fleet: &Fleet, template: &Template) {
    database(fleet).execute("UPDATE templates SET template = ?1", [template.to_bytes()]).unwrap();
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

fn take(seed: u64) -> Simulation {
    Simulation::default().seed(70_000 + seed).seconds(60).rate(4.0)
}

fn each_attempt_meets_the_threshold_of_its_number_also_if_they_run_at_once(fleet: &Fleet) {
    let servers = [fleet.serve(), fleet.serve()];
    let mut device = Device::installed(fleet, &servers[0], "door");
    let mut clients = [0, 1, 0, 1, 0, 1, 0].map(|replica| {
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
    // Attempts with even numbers have a lower rank, and the first three ranks are free.
    for (threshold, rank) in thresholds.iter().zip([3.0_f64, 3.0, 3.0, 3.0, 5.0, 6.0, 7.0]) {
        assert!((threshold - thresholds[0] - 1.5 * (rank / 3.0).ln()).abs() < 0.02, "{thresholds:?}");
    }
    assert_eq!(thresholds[8], thresholds[0]);
}

/// The enrolled place with a pattern that its enrolment did not show.
fn other_pattern(seed: u64) -> Vec<Frame> {
    take(seed).moved(0.1, 0.0).frames().collect()
}

#[test]
fn settling_teaches_a_pattern_that_counts_once_it_is_confirmed() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door");
    let mut visit = |first: u64| {
        device.heartbeat(&here()).unwrap();
        (first..first + 3).for_each(|seed| drop(device.heartbeat(&other_pattern(seed))));
        device.heartbeat(&here()).unwrap();
        device.prove(&other_pattern(first + 3)).map(drop)
    };
    assert_eq!(visit(0), Err(Refusal::Mismatch));
    fleet.run("settle door");
    assert_eq!(visit(10), Err(Refusal::Mismatch));
    fleet.run("settle door --confirm");
    assert!(device.prove(&other_pattern(20)).is_ok());
    assert_eq!(device.prove(&elsewhere()), Err(Refusal::Mismatch));
}

#[test]
fn only_heartbeats_that_are_new_and_in_time_teach_when_refused() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door --settle");
    device.heartbeat(&here()).unwrap();
    let (before, seen) = (stored_template(&fleet), other_pattern(0));
    let mut client = begin(&mut device, fresh());
    assert!(matches!(finish_at_once(&mut device, &mut client, &seen), Reply::Refused(Refusal::Mismatch)));
    assert_eq!(device.attempt(fresh(), true, &other_pattern(1)), Err(Refusal::Mismatch));
    assert_eq!(device.heartbeat(&seen), Err(Refusal::Replayed));
    let mut client = begin_request(&mut device, Request::Heartbeat);
    fleet.run("settle door --end");
    assert!(matches!(finish(&mut device, &mut client, &other_pattern(2)), Reply::Refused(_)));
    assert!(stored_template(&fleet) == before);

    fleet.run("settle door --discard");
    let before = stored_template(&fleet);
    fleet.run("settle door");
    assert_eq!(device.heartbeat(&other_pattern(3)), Err(Refusal::StillSettling));
    assert!(stored_template(&fleet) != before);
}

#[test]
fn a_device_with_one_transmitter_that_is_moved_while_it_settles_gains_nothing() {
    let fleet = Fleet::new(None);
    let server = fleet.set("unconfirmed_after = '1s'").serve();
    let lone = |place, seed| take(seed).transmitters(1).place(place);
    let at = |place, seed| Vec::from_iter(lone(place, seed).frames());
    let mut device = Device::calibrated(&fleet, &server, "door --settle", take(0));
    device.enrol(fresh(), &Vec::from_iter(lone(0, 0).seconds(120).frames())).unwrap();
    let is_refused_there = |device: &mut Device, seed| {
        let request = Request::Certify { csr: csr(&new_key()) };
        let reply = device.exchange(request, &rounds(&at(1, seed), PROVE_ROUND_SECONDS)).unwrap();
        assert!(matches!(reply, Reply::Refused(Refusal::StillSettling | Refusal::Mismatch)), "{reply:?}");
        assert_eq!(device.attempt(fresh(), true, &at(1, seed + 1)), Err(Refusal::Mismatch));
        assert_eq!(device.prove(&at(1, seed + 2)), Err(Refusal::Mismatch));
        // Or a raised threshold might be all that refuses it.
        fleet.run("unlock door");
    };
    [10, 20, 30].into_iter().for_each(|seed| is_refused_there(&mut device, seed));
    assert!(fleet.json("show door")["unconfirmed_since"].is_string());

    // It is brought back while it settles, recognised, and taken there again.
    (40..43).for_each(|seed| device.heartbeat(&at(0, seed)).unwrap());
    is_refused_there(&mut device, 50);
    fleet.run("settle door --end");
    eventually(|| (fleet.json("devices")[0]["presence"] == "unconfirmed").then_some(()));
    is_refused_there(&mut device, 60);
    assert_eq!(fleet.json("show door")["presence"], "unconfirmed");

    fleet.run("settle door --discard");
    is_refused_there(&mut device, 70);
    assert!(fleet.audited("certificate").is_empty() && device.prove(&at(0, 80)).is_ok());
}

#[test]
fn a_device_that_is_refused_all_through_its_settling_learns_and_works_once_that_is_confirmed() {
    let fleet = Fleet::new(None);
    let server = fleet.set("max_failures = 2").serve();
    let mut device = Device::installed(&fleet, &server, "door --settle");
    (0..2).for_each(|seed| assert_eq!(device.prove(&other_pattern(seed)), Err(Refusal::Mismatch)));
    assert!(matches!(device.prove(&other_pattern(2)), Err(Refusal::RateLimited { .. })));
    (10..20).for_each(|seed| assert_eq!(device.heartbeat(&other_pattern(seed)), Err(Refusal::StillSettling)));
    assert_eq!(fleet.json("show door")["unaccepted_attempts"], 12);

    fleet.run("settle door --confirm");
    assert_eq!(fleet.json("show door")["unaccepted_attempts"], 0);
    assert!(device.prove(&other_pattern(20)).is_ok());
    assert_eq!(device.heartbeat(&other_pattern(21)), Ok(()));
    let listed = fleet.json("devices")[0].take();
    assert_eq!([&listed["presence"], &listed["warnings"]], [&json!("in_place"), &json!([])]);
}

#[test]
fn the_operator_is_told_of_unconfirmed_candidates_and_decides_on_them() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door");
    fleet.tells(0, "settle door --confirm", "nothing that is unconfirmed");
    for (seed, word, expected) in [(0, "discard", Err(Refusal::Mismatch)), (10, "confirm", Ok(()))] {
        fleet.tells(0, "settle door", "settle door --confirm");
        assert_eq!(device.heartbeat(&other_pattern(seed)), Err(Refusal::StillSettling));
        assert_eq!(device.prove(&other_pattern(seed + 1)), Err(Refusal::Mismatch));
        let since = fleet.json("devices")[0]["unconfirmed_since"].clone();
        assert!(since.is_string() && fleet.run("show door").contains("settle door --discard"));

        fleet.tells(0, &format!("settle door --{word}"), "settles no longer");
        assert!(fleet.audited("settle").iter().any(|entry| entry[format!("{word}ed_since")] == since));
        assert_eq!(device.heartbeat(&elsewhere()), Err(Refusal::Mismatch));
        assert_eq!(fleet.json("devices")[0]["unconfirmed_since"], json!(null));
        assert_eq!(device.prove(&other_pattern(seed + 2)).map(drop), expected);
        assert!(device.prove(&here()).is_ok());
    }
}

#[test]
fn the_word_on_a_new_settling_does_not_cover_an_old_theft() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door --settle");
    device.heartbeat(&elsewhere()).unwrap_err();
    fleet.tells(0, "settle door --for 2d", "settles until");
    fleet.run("settle door --end");
    fleet.tells(2, "settle door", "unconfirmed candidates from an earlier settling");
    fleet.tells(0, "settle door --discard", "is discarded");
    fleet.run("settle door");
    fleet.run("settle door --confirm");
    assert_eq!(device.prove(&elsewhere()), Err(Refusal::Mismatch));
}

#[test]
fn a_link_must_be_good_enough_for_the_devices_strictness() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::calibrated(&fleet, &server, "door --strictness strict --settle", take(0));
    let weak = |seed| Vec::from_iter(take(seed).transmitters(1).people(0).snr_db(0.5).seconds(100).frames());
    assert!(
        matches!(device.enrol(fresh(), &weak(0)), Err(Refusal::Unfit(cause)) if cause.contains("too weak"))
    );
    fleet.run("configure door --strictness lenient");
    assert_eq!(device.enrol(fresh(), &weak(1)), Ok(()));
    assert!(!fleet.tells(0, "configure door --strictness standard", "next contact").contains("warning"));
    fleet.tells(0, "configure door --strictness strict", "too poor for this strictness");
}

#[test]
fn candidates_are_a_warning_from_the_end_of_the_settling_until_the_operator_decides() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door --settle");
    let warnings = || fleet.json("devices")[0]["warnings"].take();
    device.heartbeat(&other_pattern(0)).unwrap_err();
    device.heartbeat(&here()).unwrap();
    assert_eq!(warnings(), json!([]));
    fleet.tells(0, "settle door --end", "settle door --confirm");
    device.heartbeat(&here()).unwrap();
    assert_eq!(warnings(), json!(["settling unconfirmed"]));
    assert!(server.get("/devices/door").contains("settle door --confirm"));
    fleet.run("settle door --confirm");
    assert_eq!(warnings(), json!([]));
}

/// A further transmitter, whose echoes are strong enough for a link without a calibration.
const NEW: u8 = 7;

/// A recording in which that one has replaced the first.
fn after_the_replacement(hour: u64, place: u32) -> Vec<Frame> {
    take(hour).place(place).hearing([1, 2, NEW]).frames().collect()
}

/// The template after an hourly heartbeat, as the server would have it.
fn heard(template: Template, first: u64, hour: u64) -> Template {
    let mut session = Session::new(Arc::new(template.clone()), Strictness::default(), first + hour * HOUR);
    for round in after_the_replacement(hour, 0).chunk_by(|a, b| a.millis / 2000 == b.millis / 2000) {
        session.add(round);
        if session.end_round().is_some() {
            break;
        }
    }
    session.finish().is_accepted().then(|| session.learn()).flatten().unwrap_or(template)
}

fn has_dropped_the_old(template: &Template) -> bool {
    !template.transmitters().contains(&transmitter(0))
}

fn has_taken_up_the_new(template: &Template) -> bool {
    template.transmitters().contains(&transmitter(NEW))
}

/// Ages the stored template until one more heartbeat brings a change, and gives that one's hour.
/// The server's clock cannot be hurried, so the days before it pass here.
fn age_to_the_brink(fleet: &Fleet, has_changed: fn(&Template) -> bool) -> u64 {
    let (enrolled, now) = (Template::from_bytes(&stored_template(fleet)).unwrap(), now());
    let mut template = enrolled.clone();
    let brings_it = |hour: &u64| {
        template = heard(template.clone(), now, *hour);
        has_changed(&template)
    };
    let last = (0..30 * 24).find(brings_it).expect("a month is enough");
    store_template(
        fleet,
        &(0..last).fold(enrolled, |template, hour| heard(template, now - last * HOUR, hour)),
    );
    last
}

#[test]
fn a_dead_transmitter_is_dropped_and_audited() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door");
    device.heartbeat(&after_the_replacement(age_to_the_brink(&fleet, has_dropped_the_old), 0)).unwrap();
    assert_eq!(*device.config.unwrap().transmitters, [transmitter(1), transmitter(2)]);
    let [entry] = &fleet.audited("transmitters")[..] else { panic!("{:?}", fleet.audit()) };
    assert_eq!(entry["device"], "door");
    assert_eq!((&entry["dropped"], &entry["added"]), (&json!([transmitter(0).to_string()]), &json!([])));
}

#[test]
fn a_replaced_transmitter_reaches_the_devices_config() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door");
    device.heartbeat(&after_the_replacement(age_to_the_brink(&fleet, has_taken_up_the_new), 0)).unwrap();
    let transmitters = device.config.unwrap().transmitters;
    assert!(transmitters.contains(&transmitter(NEW)));
    assert_eq!(*transmitters, Template::from_bytes(&stored_template(&fleet)).unwrap().transmitters());
    assert_eq!(fleet.audited("transmitters")[0]["added"][0], transmitter(NEW).to_string());
}

#[test]
fn a_moved_device_takes_up_no_transmitter() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door");
    let (hour, before) = (age_to_the_brink(&fleet, has_taken_up_the_new), stored_template(&fleet));
    assert_eq!(device.heartbeat(&after_the_replacement(hour, 1)), Err(Refusal::Mismatch));
    assert!(stored_template(&fleet) == before && fleet.audited("transmitters").is_empty());
}
