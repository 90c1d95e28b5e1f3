//! What ties a device to its sensor: the distance, and a credential of its own.

use std::time::Duration;

use cba_proto::tee::Code;
use cba_tests::Fleet;

use crate::{NONCE, REFUSED};

const FAR: &str = "further from its sensor";

#[test]
fn a_device_that_has_left_its_sensor_behind_gets_nothing_and_queues_nothing() {
    let mut fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    device.rig.delay(Duration::from_millis(20));
    device.prove(&NONCE).unwrap_err().is(REFUSED, FAR);
    device.heartbeat().unwrap_err().is(REFUSED, FAR);
    assert!(fleet.operate("devices").contains("too far from its sensor"));
    fleet.stop_server();
    device.prove(&NONCE).unwrap_err().is(REFUSED, FAR);
    assert!(device.status().queue.is_empty());

    fleet.start_server();
    device.rig.delay(Duration::ZERO);
    assert!(!device.claims(&NONCE).deferred);
}

#[test]
fn a_device_joins_a_sensor_without_its_pairing_and_is_shut_out_of_it_alone() {
    let mut fleet = Fleet::start("");
    let mut door = fleet.enrolled_device("door --prove-seconds 6");
    std::fs::remove_file(fleet.dir().join("pairing.txt")).unwrap();
    fleet.run("cba-server invite gate --sensor-of dor --dir S").failed(2, "no device is called");
    let mut gate = fleet.blank_device("gate");
    gate.provision(&fleet.operate("invite gate --sensor-of door")).and_then(|()| gate.enrol()).unwrap();
    door.claims(&NONCE);

    let (_, told) = fleet.run("cba-server revoke door --dir S").exited(0);
    let command = told.split('`').find(|part| part.starts_with("cba-sensor")).unwrap();
    fleet.run(&command.replace("DIR", fleet.sensor.dir().to_str().unwrap())).done();
    gate.claims(&NONCE);
    // Without a server, it would record for its queue.
    fleet.stop_server();
    door.prove(&NONCE).unwrap_err().is(Code::SECURITY, "has revoked this device's credential");

    fleet.start_server();
    door.provision(&fleet.operate("invite door --replace")).and_then(|()| door.enrol()).unwrap();
}
