//! A device over the years: renewal, revocation, moves, new keys and new settings.

use std::{fs, thread::sleep, time::Duration};

use cba_proto::{
    tee::{Beat, Code, Stage},
    text::Block,
};
use cba_tests::{Fleet, own_address, recording};
use csi_sensor::testing::TestSensor;

use crate::{NONCE, REFUSED};

#[test]
fn a_device_comes_back_after_its_certificate_expired_unless_it_was_revoked() {
    let fleet = Fleet::start("certificate_lifetime = \"4s\"\n");
    let (mut kept, mut revoked) = (fleet.enrolled_device("kept"), fleet.enrolled_device("revoked"));
    let expiry = kept.status().certificate_expires;
    fleet.operate("revoke revoked");
    sleep(Duration::from_secs(5));
    assert!(!kept.claims(&NONCE).deferred);
    assert!(kept.status().certificate_expires > expiry);
    revoked.prove(&NONCE).unwrap_err().is(REFUSED, "revoked");
    revoked.enrol().unwrap_err().is(REFUSED, "revoked");
}

#[test]
fn a_revoked_device_returns_with_a_new_invite() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    fleet.operate("revoke door");
    device.prove(&NONCE).unwrap_err().is(REFUSED, "revoked");
    device.provision(&fleet.invite("door --replace")).unwrap();
    device.prove(&NONCE).unwrap_err().is(REFUSED, "run `cba enroll`");
    device.enrol().unwrap();
    device.claims(&NONCE);
    assert!(device.dir.join("key-2").exists() && !device.dir.join("key-1").exists());
}

#[test]
fn a_moved_device_enrols_again_after_a_reset() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    fleet.move_to(1);
    device.enrol().unwrap_err().is(REFUSED, "already enrolled");
    fleet.operate("reset door");
    device.prove(&NONCE).unwrap_err().is(REFUSED, "not enrolled");
    device.enrol().unwrap();
    device.claims(&NONCE);
    fleet.move_to(0);
    device.prove(&NONCE).unwrap_err().is(REFUSED, "does not match");
}

#[test]
fn a_device_that_lost_its_storage_returns_and_its_old_key_does_not() {
    let fleet = Fleet::start("");
    fleet.enrolled_device("door");
    fs::rename(fleet.dir().join("door"), fleet.dir().join("lost")).unwrap();
    assert_eq!(fleet.enrolled_device("door --replace").claims(&NONCE).device.as_str(), "door");
    fleet.blank_device("lost").prove(&NONCE).unwrap_err().is(REFUSED, "does not know this device's key");
}

#[test]
fn a_short_enrolment_is_refused_with_advice_and_can_be_repeated() {
    let fleet = Fleet::start("");
    let mut device = fleet.invited_device("door");
    fleet.sensor.replay(recording(0).seconds(1).frames());
    device.enrol().unwrap_err().is(REFUSED, "replayed capture has run out");
    assert_eq!(device.status().stage, Stage::Registered);
    fleet.move_to(0);
    device.enrol().unwrap();
    fleet.sensor.replay([]);
    device.prove(&NONCE).unwrap_err().is(REFUSED, "too little was heard");
}

#[test]
fn keys_rotate_with_an_overlap() {
    let fleet = Fleet::start("");
    let (mut device, mut peer) = (fleet.enrolled_device("door"), fleet.blank_device("peer"));
    let old_keys = fleet.operate("keys");
    peer.provision(&old_keys).unwrap();
    let old_proof = device.prove(&NONCE).unwrap();
    for kind in ["signing", "tls", "ca"] {
        fleet.operate(&format!("rotate {kind} --overlap 7d"));
    }
    let during = device.prove(&NONCE).unwrap();
    assert_eq!(device.status().signing_keys.len(), 2);
    peer.verify(&NONCE, &during).unwrap();
    device.verify(&NONCE, &old_proof).unwrap();

    for kind in ["signing", "tls", "ca"] {
        fleet.operate(&format!("retire {kind}"));
    }
    let new_proof = device.prove(&NONCE).unwrap();
    device.verify(&NONCE, &new_proof).unwrap();
    assert_eq!(device.verify(&NONCE, &old_proof).unwrap_err().code, REFUSED);
    assert_eq!(peer.verify(&NONCE, &new_proof).unwrap_err().code, REFUSED);
    peer.provision(&fleet.operate("keys")).unwrap();
    peer.verify(&NONCE, &new_proof).unwrap();
    peer.provision(&old_keys).unwrap_err().is(Code::ACCESS_DENIED, "older");
}

#[test]
fn a_device_that_slept_through_every_rotation_comes_back() {
    let fleet = Fleet::start("");
    let (mut device, mut invited) = (fleet.enrolled_device("door"), fleet.invited_device("invited"));
    for kind in ["signing", "tls", "ca"] {
        fleet.operate(&format!("rotate {kind} --overlap 0s"));
        fleet.operate(&format!("retire {kind}"));
    }
    assert!(!device.claims(&NONCE).deferred);
    invited.enrol().unwrap();
}

#[test]
fn the_operator_changes_the_settings_and_the_sensor() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    let other = TestSensor::start(recording(0).frames());
    fleet.write("other.txt", other.pairing().to_text().unwrap());
    fleet.operate("configure door --sensor other.txt --prove-seconds 30");
    fleet.move_to(1);
    device.claims(&NONCE);
    let status = device.status();
    assert_eq!(
        (status.sensor.unwrap().port(), status.settings.unwrap().prove_seconds),
        (other.address().port(), 30)
    );

    fleet.operate("configure door --channel 1");
    assert_eq!(device.prove(&NONCE).unwrap_err().code, REFUSED);
    assert_eq!(device.status().settings.unwrap().channel, Some(1));
}

#[test]
fn wrong_addresses_strand_no_device() {
    let fleet = Fleet::start("");
    let (mut enrolled, mut invited) = (fleet.enrolled_device("door"), fleet.invited_device("new"));
    // More mistakes in a row than a device remembers addresses.
    for _ in 0..6 {
        let typo = own_address();
        fleet.operate(&format!("addresses {typo}"));
        enrolled.flush().unwrap();
        assert_eq!(enrolled.status().servers, [typo.parse().unwrap()]);
    }
    invited.enrol().unwrap();
    enrolled.reboot();
    assert!(!enrolled.claims(&NONCE).deferred);
    assert_eq!(enrolled.heartbeat(), Ok(Beat::Accepted));
    fleet.operate(&format!("addresses {}", fleet.address));
    for device in [&mut enrolled, &mut invited] {
        device.flush().unwrap();
        assert_eq!(device.status().servers, [fleet.address.parse().unwrap()]);
    }
}

#[test]
fn a_wrong_sensor_or_radio_lasts_only_until_it_is_corrected() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door --prove-seconds 10");
    let mut nowhere = fleet.sensor.pairing();
    nowhere.sensor.address = own_address().parse().unwrap();
    fleet.write("nowhere.txt", nowhere.to_text().unwrap());
    for (wrong, right) in [
        ("--sensor nowhere.txt", "--sensor pairing.txt"),
        ("--channel 1", "--channel sensor"),
        ("--bandwidth 40", "--bandwidth auto"),
    ] {
        fleet.operate(&format!("configure door {wrong}"));
        device.prove(&NONCE).unwrap_err();
        fleet.operate(&format!("configure door {right}"));
        assert!(!device.claims(&NONCE).deferred, "{wrong}");
    }
}
