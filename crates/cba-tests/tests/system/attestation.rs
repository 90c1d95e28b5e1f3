//! The TA's side of attestation, with a stand-in for OP-TEE's pseudo TA.

use std::sync::Arc;

use cba_platform::{Param, Params, Peer};
use cba_proto::{
    attestation::{Key, Measurement},
    server::Refusal,
    tee::{self, Code, MAX_OUTPUT_LEN, Stage},
    text::Block,
    wire,
};
use cba_testkit::attestation::{Attester, Recorder, register};
use cba_tests::{Device, Failed, Fault, Fleet};
use serde_json::Value;

use crate::{NONCE, REFUSED};

const RELEASED: Measurement = Measurement([1; 32]);
const NEXT: Measurement = Measurement([2; 32]);

/// The pseudo TA of one device, as a TA with this measurement meets it.
#[derive(Clone)]
struct PseudoTa(Arc<Attester>, Measurement);

impl Peer for PseudoTa {
    fn invoke(&mut self, command: u32, params: &mut Params) -> Result<(), Code> {
        match (command, params) {
            (0, [Param::Output(exponent), Param::Output(modulus), Param::ValueOut(_), Param::None]) => {
                exponent.set(self.0.key.exponent.to_vec())?;
                modulus.set(self.0.key.modulus.to_vec())
            }
            (2, [Param::Input(nonce), Param::Output(output), Param::None, Param::None]) => {
                output.set(self.0.evidence(nonce, self.1))
            }
            _ => Err(Code::BAD_PARAMETERS),
        }
    }
}

fn pseudo_ta(bits: u32) -> PseudoTa {
    PseudoTa(Attester::new(bits).into(), RELEASED)
}

fn key_of(device: &mut Device) -> Result<Key, Failed> {
    Ok(wire::decode(device.invoke(tee::ATTESTATION_KEY, [Param::output(MAX_OUTPUT_LEN)])?[0].written())
        .unwrap())
}

/// A blank device, and an invite for it alone.
fn door(fleet: &Fleet, pseudo_ta: &PseudoTa) -> (Device, String) {
    let mut device = fleet.blank_device("door");
    device.rig.attest_with(pseudo_ta.clone());
    fleet.write("door.key", key_of(&mut device).unwrap().to_text().unwrap());
    fleet.move_to(0);
    let options =
        format!("--sensor pairing.txt --assurance tee --attestation-key door.key --measurement {RELEASED}");
    (device, fleet.operate(&format!("invite door --replace {options}")))
}

fn shown(fleet: &Fleet) -> Value {
    serde_json::from_str(&fleet.operate("show door --json")).unwrap()
}

#[test]
fn only_the_named_device_with_an_allowed_ta_enrols() {
    let (fleet, own) = (Fleet::start(""), pseudo_ta(3072));
    let (mut door, invite) = door(&fleet, &own);
    let mut other = fleet.blank_device("other");
    other.rig.attest_with(pseudo_ta(2048));
    other.provision(&invite).unwrap();
    other.enrol().unwrap_err().is(REFUSED, "lost its secure storage has a new key");

    door.rig.attest_with(PseudoTa(own.0, NEXT));
    door.provision(&invite).unwrap();
    door.enrol().unwrap_err().is(REFUSED, &format!("measurement {NEXT} is not allowed"));
    fleet.operate(&format!("measurement allow {NEXT} --all"));
    door.enrol().unwrap();
    assert_eq!(door.claims(&NONCE).device.as_str(), "door");
    assert_eq!(shown(&fleet)["attested_measurement"], NEXT.to_string());
}

