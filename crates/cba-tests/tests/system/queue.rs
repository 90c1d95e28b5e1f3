//! Proofs while no server answers.

use std::{fs::File, process::Stdio};

use cba_platform::Param;
use cba_proto::{
    tee::{self, Code, QueuedState},
    text::Block,
};
use cba_tests::{Device, Fleet, Running, own_address, recording, run_into};
use csi_sensor::testing::TestSensor;

use crate::{NONCE, REFUSED};

fn states(device: &mut Device) -> Vec<QueuedState> {
    device.status().queue.iter().map(|entry| entry.state).collect()
}

fn offline(configuration: &str) -> (Fleet, Device) {
    let mut fleet = Fleet::start(configuration);
    let device = fleet.enrolled_device("door --prove-seconds 20");
    fleet.stop_server();
    (fleet, device)
}

#[track_caller]
fn queue(device: &mut Device, nonce: u8) {
    device.prove(&[nonce; 16]).unwrap_err().is(Code::COMMUNICATION, "is queued");
}

#[test]
fn the_queue_survives_a_reboot_and_goes_with_the_next_contact() {
    let (mut fleet, mut device) = offline("");
    queue(&mut device, 2);
    queue(&mut device, 2);
    fleet.move_to(1);
    queue(&mut device, 3);
    device.reboot();
    assert_eq!(states(&mut device), [QueuedState::Waiting; 2]);

    fleet.move_to(0);
    fleet.start_server();
    assert!(!device.claims(&NONCE).deferred);
    assert_eq!(states(&mut device), [QueuedState::Proved, QueuedState::Refused]);

    fleet.stop_server();
    let proof = device.prove(&[2; 16]).unwrap();
    assert!(device.verify(&[2; 16], &proof).unwrap().deferred);
    let without_claims = device.invoke(tee::VERIFY, [Param::input(&[2; 16]), Param::input(&proof)]);
    without_claims.unwrap_err().is(REFUSED, "deferred");
    device.prove(&[3; 16]).unwrap_err().is(REFUSED, "does not match");
    assert_eq!(states(&mut device), []);
}

#[test]
fn a_new_sensor_makes_the_former_ones_measurements_void() {
    let first_contacts: [fn(&mut Device); 3] =
        [|_| (), |device| device.flush().unwrap(), |device| assert!(!device.claims(&NONCE).deferred)];
    for first_contact in first_contacts {
        let (mut fleet, mut device) = offline("");
        [2, 3].into_iter().for_each(|nonce| queue(&mut device, nonce));
        let better = TestSensor::start(recording(0).frames());
        fleet.write("better.txt", better.pairing().to_text().unwrap());
        fleet.operate("configure door --sensor better.txt --assurance isolated");
        fleet.start_server();
        first_contact(&mut device);
        for nonce in [2, 3] {
            device.prove(&[nonce; 16]).unwrap_err().is(REFUSED, "another sensor; prove again");
        }
        assert_eq!(states(&mut device), []);
        assert!(!device.claims(&[2; 16]).deferred);
    }
}

#[test]
fn a_nonce_that_is_used_again_gets_a_new_measurement() {
    let (mut fleet, mut device) = offline("");
    queue(&mut device, 0);
    fleet.start_server();
    assert!(device.claims(&[0; 16]).deferred);
    assert!(!device.claims(&[0; 16]).deferred);
    fleet.move_to(1);
    device.prove(&[0; 16]).unwrap_err().is(REFUSED, "does not match");
}

#[test]
fn a_full_queue_refuses_and_drops_nothing() {
    let (mut fleet, mut device) = offline("");
    (0..16).for_each(|nonce| queue(&mut device, nonce));
    device.prove(&[16; 16]).unwrap_err().is(Code::STORAGE_NO_SPACE, "already holds 16");
    fleet.run(&format!("cba --tee soft:door prove {}", "f".repeat(32))).failed(1, "already holds 16");
    fleet.start_server();
    assert!((0..16).all(|nonce| device.claims(&[nonce; 16]).deferred));
}

#[test]
fn old_entries_expire_and_are_counted() {
    let (mut fleet, mut device) = offline("");
    const START: u64 = 1_800_000_000;
    device.rig.set_date(START);
    queue(&mut device, 1);
    device.rig.set_date(START + 23 * 3600);
    queue(&mut device, 2);
    device.rig.set_date(START + 25 * 3600);
    assert_eq!((device.status().queue.len(), device.status().expired), (1, 1));
    fleet.start_server();
    assert!(!device.claims(&[1; 16]).deferred);
    assert!(device.claims(&[2; 16]).deferred);
    assert_eq!(device.status().expired, 1);
    device.invoke(tee::CLEAR_QUEUE, []).unwrap();
    assert_eq!(device.status().expired, 0);
}

#[test]
fn a_long_measurement_is_cut_to_its_limit() {
    let mut fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door --prove-seconds 1800");
    fleet.stop_server();
    queue(&mut device, 1);
    let size = device.dir.join("queued-0").metadata().unwrap().len();
    assert!((180 * 1024..=193 * 1024).contains(&size), "{size}");
    fleet.start_server();
    assert!(device.claims(&NONCE).deferred);
    assert!(!device.dir.join("queued-0").exists());
}

