//! The ways back for an honest device, and for an operator who slipped.

use std::fs;

use cba_proto::{
    Assurance, Proof,
    csi::Frame,
    server::{Refusal, Reply, Request},
};
use csi_capture::sim::transmitter;
use serde_json::json;

use crate::{
    elsewhere, here,
    kit::{Device, Fleet, eventually, fresh, recording, rounds},
    pairing,
};

on_both_stores!(
    silence_is_no_failure,
    a_queue_of_failures_leaves_room_for_a_live_proof,
    unlocking_clears_the_attempts_and_keeps_the_place,
    a_new_invite_keeps_the_terms_and_the_place_until_an_enrolment_succeeds,
    a_deleted_device_leaves_only_its_audit_entries,
    names_cannot_differ_only_in_capitals,
);

fn counts(fleet: &Fleet) -> [u64; 2] {
    let shown = fleet.json("show door");
    ["recent_failures", "unaccepted_attempts"].map(|field| shown[field].as_u64().unwrap())
}

fn silence_is_no_failure(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    let of_one = |frame: &Frame| frame.link.transmitter == transmitter(0);
    for deferred in [true, false] {
        for _ in 0..16 {
            assert_eq!(device.attempt(fresh(), deferred, &[]), Err(Refusal::TooLittleEvidence));
        }
        let frames = Vec::from_iter(recording(0, 10).into_iter().filter(of_one));
        assert_eq!(device.attempt(fresh(), deferred, &frames), Err(Refusal::TooLittleEvidence));
    }
    assert_eq!((counts(fleet), fleet.audited("proof").len()), ([0, 0], 20));
    assert!(device.prove(&here()).is_ok());
}

fn a_queue_of_failures_leaves_room_for_a_live_proof(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    let refusals = (0..16).map(|_| device.attempt(fresh(), true, &elsewhere()).unwrap_err());
    assert_eq!(refusals.take_while(|refusal| *refusal == Refusal::Mismatch).count(), 5);
    assert!(device.prove(&here()).is_ok());
    assert_eq!(device.attempt(fresh(), true, &elsewhere()), Err(Refusal::Mismatch));
}

fn unlocking_clears_the_attempts_and_keeps_the_place(fleet: &Fleet) {
    let server = fleet.set("max_failures = 2").serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    (0..2).for_each(|_| assert_eq!(device.prove(&elsewhere()), Err(Refusal::Mismatch)));
    assert!(matches!(device.prove(&here()), Err(Refusal::RateLimited { .. })));
    fleet.run("unlock door");
    assert_eq!(counts(fleet), [0, 0]);
    assert!(device.prove(&here()).is_ok());
    assert_eq!(fleet.audited("unlock")[0]["unaccepted_attempts"], 2);
    fleet.run("revoke door");
    fleet.tells(0, "unlock door", "still revoked");
    assert_eq!(device.sync(), Err(Refusal::Revoked));
}

fn a_new_invite_keeps_the_terms_and_the_place_until_an_enrolment_succeeds(fleet: &Fleet) {
    let (server, sensor) = (fleet.serve(), pairing(fleet, "pairing").sensor);
    Device::enrolled(fleet, &server, "door --sensor pairing --assurance tee");
    let invite = fleet.invite("door --replace");
    assert_eq!(invite.sensor.as_ref().map(|named| named.key), Some(sensor.key));
    let mut device = Device::new(&invite.keys, server.address);
    device.register(&invite).unwrap();
    assert_eq!(device.config.clone().unwrap().pairing.unwrap().sensor.key, sensor.key);
    assert!(matches!(device.enrol(fresh(), &[]), Err(Refusal::Unfit(_))));
    assert_eq!(device.prove(&here()).unwrap().assurance, Assurance::Tee);
    assert_eq!(fleet.json("show door")["warnings"], json!(["may enrol again"]));

    for place in [1, 2] {
        assert_eq!(device.enrol(fresh(), &recording(place, 120)), Ok(()));
        assert_eq!(device.prove(&recording(place - 1, 60)), Err(Refusal::Mismatch));
        assert_eq!(device.enrol(fresh(), &recording(0, 120)), Err(Refusal::AlreadyEnrolled));
        fleet.tells(0, "reset door --keep-place", "can enrol again until");
        assert!(device.prove(&recording(place, 60)).is_ok());
    }
    assert!(fleet.invite("door --replace --no-sensor").sensor.is_none());
}