#[test]
fn the_software_tee_has_no_key_and_is_refused() {
    let fleet = Fleet::start("");
    fleet.write("invite.txt", door(&fleet, &pseudo_ta(2048)).1);
    fleet.run("cba --tee soft:laptop attestation-key").failed(2, "CFG_ATTESTATION_PTA=y");
    fleet.run("cba --tee soft:laptop provision invite.txt").done();
    let (json, told) = fleet.run("cba --tee soft:laptop enroll --json").exited(1);
    assert!(
        json.contains(r#""error":"attestation_missing""#) && told.contains("CFG_ATTESTATION_PTA=y"),
        "{json}"
    );
    assert!(fleet.server_log().contains("attestation_missing"));
    assert_eq!(shown(&fleet)["state"], "invited");
}

#[test]
fn a_short_key_and_a_failing_pseudo_ta_are_told_from_a_missing_one() {
    #[derive(Clone)]
    struct Failing;
    impl Peer for Failing {
        fn invoke(&mut self, _: u32, _: &mut Params) -> Result<(), Code> {
            Err(Code::ITEM_NOT_FOUND)
        }
    }
    let fleet = Fleet::start("");
    let (mut door, invite) = door(&fleet, &pseudo_ta(2048));
    door.rig.attest_with(pseudo_ta(1024));
    key_of(&mut door).unwrap_err().is(Code::NOT_SUPPORTED, "under 2048 bits");
    door.rig.attest_with(Failing);
    door.provision(&invite).unwrap();
    door.enrol().unwrap_err().is(Code::BAD_STATE, "attestation failed (ITEM_NOT_FOUND)");
}

#[test]
fn a_genuine_tas_evidence_does_not_hold_on_another_connection() {
    let fleet = Fleet::start("");
    let (mut door, invite) = door(&fleet, &pseudo_ta(2048));
    let recorder = Recorder::start(&invite, &fleet.dir().join("S/operator.key"), "127.0.0.1").unwrap();
    door.provision(&recorder.invite).unwrap();
    door.enrol().unwrap_err().is(REFUSED, "not signed by this device's key");
    let recorded = recorder.finish().unwrap();
    assert!(recorded.evidence.starts_with(&RELEASED.0));
    let replayed =
        register(&invite, fleet.address.parse().unwrap(), Some(&recorded.csr), |_| recorded.evidence);
    assert_eq!(replayed.unwrap(), Err(Refusal::AttestationInvalid));

    door.forget().unwrap();
    door.provision(&invite).unwrap();
    door.enrol().unwrap();
}

#[test]
fn a_member_keeps_its_identity_and_its_invite_when_its_evidence_is_refused() {
    let (fleet, own) = (Fleet::start(""), pseudo_ta(2048));
    let mut member = fleet.enrolled_device("door");
    let (_, invite) = door(&fleet, &own);
    member.rig.attest_with(PseudoTa(own.0, NEXT));
    member.provision(&invite).unwrap();
    member.enrol().unwrap_err().is(REFUSED, "is not allowed");
    member.claims(&NONCE);
    assert_eq!(shown(&fleet)["assurance_basis"], "operator_word");
    fleet.operate(&format!("measurement allow {NEXT} --device door"));
    member.enrol().unwrap();
    assert_eq!(shown(&fleet)["assurance_basis"], "ta_attested");
}

#[test]
fn a_key_from_before_a_hand_over_is_never_attested() {
    let (fleet, own) = (Fleet::start(""), pseudo_ta(2048));
    let (mut door, invite) = door(&fleet, &own);
    door.rig.attest_with(PseudoTa(own.0.clone(), NEXT));
    door.provision(&invite).unwrap();
    door.enrol().unwrap_err().is(REFUSED, "is not allowed");
    let key_file = door.dir.join("key-1");
    let (former_key, former_operator) = (std::fs::read(&key_file).unwrap(), door.status().operator);

    fleet.operate("hand-over");
    door.rig.attest_with(own);
    door.enrol().unwrap();
    assert_ne!(door.status().operator, former_operator);
    assert_ne!(std::fs::read(&key_file).unwrap(), former_key);
    door.claims(&NONCE);
}

#[test]
fn an_attested_registration_can_be_repeated_after_a_power_cut_at_any_step() {
    let (fleet, own) = (Fleet::start(""), pseudo_ta(2048));
    let (mut door, _) = door(&fleet, &own);
    for steps in 0.. {
        // With no sensor, the enrolment ends right after the registration.
        door.provision(&fleet.operate("invite door --no-sensor")).unwrap();
        door.rig.fault_after(steps, Fault::CrashAfter);
        door.enrol().unwrap_err();
        let was_cut = door.rig.has_fired();
        door.reboot();
        door.rig.attest_with(own.clone());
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
