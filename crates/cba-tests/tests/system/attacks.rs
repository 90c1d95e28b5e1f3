//! A hostile normal world, wrong peers, bad invites and old recordings.

use std::{
    thread::sleep,
    time::{Duration, SystemTime},
};

use cba_proto::{
    csi::Frame,
    invite::{Invite, Signed},
    tee::{Code, Stage},
    text::Block,
    wire::{self, Secret},
};
use cba_tests::{Fleet, Flow, Running, Tamper, own_address, recording};
use csi_sensor::testing::TestSensor;

use crate::{NO_RATE_LIMIT, NONCE, REFUSED};

/// The device is in its place, so only TLS keeps a changed byte from ending in a verdict.
#[test]
fn tampering_with_any_transfer_is_noticed_and_hangs_nothing() {
    let fleet = Fleet::start(NO_RATE_LIMIT);
    let mut device = fleet.enrolled_device("door --prove-seconds 10");
    let kinds = [Tamper::Change, Tamper::Drop, Tamper::Repeat, Tamper::Overstate, Tamper::Trickle];
    for (flow, tamper) in
        [Flow::Out, Flow::In].into_iter().flat_map(|flow| kinds.map(|tamper| (flow, tamper)))
    {
        let struck = |transfers: &usize| {
            let case = format!("{flow:?} {tamper:?} {transfers}");
            fleet.move_to(0);
            device.rig.tamper_after(*transfers, flow, tamper);
            let result = device.prove(&NONCE);
            let struck = device.rig.has_fired();
            assert!(device.rig.skipped_millis() <= 120_000, "{case}");
            device.reboot();
            match result {
                // Slowness, or a copy of the last record, changes nothing of what was said.
                Ok(proof) => {
                    assert!(!struck || matches!(tamper, Tamper::Repeat | Tamper::Trickle), "{case}");
                    device.verify(&NONCE, &proof).unwrap();
                }
                Err(failed) if failed.code == Code::COMMUNICATION => {
                    assert!(device.claims(&NONCE).deferred, "{case}")
                }
                Err(failed) => failed.is(Code::CANCEL, "sensor"),
            }
            struck
        };
        assert!((0..100).take_while(struck).count() >= 6);
    }
}

#[test]
fn linux_carries_no_secret_and_no_measurement_in_the_clear() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    let nonce = *b"a peer's nonce!!";
    device.claims(&nonce);
    let carried = [device.rig.sent(), device.rig.received()].concat();
    let transmitter = csi_capture::sim::transmitter(0).0.to_vec();
    assert!(carried.len() > 100_000);
    for hidden in [wire::encode(&fleet.sensor.pairing().secret).unwrap(), nonce.to_vec(), transmitter] {
        assert!(!carried.windows(hidden.len()).any(|window| window == hidden));
    }
}

/// The link drops in the second round, and the rounds go to the other address.
#[test]
fn rounds_that_are_held_back_and_sent_again_give_a_deferred_proof() {
    let fleet = Fleet::start("live_grace = \"2s\"\n");
    let second = own_address();
    fleet.operate(&format!("addresses {} {second}", fleet.address));
    let mut device = fleet.enrolled_device("door --prove-seconds 6");
    let _replica = Running::start(fleet.dir(), &format!("cba-server serve --dir S --listen {second}"));
    device.rig.cut_after(&fleet.address, 9_000);
    assert!(!device.claims(&NONCE).deferred, "a prompt fail-over is live");

    let began = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    device.rig.suspend_before(&second, Duration::from_secs(22));
    let claims = device.claims(&NONCE);
    assert!(claims.deferred && claims.time < began + 20, "{claims:?}, begun at {began}");
    assert_eq!(device.status().queue, []);
}

#[test]
fn a_recorded_conversation_is_worth_nothing() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    device.reboot();
    device.flush().unwrap();
    device.rig.play_back(device.rig.received());
    device.flush().unwrap_err().is(Code::COMMUNICATION, "broke the TLS connection");
}

#[test]
fn a_server_with_the_wrong_key_is_refused() {
    let (mut fleet, other) = (Fleet::start(""), Fleet::start(""));
    // Its key set is newer, so that only the operator's signature tells it apart.
    other.operate("rotate tls --overlap 0s");
    let (mut enrolled, mut invited) = (fleet.enrolled_device("door"), fleet.invited_device("new"));
    fleet.stop_server();
    let _impostor =
        Running::start(other.dir(), &format!("cba-server serve --dir S --listen {}", fleet.address));
    let cause = format!("server at {} has the wrong key", fleet.address);
    invited.enrol().unwrap_err().is(Code::SECURITY, &cause);
    enrolled.prove(&NONCE).unwrap_err().is(Code::SECURITY, &cause);
}

#[test]
fn the_bridge_and_the_sensor_each_know_the_other() {
    let mut fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    let impostor = TestSensor::start(recording(0).frames());
    let mut misdirected = fleet.sensor.pairing();
    misdirected.sensor.address = impostor.pairing().sensor.address;
    fleet.write("misdirected.txt", misdirected.to_text().unwrap());
    fleet.operate("configure door --sensor misdirected.txt");
    device.prove(&NONCE).unwrap_err().is(Code::SECURITY, "has the wrong key");

    fleet.operate("configure door --sensor pairing.txt");
    device.claims(&NONCE);
    fleet.sensor.pair();
    device.prove(&NONCE).unwrap_err().is(Code::SECURITY, "is not paired with this device");
}

