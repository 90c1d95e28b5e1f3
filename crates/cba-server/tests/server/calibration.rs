//! Who may calibrate, and which enrolments get the calibration.

use cba_proto::{csi::Frame, server::Refusal, settings::PROVE_ROUND_SECONDS};
use csi_capture::sim::{Simulation, transmitter};
use csi_match::{Unfit, Walk};
use serde_json::Value;

use crate::{
    elsewhere, here,
    kit::{Device, Fleet, fresh, recording, rounds, walk},
    pairing,
};

on_both_stores!(a_calibration_serves_every_later_enrolment_with_its_sensor);

fn still() -> Vec<Frame> {
    Simulation::default()
        .people(0)
        .seed(80_000)
        .seconds(Walk::MAX_SECONDS.into())
        .rate(4.0)
        .frames()
        .collect()
}

fn calibrated(fleet: &Fleet) -> Value {
    fleet.json("show door")["calibrated"].take()
}

/// Enrols, and says whether the server used a calibration for it.
#[track_caller]
fn enrols_calibrated(fleet: &Fleet, device: &mut Device) -> bool {
    device.enrol(fresh(), &recording(0, 120)).unwrap();
    fleet.audited("enrol").pop().unwrap()["calibrated"].as_bool().unwrap()
}

fn database(fleet: &Fleet) -> rusqlite::Connection {
    rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap()
}

fn stored(fleet: &Fleet, column: &str) -> Vec<u8> {
    database(fleet).query_row(&format!("SELECT {column} FROM {column}s"), [], |row| row.get(0)).unwrap()
}

fn a_calibration_serves_every_later_enrolment_with_its_sensor(fleet: &Fleet) {
    let server = fleet.serve();
    ["first", "second"].iter().for_each(|file| _ = pairing(fleet, file));
    let mut device = Device::registered(fleet, &server, "door --sensor first");
    assert_eq!(calibrated(fleet), Value::Null);
    assert!(device.calibrate(&walk()).unwrap().contains(&transmitter(0).to_string()));
    let time = calibrated(fleet);
    assert!(
        fleet
            .run("show door")
            .lines()
            .any(|line| line.split_whitespace().eq(["calibrated:", time.as_str().unwrap()]))
    );
    assert_eq!(fleet.audited("calibrate")[0]["outcome"], "calibrated");
    assert!(enrols_calibrated(fleet, &mut device));
    assert!(device.prove(&here()).is_ok());
    assert_eq!(device.prove(&elsewhere()), Err(Refusal::Mismatch));

    fleet.run("reset door");
    assert!(enrols_calibrated(fleet, &mut device));
    let mut device = Device::registered(fleet, &server, "door --replace");
    assert!(enrols_calibrated(fleet, &mut device));
    assert_eq!(calibrated(fleet), time);

    fleet.tells(0, "configure door --sensor second", "run `cba calibrate` on the device again");
    fleet.run("reset door --keep-place");
    assert!(calibrated(fleet).is_null() && !enrols_calibrated(fleet, &mut device));
    fleet.run("reset door");
    device.calibrate(&walk()).unwrap();
    let mut device = Device::registered(fleet, &server, "door --replace --sensor first");
    assert!(calibrated(fleet).is_null() && !enrols_calibrated(fleet, &mut device));

    for command in ["revoke", "delete"] {
        Device::registered(fleet, &server, "door --replace --sensor first").calibrate(&walk()).unwrap();
        fleet.run(&format!("{command} door"));
        Device::registered(fleet, &server, "door --replace --sensor first");
        assert_eq!(calibrated(fleet), Value::Null, "after {command}");
    }
}

#[test]
fn that_of_a_built_in_radio_does_not_pass_to_the_next_board() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::registered(&fleet, &server, "door");
    device.calibrate(&walk()).unwrap();
    assert!(enrols_calibrated(&fleet, &mut device));
    assert!(!enrols_calibrated(&fleet, &mut Device::registered(&fleet, &server, "door --replace")));
}