fn a_deleted_device_leaves_only_its_audit_entries(fleet: &Fleet) {
    let server = fleet.serve();
    let [mut device, mut other] = ["door", "gate"].map(|name| Device::enrolled(fleet, &server, name));
    device.prove(&elsewhere()).unwrap_err();
    let waiting = fleet.invite("door --replace");
    fleet.run("delete door");
    assert_eq!(device.sync(), Err(Refusal::UnknownDevice));
    assert_eq!(device.register(&waiting), Err(Refusal::InviteUnknown));
    fleet.tells(2, "delete door", "no device is called door");
    assert!(fleet.run("audit --device door").contains(r#""event":"delete""#));
    fleet.tells(0, "audit --device Gate", "no device is called Gate");
    assert!(other.prove(&here()).is_ok());

    let mut successor = Device::registered(fleet, &server, "door");
    assert_eq!(successor.prove(&here()), Err(Refusal::NotEnrolled));
    assert_eq!(fleet.json("show door")["verdicts"], json!([]));
    fleet.tells(2, "explain door", "no refused proof");
}

fn names_cannot_differ_only_in_capitals(fleet: &Fleet) {
    fleet.invite("Door-1");
    fleet.tells(2, "invite door-1", "Door-1 exists");
    fleet.invite("Door-1");
    fleet.run("delete Door-1");
    fleet.invite("door-1");
}

#[test]
fn a_slip_on_a_working_device_leaves_no_lasting_warning_or_setting() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let (mut device, warnings) =
        (Device::enrolled(&fleet, &server, "door"), || fleet.json("show door")["warnings"].take());
    fleet.invite("door --replace --assurance isolated");
    fleet.invite("door --replace --expires 1s");
    eventually(|| (warnings() == json!(["invite expired"])).then_some(()));
    device.prove(&here()).unwrap();
    assert_eq!(warnings(), json!([]));
    fleet.tells(0, "invite door --replace", "with the assurance software,");
    fleet.run("reset door --keep-place");
    fleet.run("revoke door");
    assert_eq!(warnings(), json!([]));
}

#[test]
fn the_assurance_changes_without_an_enrolment() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    fleet.tells(0, "configure door --assurance tee", "vouches for the key");
    assert_eq!(device.prove(&here()).unwrap().assurance, Assurance::Tee);
    assert_eq!(fleet.audited("configure")[0]["terms"]["assurance"], "tee");
}

#[test]
fn a_recording_keeps_the_assurance_that_it_began_with_unless_that_is_lowered() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    for assurance in ["isolated", "software"] {
        let (mut client, _) =
            device.open(Request::Prove { attempt: fresh(), nonce: fresh(), deferred: false }).unwrap();
        fleet.run(&format!("configure door --assurance {assurance}"));
        let Ok(Reply::Proof(proof)) = device.upload(&mut client, rounds(&here(), 2)) else {
            panic!("it is in its place")
        };
        assert_eq!(Proof::decode(&proof).unwrap().claims.assurance, Assurance::Software);
    }
}

#[test]
fn new_addresses_name_the_invites_that_keep_the_old_ones() {
    let fleet = Fleet::new(None);
    fleet.invite("door");
    fleet.tells(0, "addresses 127.0.0.1:1", "again for door\n");
    fleet.invite("gate");
    fleet.tells(0, "addresses 127.0.0.1:2", "again for door and 1 more");
}

#[test]
fn settings_that_can_never_pass_are_refused() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door --prove-seconds 3 --enrol-seconds 21");
    for (options, remedy) in [
        ("--prove-seconds 1", "--prove-seconds must be at least 3"),
        ("--samples-per-second 1", "--prove-seconds must be at least 6"),
        ("--enrol-seconds 20", "--enrol-seconds must be at least 21"),
        ("--channel 6 --bandwidth 80", "--bandwidth must be"),
    ] {
        for command in ["configure", "invite"] {
            fleet.tells(2, &format!("{command} door {options}"), remedy);
        }
    }
    assert!(device.prove(&recording(0, 3)).is_ok(), "the least is enough");
}

#[test]
fn every_outcome_is_counted_from_the_start() {
    let fleet = Fleet::new(None);
    let metrics = fleet.serve().get("/metrics");
    for outcome in ["error", "busy", "mismatch"] {
        assert!(
            metrics.contains(&format!("cba_requests_total{{request=\"prove\",outcome=\"{outcome}\"}} 0\n"))
        );
    }
}

#[test]
fn a_hand_over_is_signed_by_the_old_key_and_ends_its_power() {
    use cba_proto::{
        invite::{HandOvers, KeySet, Signed},
        text::Block,
    };
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    let signer = || Signed::<KeySet>::from_text(&fleet.run("keys")).unwrap().open().unwrap().0;
    let first = signer();
    fs::copy(fleet.path("S/operator.key"), fleet.path("first")).unwrap();
    fleet.run("hand-over");
    let second = signer();
    fleet.tells(2, "invite gate --operator-key first", "has been handed over");
    fleet.tells(2, "hand-over --new-key first", "never go back");
    fleet.tells(2, "hand-over --operator-key first --new-key never", "has been handed over");
    fleet.tells(2, "hand-over --operator-key first", "--new-key");
    assert!(!fleet.path("never").exists());
    for _ in 0..2 {
        fleet.run("hand-over --new-key third");
    }
    fleet.tells(2, "rotate tls", "has been handed over");
    assert_eq!(fleet.audited("hand-over").len(), 2);

    let Ok((_, Reply::HandOvers(sent))) = Device::new(&device.keys, server.address).open(Request::HandOvers)
    else {
        panic!("anyone may ask");
    };
    let printed =
        ["keys", "invite gate --operator-key third"].map(|line| HandOvers::from_text(&fleet.run(line)));
    for chain in printed.map(Result::unwrap).into_iter().chain([sent]) {
        let steps =
            Vec::from(chain).into_iter().map(|signed| signed.open().map(|(from, step)| (from, step.to)));
        assert_eq!(steps.collect::<Result<Vec<_>, _>>().unwrap(), [(first, second), (second, signer())]);
    }
    assert!(device.prove(&here()).is_ok() && device.keys.serial > 1);
}
