//! `cba calibrate`, and its command of the TA.

use cba_platform::Param;
use cba_proto::tee::{self, Beat, Calibrating, Code, option};
use cba_tests::{Fleet, Session, recording};
use csi_match::Unfit;
use serde_json::Value;

use crate::{NONCE, REFUSED};

fn json(printed: &str) -> Value {
    serde_json::from_str(printed).unwrap()
}

#[test]
fn the_command_shows_its_progress_and_the_device_then_enrols_and_proves() {
    let fleet = Fleet::start("");
    let mut device = fleet.invited_device("door");
    fleet.carry_around();
    let (printed, told) = fleet.run("cba --tee soft:door --json calibrate").exited(0);
    let summary = json(&printed)["summary"].as_str().unwrap().to_owned();
    assert!(
        told.starts_with("carry the sensor") && told.contains("%\n") && told.contains("enough"),
        "{told}"
    );
    assert!(!summary.is_empty() && told.trim_end().ends_with(summary.trim_end()), "{told}");

    fleet.move_to(0);
    device.enrol().unwrap();
    device.claims(&NONCE);
    fleet.move_to(1);
    device.prove(&NONCE).unwrap_err().is(REFUSED, "does not match");
    let (printed, _) = fleet.run("cba --tee soft:door --json calibrate").exited(1);
    assert_eq!(json(&printed)["error"], "already_enrolled");
}

#[test]
fn a_sensor_that_stays_put_is_refused_until_it_is_carried() {
    let fleet = Fleet::start("");
    fleet.invited_device("door");
    fleet.sensor.replay(recording(0).people(0).seconds(3000).frames());
    let cause = Unfit::NotMoved.to_string();
    fleet.run("cba --tee soft:door calibrate").failed(1, &cause);
    assert!(fleet.run("cba --tee soft:door status").done().contains(&cause));
    fleet.carry_around();
    fleet.run("cba --tee soft:door calibrate").done();
    assert!(!fleet.run("cba --tee soft:door status").done().contains(&cause));
}

#[test]
fn a_calibration_keeps_the_turn_until_its_session_ends_it() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    fleet.operate("reset door --keep-place");
    let (mut walker, mut other) = (Session::default(), Session::default());
    device.invoke_in(&mut other, tee::SET_OPTIONS, [Param::input(&[option::NO_WAIT])]).unwrap();
    assert_eq!(device.calibrate_round(&mut walker), Ok(Calibrating::Walking(0)));
    assert_eq!(device.beat(&mut other), Ok(Beat::GaveWay));
    assert_eq!(device.calibrate_round(&mut other).unwrap_err().code, Code::BUSY);
    assert!(matches!(device.calibrate_round(&mut walker), Ok(Calibrating::Walking(_))));

    device.invoke_in(&mut walker, tee::FLUSH, []).unwrap();
    device.invoke_in(&mut other, tee::FLUSH, []).unwrap();
    assert_eq!(device.calibrate_round(&mut walker), Ok(Calibrating::Walking(0)));
    device.close(walker);
    device.invoke_in(&mut other, tee::FLUSH, []).unwrap();
    device.claims(&NONCE);
}

#[test]
fn a_server_that_goes_away_fails_it_and_it_can_be_repeated() {
    let mut fleet = Fleet::start("");
    let (mut device, mut session) = (fleet.invited_device("door"), Session::default());
    fleet.carry_around();
    (0..3).for_each(|_| _ = device.calibrate_round(&mut session).unwrap());
    fleet.stop_server();
    device.calibrate_round(&mut session).unwrap_err().is(Code::COMMUNICATION, "server at");
    fleet.start_server();
    let steps = device.calibrate().unwrap();
    assert!(steps.iter().any(|step| matches!(step, Calibrating::Walking(1..))), "{steps:?}");
}