#[test]
fn a_rate_limit_leaves_measurements_queued() {
    let (mut fleet, mut device) = offline("max_failures = 1\n");
    fleet.move_to(1);
    queue(&mut device, 2);
    fleet.move_to(0);
    queue(&mut device, 3);
    fleet.start_server();
    device.flush().unwrap_err().is(REFUSED, "too many proofs");
    assert_eq!(states(&mut device), [QueuedState::Refused, QueuedState::Waiting]);
    queue(&mut device, 3);
}

#[test]
fn a_device_fails_over_before_it_queues() {
    let mut fleet = Fleet::start("");
    let second = own_address();
    fleet.operate(&format!("addresses {} {second}", fleet.address));
    let mut device = fleet.enrolled_device("door");
    fleet.stop_server();
    let replica = Running::start(fleet.dir(), &format!("cba-server serve --dir S --listen {second}"));
    assert!(!device.claims(&NONCE).deferred);
    drop(replica);
    device
        .prove(&NONCE)
        .unwrap_err()
        .is(Code::COMMUNICATION, &format!("Server at {second} refused the connection"));
}

#[test]
fn a_live_proof_goes_before_a_queue_that_would_lock_the_device_out() {
    let (mut fleet, mut device) = offline("max_failures = 3\n");
    fleet.move_to(1);
    (2..8).for_each(|nonce| queue(&mut device, nonce));
    fleet.move_to(0);
    fleet.start_server();
    for sent in 1..=6 {
        assert!(!device.claims(&NONCE).deferred);
        assert_eq!(states(&mut device).iter().filter(|state| **state == QueuedState::Refused).count(), sent);
    }
}

#[test]
fn silence_is_not_queued() {
    let (mut fleet, mut device) = offline("max_failures = 1\n");
    fleet.sensor.replay([]);
    device.prove(&NONCE).unwrap_err().is(Code::CANCEL, "no enrolled transmitter was heard");
    assert_eq!(states(&mut device), []);
    fleet.move_to(0);
    fleet.start_server();
    assert!(!device.claims(&NONCE).deferred);
}

#[test]
fn results_that_nobody_collects_make_room() {
    let (mut fleet, mut device) = offline("");
    for nonces in [0..16, 16..32, 32..34] {
        fleet.stop_server();
        fleet.move_to(0);
        nonces.for_each(|nonce| queue(&mut device, nonce));
        fleet.start_server();
        device.flush().unwrap();
    }
    assert_eq!((states(&mut device), device.status().expired), (vec![QueuedState::Proved; 32], 2));
    assert!((2..34).all(|nonce| device.claims(&[nonce; 16]).deferred));
}

#[test]
fn a_result_that_expires_leaves_the_measurement_that_has_its_slot() {
    let (mut fleet, mut device) = offline("");
    const START: u64 = 1_800_000_000;
    device.rig.set_date(START);
    queue(&mut device, 1);
    fleet.start_server();
    device.flush().unwrap();
    fleet.stop_server();
    device.rig.set_date(START + 23 * 3600);
    queue(&mut device, 2);
    device.rig.set_date(START + 25 * 3600);
    fleet.start_server();
    assert!(device.claims(&[2; 16]).deferred);
}

#[test]
fn clearing_frees_a_full_queue_and_its_storage() {
    let (fleet, mut device) = offline("");
    (0..16).for_each(|nonce| queue(&mut device, nonce));
    device.prove(&[16; 16]).unwrap_err().is(Code::STORAGE_NO_SPACE, "`cba queue clear`");
    assert_eq!(fleet.run("cba --tee soft:door queue clear").done(), "");
    assert!((0..16).all(|slot| !device.dir.join(format!("queued-{slot}")).exists()));
    queue(&mut device, 16);
    assert_eq!(states(&mut device), [QueuedState::Waiting]);
}

#[test]
fn a_result_that_cannot_be_written_out_stays_in_the_queue() {
    let (mut fleet, mut device) = offline("");
    queue(&mut device, 0x11);
    fleet.start_server();
    let prove = format!("cba --tee soft:door prove {}", "1".repeat(32));
    let full = File::options().write(true).open("/dev/full").unwrap();
    run_into(fleet.dir(), &prove, full).failed(2, "cannot write the proof");
    let (_, unread) = std::io::pipe().unwrap();
    run_into(fleet.dir(), &prove, unread).failed(2, "cannot write the proof");
    run_into(fleet.dir(), &prove, Stdio::null()).done();
    assert_eq!(states(&mut device), [QueuedState::Proved]);

    let (proof, told) = fleet.run(&prove).exited(0);
    assert!(device.verify(&[0x11; 16], &hex::decode(proof.trim()).unwrap()).unwrap().deferred);
    assert!(told.contains("this proof is deferred"), "{told}");
    assert_eq!(states(&mut device), []);
    assert_eq!(fleet.run(&prove).exited(0).1, "", "a live proof needs no remark");
}
