//! Starting and ending a device's settling, and which recordings it concerns.

use std::time::{Duration, SystemTime};

use cba_proto::server::{Refusal, Reply, Request};
use serde_json::Value;

use crate::{
    elsewhere, here,
    kit::{Device, Fleet, enrolment_rounds, eventually, fresh, recording},
};

on_both_stores!(
    settling_is_off_unless_asked_for_and_concerns_only_heartbeats,
    an_invites_settling_starts_at_enrolment,
    settling_ends_with_its_time_a_reset_an_invite_or_a_revocation,
);

fn settling(fleet: &Fleet) -> Option<String> {
    fleet.json("devices")[0]["settling"].as_str().map(String::from)
}

fn minutes_left(fleet: &Fleet) -> u64 {
    let end = humantime::parse_rfc3339(fleet.json("devices")[0]["settling_until"].as_str().unwrap()).unwrap();
    end.duration_since(SystemTime::now()).unwrap().as_secs().div_ceil(60)
}

fn settling_is_off_unless_asked_for_and_concerns_only_heartbeats(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    assert_eq!((settling(fleet), device.heartbeat(&elsewhere())), (None, Err(Refusal::Mismatch)));
    fleet.tells(0, "settle door --end", "was not settling");

    fleet.tells(0, "settle door --for 2h", "door settles until");
    assert!((110..=120).contains(&minutes_left(fleet)));
    assert!(fleet.run("devices").contains(&settling(fleet).unwrap()));
    assert_eq!(device.heartbeat(&elsewhere()), Err(Refusal::StillSettling));
    assert_eq!(device.prove(&elsewhere()), Err(Refusal::Mismatch));
    assert_eq!(device.heartbeat(&here()), Ok(()));
    assert_eq!(fleet.json("show door")["unaccepted_attempts"], 0);

    fleet.tells(0, "settle door --end", "settles no longer");
    assert_eq!((settling(fleet), device.heartbeat(&recording(2, 60))), (None, Err(Refusal::Mismatch)));
    let [start, end] = &fleet.audited("settle")[..] else { panic!("{:?}", fleet.audit()) };
    assert!(start["settles"].as_str().unwrap().starts_with("until 2") && start["by"].is_string());
    assert_eq!(end["ended_by"], "settle");
}

fn an_invites_settling_starts_at_enrolment(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::registered(fleet, &server, "door --settle");
    assert_eq!(settling(fleet).unwrap(), "for 1day from enrolment");
    assert_eq!(fleet.json("devices")[0]["settling_until"], Value::Null);
    device.enrol(fresh(), &recording(0, 120)).unwrap();
    assert!((1430..=1440).contains(&minutes_left(fleet)));
    assert_eq!(fleet.audited("settle").len(), 2);
    let (_, reply) = device.open(Request::Assess).unwrap();
    assert!(matches!(reply, Reply::Assessment(text) if text.contains("the device settles until")));

    // The word is given for whoever redeems the invite, and not for the key that it replaces.
    let invite = fleet.invite("door --replace --settle 3h");
    assert_eq!(device.heartbeat(&elsewhere()), Err(Refusal::Mismatch));
    let mut successor = Device::new(&invite.keys, server.address);
    successor.register(&invite).unwrap();
    successor.enrol(fresh(), &recording(0, 120)).unwrap();
    assert!((170..=180).contains(&minutes_left(fleet)));
}

fn settling_ends_with_its_time_a_reset_an_invite_or_a_revocation(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    fleet.run("settle door --for 1s");
    eventually(|| settling(fleet).is_none().then_some(()));
    assert_eq!(device.heartbeat(&elsewhere()), Err(Refusal::Mismatch));
    assert_eq!(fleet.audited("settle").pop().unwrap()["ended_by"], "time");
    for command in ["invite", "reset", "revoke"] {
        fleet.run("settle door");
        assert!(settling(fleet).is_some());
        fleet.tells(
            0,
            &format!("{command} door{}", if command == "invite" { " --replace" } else { "" }),
            if command == "revoke" { "" } else { "settles no longer" },
        );
        assert_eq!(settling(fleet), None);
        assert_eq!(fleet.audited("settle").pop().unwrap()["ended_by"], command);
    }
    fleet.tells(2, "settle door", "door is revoked");
}

#[test]
fn an_enrolment_that_counted_on_settling_fails_without_it() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let (mut device, attempt) = (Device::registered(&fleet, &server, "door"), fresh());
    fleet.tells(0, "settle door --for 7d", "settles for 7days from enrolment");
    let (mut client, reply) = device.open(Request::Enrol { attempt }).unwrap();
    assert!(matches!(reply, Reply::Visit(_)), "{reply:?}");
    fleet.run("settle door --end");
    let reply = device.upload(&mut client, enrolment_rounds(&recording(0, 120))).unwrap();
    assert!(
        matches!(reply, Reply::Refused(Refusal::Unfit(cause)) if cause.contains("called off the settling"))
    );
    assert_eq!(device.enrol(attempt, &recording(0, 120)), Ok(()));
}

#[test]
fn a_clock_that_is_set_back_revives_no_permission() {
    let fleet = Fleet::new(None);
    let Some(later) = fleet.serve_with_clock("+2d") else { return };
    let [mut settled, mut reset] =
        ["settled", "reset"].map(|name| Device::enrolled(&fleet, &later, &format!("{name} --expires 3d")));
    fleet.run("settle settled");
    fleet.run("reset reset --keep-place");
    let set_back = fleet.serve();
    for device in [&mut settled, &mut reset] {
        assert_eq!(device.heartbeat(&here()), Ok(()));
        device.address = set_back.address;
    }
    assert_eq!(settled.heartbeat(&elsewhere()), Err(Refusal::Mismatch));
    assert_eq!(
        [&fleet.audited("settle")[1]["ended_by"], &fleet.audited("permission")[0]["ended_by"]],
        ["time"; 2]
    );
    assert_eq!(reset.enrol(fresh(), &recording(1, 120)), Err(Refusal::AlreadyEnrolled));
}

#[test]
fn a_settling_time_has_limits() {
    let fleet = Fleet::new(None);
    let too_long = (Duration::from_hours(7 * 24) + Duration::from_secs(1)).as_secs();
    fleet.tells(2, &format!("invite door --settle {too_long}s"), "the most is 7d");
    fleet.tells(2, &format!("settle door --for {too_long}s"), "the most is 7d");
    fleet.tells(2, "settle door --for 0s", "the least is 1s");
    fleet.tells(2, "settle door --for 1h --end", "cannot be used with");
    fleet.tells(2, "settle door", "no device is called door");
    assert_eq!(fleet.audit().len(), 1);
}