#[test]
fn a_used_expired_or_forged_invite_enrols_nothing() {
    let fleet = Fleet::start("");
    let (used, expired) = (fleet.invite("used"), fleet.invite("expired --expires 1s"));
    fleet.move_to(0);
    let enrol_with = |name: &str, invite: &str| {
        let mut device = fleet.blank_device(name);
        device.provision(invite).and_then(|()| device.enrol())
    };
    enrol_with("first", &used).unwrap();
    enrol_with("second", &used).unwrap_err().is(REFUSED, "already been used");
    sleep(Duration::from_secs(2));
    enrol_with("third", &expired).unwrap_err().is(REFUSED, "expired");

    let genuine = Signed::<Invite>::from_text(&fleet.invite("forged")).unwrap();
    let (operator, invite) = genuine.clone().open().unwrap();
    let signature = cba_proto::Signature::from_bytes(wire::encode(&genuine).unwrap().last_chunk().unwrap());
    let changed = Invite { token: Secret::new([0; 32]), ..invite };
    let forged = Signed::new(operator, changed, |_| Ok::<_, wire::WireError>(signature)).unwrap();
    enrol_with("fourth", &forged.to_text().unwrap()).unwrap_err().is(Code::SECURITY, "forged");
}

#[test]
fn an_invite_does_not_cost_a_device_its_identity() {
    let (fleet, other) = (Fleet::start(""), Fleet::start(""));
    let (replaced, own) = (fleet.invite("door"), fleet.invite("door"));
    let mut device = fleet.blank_device("door");
    fleet.move_to(0);
    device.provision(&own).and_then(|()| device.enrol()).unwrap();

    device.provision(&own).unwrap();
    for foreign in [other.invite("door"), other.operate("keys")] {
        device.provision(&foreign).unwrap_err().is(Code::ACCESS_DENIED, "another operator");
    }
    assert_eq!(device.status().stage, Stage::Enrolled);
    device.provision(&replaced).unwrap();
    device.enrol().unwrap_err().is(REFUSED, "has replaced it");
    assert_eq!(device.status().stage, Stage::Enrolled);
    assert_eq!(device.claims(&NONCE).device.as_str(), "door");
}

#[test]
fn a_recording_that_the_server_has_seen_is_refused_in_any_guise() {
    let fleet = Fleet::start(NO_RATE_LIMIT);
    let mut device = fleet.invited_device("door");
    let [enrolment, proof] =
        [60, 4].map(|seconds| recording(0).rate(4.0).seconds(seconds).frames().collect::<Vec<_>>());
    fleet.sensor.replay(enrolment.clone());
    device.enrol().unwrap();
    fleet.sensor.replay(proof.clone());
    device.claims(&NONCE);

    for seen in [enrolment, proof] {
        let retimed = |(frame, millis): (&Frame, u32)| Frame { millis, ..frame.clone() };
        let rescale = |frame: &Frame| {
            let bins =
                frame.bins.iter().map(|iq| iq.map(|part| (f32::from(part) * 0.77).round() as i16)).collect();
            Frame { bins, ..frame.clone() }
        };
        let guises: [Vec<Frame>; 5] = [
            seen.clone(),
            seen.iter().rev().zip(seen.iter().map(|frame| frame.millis)).map(retimed).collect(),
            seen[seen.len() / 4..].to_vec(),
            seen.iter().map(rescale).collect(),
            seen.iter().zip((0..).step_by(97)).map(retimed).collect(),
        ];
        for (nonce, frames) in (2..).zip(guises) {
            fleet.sensor.replay(frames);
            device.prove(&[nonce; 16]).unwrap_err().is(REFUSED, "seen this recording before");
        }
    }
    fleet.move_to(0);
    device.claims(&NONCE);
}

#[test]
fn failures_limit_only_the_device_that_had_them() {
    let fleet = Fleet::start("max_failures = 3\n");
    let (mut moved, mut honest) = (fleet.enrolled_device("moved"), fleet.enrolled_device("honest"));
    fleet.move_to(1);
    (0..3).for_each(|_| moved.prove(&NONCE).unwrap_err().is(REFUSED, "does not match"));
    fleet.move_to(0);
    moved.prove(&NONCE).unwrap_err().is(REFUSED, "too many proofs");
    honest.claims(&NONCE);
}

#[test]
fn no_secret_reaches_an_invite_or_the_log() {
    let fleet = Fleet::start("");
    let signed = Signed::<Invite>::from_text(&fleet.invite("door")).unwrap();
    let mut device = fleet.blank_device("door");
    fleet.move_to(0);
    device.provision(&signed.to_text().unwrap()).and_then(|()| device.enrol()).unwrap();
    device.claims(&NONCE);

    let pairing = wire::encode(&fleet.sensor.pairing().secret).unwrap();
    assert!(!wire::encode(&signed).unwrap().windows(pairing.len()).any(|window| window == pairing));
    let log = fleet.server_log();
    assert!(log.contains("door"));
    for secret in [pairing, wire::encode(&signed.open().unwrap().1.token).unwrap()] {
        assert!(!log.contains(&hex::encode(&secret)) && !log.contains(&format!("{secret:?}")));
    }
}
