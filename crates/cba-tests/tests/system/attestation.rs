//! The TA's side of attestation, with a stand-in for the secret that OP-TEE derives.

use cba_platform::Param;
use cba_proto::{
    attestation::{Key, Measurement},
    server::Refusal,
    tee::{self, Code, MAX_OUTPUT_LEN, Stage},
    text::Block,
    wire,
};
use cba_testkit::attestation::{Recorder, register};
use cba_tests::{Device, Failed, Fault, Fleet};
use serde_json::Value;

use crate::{NONCE, REFUSED};

const OWN: Result<[u8; 32], Code> = Ok([1; 32]);
const RELEASED: &[u8] = b"the code of a release";
const NEXT: &[u8] = b"the code of the next";

fn key_of(device: &mut Device) -> Result<Key, Failed> {
    Ok(wire::decode(device.invoke(tee::ATTESTATION_KEY, [Param::output(MAX_OUTPUT_LEN)])?[0].written())
        .unwrap())
}

/// A blank device, and an invite for it alone.
fn door(fleet: &Fleet) -> (Device, String) {
    let mut device = fleet.blank_device("door");
    device.rig.attest_with(OWN, RELEASED);
    fleet.write("door.key", key_of(&mut device).unwrap().to_text().unwrap());
    fleet.move_to(0);
    let options = format!(
        "--sensor pairing.txt --assurance tee --attestation-key door.key --measurement {}",
        Measurement::of(RELEASED)
    );
    (device, fleet.operate(&format!("invite door --replace {options}")))
}

fn shown(fleet: &Fleet) -> Value {
    serde_json::from_str(&fleet.operate("show door --json")).unwrap()
}

#[test]
fn only_the_named_device_with_an_allowed_ta_enrols() {
    let (fleet, next) = (Fleet::start(""), Measurement::of(NEXT));
    let (mut door, invite) = door(&fleet);
    let mut other = fleet.blank_device("other");
    other.rig.attest_with(Ok([2; 32]), RELEASED);
    other.provision(&invite).unwrap();
    other.enrol().unwrap_err().is(REFUSED, "not signed by this device's key");

    door.rig.attest_with(OWN, NEXT);
    door.provision(&invite).unwrap();
    door.enrol().unwrap_err().is(REFUSED, &format!("measurement {next} is not allowed"));
    fleet.operate(&format!("measurement allow {next} --all"));
    door.enrol().unwrap();
    assert_eq!(door.claims(&NONCE).device.as_str(), "door");
    assert_eq!(shown(&fleet)["attested_measurement"], next.to_string());
}