#[test]
fn calibrating_is_allowed_only_while_enrolling_is_and_leaves_the_place_alone() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    assert_eq!(device.calibrate(&walk()), Err(Refusal::AlreadyEnrolled));

    // The permission is spent while it walks.
    fleet.run("reset door --keep-place");
    let mut client = device.begin_calibration().unwrap();
    assert!(!enrols_calibrated(&fleet, &mut device));
    assert_eq!(device.finish_calibration(&mut client, &walk()), Err(Refusal::AlreadyEnrolled));
    assert_eq!(calibrated(&fleet), Value::Null);

    fleet.run("reset door --keep-place");
    let template = stored(&fleet, "template");
    (0..2).for_each(|_| _ = device.calibrate(&walk()).unwrap());
    assert!(stored(&fleet, "template") == template && device.prove(&here()).is_ok());
    assert!(enrols_calibrated(&fleet, &mut device));

    let mut stranger = Device::new(&device.keys, server.address);
    assert_eq!(stranger.calibrate(&walk()), Err(Refusal::UnknownDevice));
}

#[test]
fn a_calibration_that_fails_leaves_the_earlier_one() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::registered(&fleet, &server, "door");
    device.calibrate(&walk()).unwrap();
    let before = (stored(&fleet, "calibration"), calibrated(&fleet));
    assert_eq!(device.calibrate(&still()), Err(Refusal::Unfit(Unfit::NotMoved.to_string())));

    let mut client = device.begin_calibration().unwrap();
    device.upload(&mut client, &rounds(&walk(), PROVE_ROUND_SECONDS)[..1]).unwrap();
    drop(client);
    server.wait_until_idle();

    let mut client = device.begin_calibration().unwrap();
    fleet.run("configure door --bandwidth 20");
    let refused = device.finish_calibration(&mut client, &walk());
    assert!(matches!(refused, Err(Refusal::Unfit(cause)) if cause.contains("changed the radio")));

    assert!((stored(&fleet, "calibration"), calibrated(&fleet)) == before);
    let reasons =
        Vec::from_iter(fleet.audited("calibrate").into_iter().map(|mut entry| entry["reason"].take()));
    assert_eq!(reasons, [Value::Null, Unfit::NotMoved.to_string().into(), "cut off".into()]);
}

#[test]
fn the_frames_of_a_calibration_prove_nothing() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let (mut device, frames) = (Device::registered(&fleet, &server, "door"), still());
    device.calibrate(&frames).unwrap_err();
    device.enrol(fresh(), &recording(0, 120)).unwrap();
    assert_eq!(device.prove(&frames), Err(Refusal::Replayed));
}

#[test]
fn a_damaged_calibration_is_mended_by_another() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::registered(&fleet, &server, "door");
    device.calibrate(&walk()).unwrap();
    database(&fleet).execute("UPDATE calibrations SET calibration = x'ff'", []).unwrap();
    let refused = device.enrol(fresh(), &recording(0, 120));
    assert!(matches!(refused, Err(Refusal::Unfit(cause)) if cause.contains("run `cba calibrate` again")));
    device.calibrate(&walk()).unwrap();
    assert!(enrols_calibrated(&fleet, &mut device));
}

#[test]
fn after_a_reset_a_calibration_serves_no_site_with_far_fewer_echoes() {
    use csi_capture::sim::{RoomSize, Simulation};
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let site = Simulation::default().rate(4.0).radios(1);
    let mut device = Device::calibrated(&fleet, &server, "door", site.room_size(RoomSize::Large));
    fleet.run("reset door");
    let refusal =
        device.enrol(fresh(), &Vec::from_iter(site.room_size(RoomSize::Open).seconds(120).frames()));
    assert_eq!(refusal, Err(Refusal::Unfit(Unfit::Featureless.to_string())));
}
