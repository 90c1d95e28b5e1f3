//! Devices that listen on several channels, and radios that give nothing.

use std::fs::File;

use cba_proto::tee::{Beat, Calibrating, Code};
use cba_tests::{Device, Fleet, recording};
use csi_capture::sim::Simulation;

use crate::{NONCE, REFUSED};

/// Two transmitters on each of three channels.
fn spread(place: u32) -> Simulation {
    recording(place).transmitters(6).channels([1, 11, 36]).seconds(150)
}

fn replay(fleet: &Fleet, simulation: Simulation) {
    let file = tempfile::Builder::new().tempfile_in(fleet.dir()).unwrap().keep().unwrap().1;
    simulation.write(File::create(&file).unwrap()).unwrap();
    fleet.sensor.replay_capture(file);
}

fn enrolled(fleet: &Fleet, channels: &str) -> Device {
    let mut device = fleet.invited_device(&format!("door --channel {channels}"));
    replay(fleet, spread(0));
    device.enrol().unwrap();
    device
}

#[test]
fn a_survey_finds_the_channels_and_proofs_visit_them_with_or_without_a_server() {
    let mut fleet = Fleet::start("");
    let mut device = enrolled(&fleet, "auto");
    assert_eq!(device.status().tour, [1, 11, 36]);
    assert_eq!(device.heartbeat(), Ok(Beat::Accepted));
    let shown = fleet.operate("show door").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(shown.contains("enrolled channels: 1, 11, 36") && shown.contains("channels: auto"), "{shown}");

    // Nothing sends on the first channel any more.
    replay(&fleet, spread(0).hearing([1, 2, 4, 5]));
    device.reboot();
    assert!(!device.claims(&NONCE).deferred);
    fleet.stop_server();
    device.prove(&[2; 16]).unwrap_err().is(Code::COMMUNICATION, "queue");
    fleet.start_server();
    assert!(device.claims(&[2; 16]).deferred);

    replay(&fleet, spread(1));
    device.prove(&NONCE).unwrap_err().is(REFUSED, "does not match");
}

#[test]
fn a_calibration_surveys_and_walks_on_the_channels_that_the_enrolment_then_takes() {
    let fleet = Fleet::start("");
    let mut device = fleet.invited_device("door --channel auto");
    replay(&fleet, spread(0).hearing([1, 2, 4, 5]).walking().seconds(600));
    let steps = device.calibrate().unwrap();
    assert_eq!(steps[0], Calibrating::Surveying);
    assert!(steps.iter().any(|step| matches!(step, Calibrating::Walking(1..))), "{steps:?}");

    // The access points have left the channels.
    replay(&fleet, spread(0).channels([1, 6]));
    device.enrol().unwrap_err().is(REFUSED, "run `cba calibrate` again");
    // A survey would find channel 1 too.
    replay(&fleet, spread(0));
    device.enrol().unwrap();
    assert_eq!(device.status().tour, [11, 36]);
    device.claims(&NONCE);
}

#[test]
fn a_calibration_walks_on_each_listed_channel_and_does_not_keep_a_later_survey_to_them() {
    let fleet = Fleet::start("");
    let mut device = fleet.invited_device("door --channel 1,36");
    replay(&fleet, spread(0).walking().seconds(600));
    assert!(!device.calibrate().unwrap().contains(&Calibrating::Surveying));
    assert!(fleet.operate("audit").contains(r#""channels":[1,36]"#));
    fleet.operate("configure door --channel auto");
    replay(&fleet, spread(0));
    device.enrol().unwrap();
    assert_eq!(device.status().tour, [1, 11, 36]);
}

#[test]
fn listed_channels_are_kept_to_and_one_channel_ends_the_tour() {
    let fleet = Fleet::start("");
    let mut device = enrolled(&fleet, "36,6,1");
    assert_eq!(device.status().tour, [1, 36]);
    device.claims(&NONCE);
    fleet.operate("configure door --channel 1");
    device.flush().unwrap();
    assert_eq!(device.status().tour, [0; 0]);
}

#[test]
fn the_old_channels_are_visited_when_an_enrolment_with_a_new_invite_fails() {
    let fleet = Fleet::start("");
    let mut device = enrolled(&fleet, "auto");
    device.provision(&fleet.invite("door --replace")).unwrap();
    replay(&fleet, spread(0).seconds(2));
    device.enrol().unwrap_err().is(REFUSED, "");
    replay(&fleet, spread(0));
    device.claims(&NONCE);
    assert_eq!(device.status().tour, [1, 11, 36]);
}

#[test]
fn auto_means_the_sensors_own_channel_on_a_radio_that_cannot_be_tuned() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door --channel auto");
    assert_eq!(device.status().tour, [0; 0]);
    device.claims(&NONCE);
    assert!(fleet.operate("show door").contains("It listens on one channel only"));
}

#[test]
fn a_list_that_cannot_work_is_refused() {
    let fleet = Fleet::start("");
    for (options, cause) in [
        ("1,6,11,36,40", "at most 4 channels"),
        ("6,6", "named twice"),
        ("6,", "a channel is"),
        ("36,6 --bandwidth 80", "on channels 1 to 14"),
        ("1,6,11 --prove-seconds 10", "on 3 channels, --prove-seconds must be at least 12"),
    ] {
        fleet.run(&format!("cba-server invite door --dir S --channel {options}")).failed(2, cause);
    }
}

#[test]
fn an_enrolment_gives_a_silent_radio_up_within_twenty_seconds() {
    let fleet = Fleet::start("");
    let mut device = fleet.invited_device("door");
    // The frames return after 20 s, so an enrolment that waited would succeed.
    let paused = recording(0).frames().filter(|frame| !(1_000..20_000).contains(&frame.millis));
    fleet.sensor.replay(paused);
    device.enrol().unwrap_err().is(REFUSED, "gave frames at first, and then none");
}
