//! Invites that only one device, with an allowed TA, can redeem.

use std::fs;

use cba_proto::{
    PublicKey,
    attestation::{Binding, Evidence, FormerKey, Measurement},
    server::{Refusal, Reply, Request, Upload},
    text::Block,
};
use cba_testkit::attestation::{Attester, register};
use serde_json::{Value, json};

use crate::kit::{Device, Fleet, Server, csr, new_key};

on_both_stores!(
    evidence_holds_for_one_device_ta_operator_key_and_connection,
    the_demand_stays_until_it_is_lifted,
    measurements_change_for_invites_that_are_out,
);

const RELEASED: Measurement = Measurement([1; 32]);
const NEXT: Measurement = Measurement([2; 32]);

/// The options that demand this attester and the released TA.
fn demanding(fleet: &Fleet, attester: &Attester) -> String {
    fs::write(fleet.path("attestation.key"), attester.key.to_text().unwrap()).unwrap();
    format!("--assurance tee --attestation-key attestation.key --measurement {RELEASED}")
}

fn attested(server: &Server, invite: &str, attester: &Attester, ta: Measurement) -> Result<(), Refusal> {
    register(invite, server.address, None, |binding| attester.evidence(binding, ta)).unwrap()
}

fn unasked(_: Binding) -> Option<Evidence> {
    panic!("the server asked for evidence")
}

fn evidence_holds_for_one_device_ta_operator_key_and_connection(fleet: &Fleet) {
    let (server, own, other) = (fleet.serve(), Attester::generate(), Attester::generate());
    let invite = fleet.run(&format!("invite door {}", demanding(fleet, &own)));
    let request = csr(&new_key());
    let with = |evidence: &dyn Fn(Binding) -> Option<Evidence>| {
        register(&invite, server.address, Some(&request), evidence).unwrap()
    };
    let genuine = |binding: Binding| own.evidence(binding, RELEASED);
    let stranger = PublicKey::from_sec1(new_key().public_key_raw()).unwrap();
    let invalid = Err(Refusal::AttestationInvalid);

    // Before the invite is redeemed, and when that is repeated with the same key.
    for _ in 0..2 {
        assert_eq!(with(&|_| None), Err(Refusal::AttestationMissing));
        assert_eq!(with(&|binding| other.evidence(binding, NEXT)), invalid);
        assert_eq!(with(&|binding| other.evidence(binding, RELEASED)), invalid);
        assert_eq!(with(&|binding| own.evidence(binding, NEXT)), Err(Refusal::MeasurementNotAllowed(NEXT)));
        assert_eq!(
            with(&|binding| own
                .evidence(binding, NEXT)
                .map(|next| Evidence { measurement: RELEASED, ..next })),
            invalid
        );
        assert_eq!(with(&|binding| genuine(Binding { operator: stranger, ..binding })), invalid);
        assert_eq!(with(&|binding| genuine(Binding { key: stranger, ..binding })), invalid);
        assert_eq!(with(&|binding| genuine(Binding { channel: [0; 32], ..binding })), invalid);
        assert_eq!(with(&genuine), Ok(()));
    }
    assert_eq!(register(&invite, server.address, None, unasked).unwrap(), Err(Refusal::InviteUsed));

    let refusals = Value::from(fleet.audited("refusal")).to_string();
    for words in ["attestation_missing", "attestation_invalid", "measurement_not_allowed", &NEXT.to_string()]
    {
        assert!(refusals.contains(words), "{refusals}");
    }
    let registered = fleet.audited("register");
    assert!(registered.len() == 1 && registered[0].to_string().contains(&RELEASED.to_string()));
}

fn the_demand_stays_until_it_is_lifted(fleet: &Fleet) {
    let (server, first, second) = (fleet.serve(), Attester::generate(), Attester::generate());
    let fingerprint = |attester: &Attester| json!(hex::encode(attester.key.fingerprint()));
    let keys = || {
        let shown = fleet.json("show door");
        assert_eq!(shown["assurance_basis"] == "ta_attested", shown["attested"].is_string());
        [shown["attested_key"].clone(), shown["required_attestation_key"].clone()]
    };
    let invite = fleet.run(&format!("invite door {}", demanding(fleet, &first)));
    assert_eq!(keys(), [Value::Null, fingerprint(&first)]);
    assert_eq!(attested(&server, &invite, &first, RELEASED), Ok(()));
    assert!(fleet.run("show door").contains("the TA was attested\n"));
    fleet.run("configure door --assurance isolated");
    assert!(fleet.run("show door").contains("the sensor's isolation is only the operator's word"));

    fleet.run("reset door");
    fleet.run("revoke door");
    let invite = fleet.run("invite door --replace");
    assert_eq!(attested(&server, &invite, &second, RELEASED), Err(Refusal::AttestationInvalid));
    demanding(fleet, &second);
    let invite = fleet.run("invite door --replace --attestation-key attestation.key");
    assert_eq!(keys(), [fingerprint(&first), fingerprint(&second)]);
    assert_eq!(attested(&server, &invite, &first, RELEASED), Err(Refusal::AttestationInvalid));
    assert_eq!(attested(&server, &invite, &second, RELEASED), Ok(()));

    fleet.tells(0, "invite door --no-attestation", "need no longer be attested");
    let invite = fleet.run("invite door");
    assert_eq!(keys(), [fingerprint(&second), Value::Null]);
    assert_eq!(register(&invite, server.address, None, unasked).unwrap(), Ok(()));
    assert_eq!(keys(), [Value::Null, Value::Null]);
    assert!(fleet.run("show door").contains("  only the operator's word\n"));

    fleet.run(&format!("invite door {}", demanding(fleet, &first)));
    fleet.run("delete door");
    fleet.run("invite door");
    assert_eq!(keys(), [Value::Null, Value::Null]);
}

