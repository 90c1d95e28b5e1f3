//! Other callers, and signals, during a recording.

use std::{
    os::unix::process::ExitStatusExt,
    sync::mpsc::{self, Sender},
    time::Duration,
};

use cba_platform::Param;
use cba_proto::tee::{self, Code, option};
use cba_tests::{Fleet, Running, Session, recording};
use rustix::process::Signal;

use crate::NONCE;

/// Starts a command whose first round does not end until the sender is dropped.
fn recording_now(fleet: &Fleet, arguments: &str) -> (Running, Sender<()>) {
    let ((begun, has_begun), (hold, held)) = (mpsc::channel(), mpsc::channel());
    fleet.sensor.replay(recording(0).seconds(600).frames().enumerate().map(move |(index, frame)| {
        if index == 20 {
            let _ = (begun.send(()), held.recv());
        }
        frame
    }));
    let running = Running::spawn(fleet.dir(), &format!("cba --tee soft:door {arguments}"));
    has_begun.recv_timeout(Duration::from_mins(1)).unwrap();
    (running, hold)
}

#[test]
fn a_signal_cancels_a_recording_and_queues_nothing() {
    let fleet = Fleet::start("");
    let mut device = fleet.invited_device("door");
    let prove = format!("prove {}", "1".repeat(32));
    for (arguments, signal) in [("enroll", Signal::INT), (&prove, Signal::TERM)] {
        let (mut running, hold) = recording_now(&fleet, arguments);
        assert_eq!(running.end_with(signal).signal(), Some(signal.as_raw()));
        assert!(running.log().contains("was cancelled"), "{}", running.log());
        drop(hold);
        fleet.move_to(0);
        fleet.run(&format!("cba --tee soft:door {arguments}")).done();
        assert_eq!(device.status().queue, []);
    }
}

#[test]
fn a_signal_cancels_a_calibration_which_can_be_repeated() {
    let fleet = Fleet::start("");
    fleet.invited_device("door");
    let (mut running, hold) = recording_now(&fleet, "calibrate");
    assert_eq!(running.end_with(Signal::INT).signal(), Some(Signal::INT.as_raw()));
    assert!(running.log().contains("was cancelled"), "{}", running.log());
    drop(hold);
    fleet.carry_around();
    fleet.run("cba --tee soft:door calibrate").done();
}

#[test]
fn during_a_recording_others_verify_at_once_and_change_nothing() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    let proof = device.prove(&NONCE).unwrap();
    let (mut running, _hold) = recording_now(&fleet, &format!("prove {}", "2".repeat(32)));
    device.verify(&NONCE, &proof).unwrap();
    device.status();
    let mut session = Session::default();
    device.invoke_in(&mut session, tee::SET_OPTIONS, [Param::input(&[option::NO_WAIT])]).unwrap();
    for command in [tee::ENROLL, tee::FLUSH, tee::CLEAR_QUEUE, tee::FORGET] {
        assert_eq!(device.invoke_in(&mut session, command, []).unwrap_err().code, Code::BUSY);
    }
    running.end_with(Signal::KILL);
    device.invoke_in(&mut session, tee::FLUSH, []).unwrap();
}
