//! `cba watch`, and what `cba enroll` says of the place.

use std::{sync::mpsc, time::Duration};

use cba_proto::csi::{Frame, Mac};
use cba_tests::{Fleet, Running, recording};

#[test]
fn with_a_count_the_last_heartbeat_gives_the_exit_status() {
    let mut fleet = Fleet::start("");
    fleet.enrolled_device("door --prove-seconds 20");
    let expect = |fleet: &Fleet, status, outcome: &str| {
        let (printed, _) = fleet.run("cba --tee soft:door watch --every 1s --count 2").exited(status);
        let is_expected =
            |line: &&str| line.split_once("Z  ").is_some_and(|(_, rest)| rest.starts_with(outcome));
        assert_eq!(
            (printed.lines().count(), printed.lines().filter(is_expected).count()),
            (2, 2),
            "{printed}"
        );
    };
    expect(&fleet, 0, "accepted");
    fleet.move_to(1);
    expect(&fleet, 1, "refused: the WiFi channel does not match");
    fleet.stop_server();
    expect(&fleet, 75, "failed: server at");
}

#[test]
fn it_outlasts_outages_and_refusals_until_sigterm() {
    let mut fleet = Fleet::start("");
    fleet.enrolled_device("door --prove-seconds 20");
    fleet.stop_server();
    fleet.move_to(1);
    let mut watch = Running::spawn(fleet.dir(), "cba --tee soft:door watch --every 1s");
    watch.await_words("failed: ");
    fleet.start_server();
    watch.await_words("refused: ");
    fleet.move_to(0);
    watch.await_words("accepted");
    assert_eq!(watch.terminate(), Some(0));

    let mut sleeping = Running::spawn(fleet.dir(), "cba --tee soft:door watch --every 24h");
    sleeping.await_words("accepted");
    assert_eq!(sleeping.terminate(), Some(0));
}

/// The usual period is five minutes, and `await_words` gives up after one.
#[test]
fn a_device_that_starts_before_its_server_soon_has_a_certificate() {
    let mut fleet = Fleet::start("");
    fleet.enrolled_device("door");
    fleet.stop_server();
    let mut watch =
        Running::spawn(fleet.dir(), "cba --tee soft:door watch --certificate place.crt --key place.key");
    watch.await_words("failed: ");
    fleet.start_server();
    watch.await_words("accepted; the certificate is good");
}

#[test]
fn another_program_proves_between_its_rounds() {
    let fleet = Fleet::start("");
    fleet.enrolled_device("door --prove-seconds 1800");
    // Only a stranger is heard, so the heartbeat goes on for 900 rounds, and so would the proof.
    let (begun, has_begun) = mpsc::channel();
    fleet.sensor.replay(recording(0).seconds(3000).transmitters(1).frames().map(move |mut frame: Frame| {
        let _ = begun.send(frame.millis);
        frame.link.transmitter = Mac([2, 9, 9, 9, 9, 9]);
        frame
    }));
    let mut watch = Running::spawn(fleet.dir(), "cba --tee soft:door watch --every 1h");
    while has_begun.recv_timeout(Duration::from_mins(1)).unwrap() < 5000 {}
    fleet.operate("configure door --prove-seconds 4");
    fleet.run(&format!("cba --tee soft:door prove {}", "1".repeat(32))).failed(1, "too little was heard");
    // It gives way only if the proof outlasts its pause.
    assert_eq!(watch.terminate(), Some(0));
    assert!(watch.log().lines().all(|line| line.ends_with("gave way to another command")), "{}", watch.log());
}

#[test]
fn it_ends_at_once_on_what_waiting_cannot_mend() {
    let dir = tempfile::tempdir().unwrap();
    for (options, cause) in [
        ("", "not provisioned"),
        ("--every 999ms", "1s to 24h"),
        ("--every 25h", "1s to 24h"),
        ("--every 5", "with a unit"),
        ("--count 0", "a number from 1"),
    ] {
        cba_tests::run(dir.path(), &format!("cba --tee soft:D watch {options}")).failed(2, cause);
    }
}

#[test]
fn it_ends_when_its_reader_has_gone() {
    let fleet = Fleet::start("");
    fleet.enrolled_device("door");
    let (_, unread) = std::io::pipe().unwrap();
    cba_tests::run_into(fleet.dir(), "cba --tee soft:door watch --every 1s --count 3", unread)
        .failed(2, "cannot write the output");
}

#[test]
fn enrolment_ends_with_the_assessment_that_the_operator_sees() {
    let fleet = Fleet::start("");
    fleet.invited_device("door");
    fleet.move_to(0);
    let (printed, told) = fleet.run("cba --tee soft:door enroll").exited(0);
    let assessment = told.strip_prefix("enrolled\n").unwrap().trim_end();
    let mut transmitters = (0..3).map(|index| csi_capture::sim::transmitter(index).to_string());
    assert!(printed.is_empty() && transmitters.any(|address| assessment.contains(&address)), "{told}");
    assert!(fleet.operate("show door").contains(assessment));
}

#[test]
fn a_watch_enrols_again_on_the_operators_order() {
    let fleet = Fleet::start("");
    fleet.enrolled_device("door --label shop=7");
    fleet.move_to(1);
    let watch = || fleet.run("cba --tee soft:door watch --count 1");
    watch().exited(1);
    fleet.operate("re-enrol --label shop=7");
    let printed = watch().done();
    assert!(printed.contains("enrolled again") && printed.ends_with("accepted"), "{printed}");
}

#[test]
fn provision_and_enroll_can_be_repeated_and_say_whether_they_changed_anything() {
    let fleet = Fleet::start("");
    let changed = |command: &str| {
        fleet.run(&format!("cba --tee soft:door {command} --json")).done().contains(r#""changed":true"#)
    };
    fleet.write("first", fleet.invite("door"));
    fleet.write("second", fleet.invite("door"));
    fleet.move_to(0);
    let commands =
        ["provision first", "provision first", "provision second", "enroll", "provision second", "enroll"];
    assert_eq!(commands.map(changed), [true, false, true, true, false, false]);
}

/// While a device sleeps, its date moves on and its steady clock does not.
#[test]
fn a_device_that_wakes_does_not_wait_out_its_pause() {
    let Some(faketime) = cba_testkit::faketime() else { return };
    let fleet = Fleet::start("");
    fleet.enrolled_device("door");
    fleet.write("offset", "+0");
    let clock = "FAKETIME_TIMESTAMP_FILE=offset FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1";
    let line = format!("LD_PRELOAD={} {clock} cba --tee soft:door watch --every 1h", faketime.display());
    let mut watch = Running::spawn(fleet.dir(), &line);
    watch.await_words("accepted");
    fleet.move_to(1);
    // The pause must have begun.
    std::thread::sleep(std::time::Duration::from_secs(2));
    fleet.write("offset", "+2h");
    watch.await_words("does not match");
}