fn measurements_change_for_invites_that_are_out(fleet: &Fleet) {
    let (server, own) = (fleet.serve(), Attester::generate());
    let [door, gate] =
        ["door", "gate"].map(|name| fleet.run(&format!("invite {name} {}", demanding(fleet, &own))));
    fleet.run("invite plain");
    fleet.tells(0, &format!("invite third {}", demanding(fleet, &own)), "has the same attestation key");
    fleet.run("delete third");
    fleet.tells(0, &format!("measurement withdraw {NEXT} --all"), "that measurement was not allowed");
    fleet.tells(0, &format!("measurement allow {NEXT} --device door"), "for 1 of 1");
    assert_eq!(attested(&server, &gate, &own, NEXT), Err(Refusal::MeasurementNotAllowed(NEXT)));
    fleet.tells(0, &format!("measurement allow {NEXT} --all"), "for 1 of 2");
    assert_eq!(attested(&server, &gate, &own, NEXT), Ok(()));

    // While the server waits, which therefore holds no lock.
    let withdrawn = register(&door, server.address, None, |binding| {
        fleet.tells(0, &format!("measurement withdraw {RELEASED} --all"), "for 2 of 2");
        own.evidence(binding, RELEASED)
    });
    assert_eq!(withdrawn.unwrap(), Err(Refusal::MeasurementNotAllowed(RELEASED)));
    assert_eq!(fleet.json("show door")["allowed_measurements"], json!([NEXT.to_string()]));
    fleet.tells(0, &format!("measurement withdraw {NEXT} --device door"), "leaves 1 unable to register");
    assert_eq!(attested(&server, &door, &own, NEXT), Err(Refusal::MeasurementNotAllowed(NEXT)));
    fleet.tells(2, "invite door", "no measurement is allowed");
    assert_eq!(fleet.audited("measurement").len(), 5);
    fleet.tells(0, &format!("measurement withdraw {NEXT} --all"), "unless you revoke them: gate\n");
}

#[test]
fn options_that_could_not_work_are_refused() {
    let fleet = Fleet::new(None);
    let former: FormerKey = cba_proto::wire::decode(&[1, 3, 2, 9, 9]).unwrap();
    fs::write(fleet.path("former.key"), former.to_text().unwrap()).unwrap();
    fleet.tells(2, "invite door --attestation-key former.key", "is of release 0.2");
    let options = demanding(&fleet, &Attester::generate());
    let many =
        |count| (2..=count).map(|n| format!(" --measurement {}", Measurement([n; 32]))).collect::<String>();
    for (line, cause) in [
        ("invite door --assurance tee --attestation-key attestation.key".into(), "no measurement is allowed"),
        (format!("invite door --assurance tee --measurement {NEXT}"), "has no attestation key"),
        (format!("invite door --attestation-key attestation.key --measurement {NEXT}"), "assurance software"),
        ("invite door --attestation-key S/server.toml".into(), "BEGIN CBA ATTESTATION KEY"),
        (format!("invite door {options}00"), "64 hex digits"),
        (format!("invite door {options} --no-attestation"), "cannot be used with"),
        (format!("invite door {options}{}", many(9)), "up to 8 measurements"),
        (format!("measurement allow {NEXT} --device door"), "no device is called"),
        (format!("measurement allow {NEXT}"), "--all"),
    ] {
        fleet.tells(2, &line, cause);
    }

    fleet.run(&format!("invite door {options}"));
    fleet.run(&format!("invite gate {options}{}", many(8)));
    fleet.run("invite plain");
    fleet.tells(2, "invite door --assurance software", "--no-attestation");
    fleet.tells(2, "configure door --assurance software", "--no-attestation");
    fleet.tells(2, &format!("measurement allow {NEXT} --device plain"), "has no attestation key");
    fleet.tells(2, &format!("measurement allow {} --all", Measurement([9; 32])), "gate can have up to 8");
    assert_eq!(fleet.json("show door")["allowed_measurements"], json!([RELEASED.to_string()]));
}

#[test]
fn a_former_operator_key_counts_no_more() {
    let (fleet, own) = (Fleet::new(None), Attester::generate());
    let (server, invite) = (fleet.serve(), fleet.run(&format!("invite door {}", demanding(&fleet, &own))));
    fleet.run("hand-over");
    assert_eq!(attested(&server, &invite, &own, RELEASED), Err(Refusal::AttestationInvalid));
    assert_eq!(attested(&server, &fleet.run("invite door"), &own, RELEASED), Ok(()));
}

#[test]
fn one_invite_keeps_few_exchanges_waiting() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let invite = fleet.invite(&format!("door {}", demanding(&fleet, &Attester::generate())));
    let mut device = Device::new(&invite.keys, server.address);
    let mut waiting = Vec::from_iter((0..9).map(|_| {
        let request = Request::Register { token: invite.token.clone(), csr: csr(&device.key) };
        let (client, reply) = device.open(request).unwrap();
        assert!(matches!(reply, Reply::Attest), "{reply:?}");
        client
    }));
    assert!(waiting[0].receive().is_err());
    waiting[1].send(&Upload::End).unwrap();
    assert!(matches!(waiting[1].receive().unwrap(), Reply::Refused(Refusal::BadRequest)));
}