#[test]
fn the_software_tee_has_no_key_and_is_refused() {
    let fleet = Fleet::start("");
    fleet.write("invite.txt", door(&fleet).1);
    fleet.run("cba --tee soft:laptop attestation-key").failed(2, "CFG_SYSTEM_PTA=y");
    fleet.run("cba --tee soft:laptop provision invite.txt").done();
    let (json, told) = fleet.run("cba --tee soft:laptop enroll --json").exited(1);
    assert!(json.contains(r#""error":"attestation_missing""#) && told.contains("CFG_SYSTEM_PTA=y"), "{json}");
    assert!(fleet.server_log().contains("attestation_missing"));
    assert_eq!(shown(&fleet)["state"], "invited");
}

#[test]
fn the_software_tee_gets_no_higher_assurance_and_its_invite_stays_open() {
    let fleet = Fleet::start("");
    fleet.move_to(0);
    fleet.write("invite.txt", fleet.operate("invite door --sensor pairing.txt --assurance tee"));
    fleet.run("cba --tee soft:door provision invite.txt").done();
    assert!(fleet.run("cba --tee soft:door enroll --json").exited(1).0.contains(r#""error":"software_tee""#));
    fleet.operate("configure door --assurance software");
    fleet.run("cba --tee soft:door enroll").done();
    fleet.run("cba-server configure door --assurance tee --dir S").failed(2, "runs on the software TEE");
}

#[test]
fn a_software_tee_that_was_registered_as_a_real_one_is_refused_from_its_next_contact() {
    let fleet = Fleet::start("");
    fleet.enrolled_device("door");
    fleet.operate("configure door --assurance tee");
    let watch = "cba --tee soft:door watch --count 1 --json --certificate crt --key key";
    assert!(fleet.run(watch).exited(1).0.contains(r#""error":"software_tee""#));
    assert!(!fleet.dir().join("crt").exists() && shown(&fleet)["warnings"][0] == "software TEE");
    fleet.operate("configure door --assurance software");
    fleet.run(watch).done();
}

#[test]
fn a_failing_derivation_is_told_from_a_missing_one() {
    let fleet = Fleet::start("");
    let (mut door, invite) = door(&fleet);
    door.rig.attest_with(Err(Code::SECURITY), RELEASED);
    key_of(&mut door).unwrap_err().is(Code::BAD_STATE, "derives no attestation key (SECURITY)");
    door.provision(&invite).unwrap();
    door.enrol().unwrap_err().is(Code::BAD_STATE, "derives no attestation key");
}

#[test]
fn a_genuine_tas_evidence_does_not_hold_on_another_connection() {
    let fleet = Fleet::start("");
    let (mut door, invite) = door(&fleet);
    let recorder = Recorder::start(&invite, &fleet.dir().join("S/operator.key"), "127.0.0.1").unwrap();
    door.provision(&recorder.invite).unwrap();
    door.enrol().unwrap_err().is(REFUSED, "not signed by this device's key");
    let recorded = recorder.finish().unwrap();
    assert_eq!(recorded.evidence.unwrap().measurement, Measurement::of(RELEASED));
    let replayed =
        register(&invite, fleet.address.parse().unwrap(), Some(&recorded.csr), |_| recorded.evidence);
    assert_eq!(replayed.unwrap(), Err(Refusal::AttestationInvalid));

    door.forget().unwrap();
    door.provision(&invite).unwrap();
    door.enrol().unwrap();
}

#[test]
fn a_member_keeps_its_identity_and_its_invite_when_its_evidence_is_refused() {
    let fleet = Fleet::start("");
    let mut member = fleet.enrolled_device("door");
    let (_, invite) = door(&fleet);
    member.rig.attest_with(OWN, NEXT);
    member.provision(&invite).unwrap();
    member.enrol().unwrap_err().is(REFUSED, "is not allowed");
    member.claims(&NONCE);
    assert_eq!(shown(&fleet)["assurance_basis"], "operator_word");
    fleet.operate(&format!("measurement allow {} --device door", Measurement::of(NEXT)));
    member.enrol().unwrap();
    assert_eq!(shown(&fleet)["assurance_basis"], "ta_attested");
}

#[test]
fn a_key_from_before_a_hand_over_is_never_attested() {
    let fleet = Fleet::start("");
    let (mut door, invite) = door(&fleet);
    door.rig.attest_with(OWN, NEXT);
    door.provision(&invite).unwrap();
    door.enrol().unwrap_err().is(REFUSED, "is not allowed");
    let key_file = door.dir.join("key-1");
    let (former_key, former_operator) = (std::fs::read(&key_file).unwrap(), door.status().operator);

    fleet.operate("hand-over");
    door.rig.attest_with(OWN, RELEASED);
    door.enrol().unwrap();
    assert_ne!(door.status().operator, former_operator);
    assert_ne!(std::fs::read(&key_file).unwrap(), former_key);
    door.claims(&NONCE);
}

#[test]
fn an_attested_registration_can_be_repeated_after_a_power_cut_at_any_step() {
    let fleet = Fleet::start("");
    let (mut door, _) = door(&fleet);
    for steps in 0.. {
        // With no sensor, the enrolment ends right after the registration.
        door.provision(&fleet.operate("invite door --no-sensor")).unwrap();
        door.rig.fault_after(steps, Fault::CrashAfter);
        door.enrol().unwrap_err();
        let was_cut = door.rig.has_fired();
        door.reboot();
        door.rig.attest_with(OWN, RELEASED);
        door.enrol().unwrap_err().is(Code::BAD_STATE, "no sensor");
        assert_eq!(
            (door.status().stage, &shown(&fleet)["invite_expires"]),
            (Stage::Registered, &Value::Null)
        );
        if !was_cut {
            return assert!(steps > 10);
        }
    }
}
