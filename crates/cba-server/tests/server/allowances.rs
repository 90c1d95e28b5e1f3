//! Place certificates without a match: by grace, and on the operator's word.

use cba_proto::{
    csi::Frame,
    server::{Refusal, Reply, Request, Upload},
    settings::PROVE_ROUND_SECONDS,
};
use serde_json::{Value, json};
use x509_cert::{Certificate, der::Decode};

use crate::{
    begin_request, elsewhere, here,
    kit::{Device, Fleet, Receiver, crowded, csr, eventually, new_key, rounds},
};

on_both_stores!(an_allowance_gives_marked_certificates_and_nothing_else);

/// A certificate's mark, and its lifetime in minutes without the one by which it is dated back.
fn read(reply: Reply) -> Result<(&'static str, u64), Refusal> {
    let (der, is_excused) = match reply {
        Reply::Certificate(der) => (der, false),
        Reply::Excused(der) => (der, true),
        Reply::Refused(refusal) => return Err(refusal),
        other => panic!("unexpected {other:?}"),
    };
    let text = String::from_utf8_lossy(&der);
    let mark = ["grace", "allowance"].into_iter().find(|mark| text.contains(&format!("CBA basis: {mark}")));
    assert_eq!(mark.is_some(), is_excused);
    let validity = Certificate::from_der(&der).unwrap().tbs_certificate.validity;
    let life = validity.not_after.to_unix_duration() - validity.not_before.to_unix_duration();
    Ok((mark.unwrap_or("match"), life.as_secs().div_ceil(60) - 1))
}

fn certify(device: &mut Device, frames: &[Frame]) -> Result<(&'static str, u64), Refusal> {
    let request = Request::Certify { csr: csr(&device.key) };
    read(device.exchange(request, &rounds(frames, PROVE_ROUND_SECONDS)).unwrap())
}

fn an_allowance_gives_marked_certificates_and_nothing_else(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::installed(fleet, &server, "door");
    fleet.tells(2, "allow door --for 4h", "--reason");
    fleet.tells(2, "allow door --for 91d --reason pilot", "the most is 90d");
    fleet.tells(0, "allow door --for 4h --reason <refit>", "wherever it is");
    for frames in [elsewhere(), Vec::new()] {
        assert_eq!(certify(&mut device, &frames), Ok(("allowance", 60)));
    }
    let request = Request::Certify { csr: csr(&device.key) };
    let mut client = begin_request(&mut device, request);
    client.send(&Upload::NoMeasurement).unwrap();
    assert_eq!(read(device.reply(&mut client).unwrap()), Ok(("allowance", 60)));
    assert_eq!(device.prove(&elsewhere()), Err(Refusal::Mismatch));
    assert_eq!(device.heartbeat(&elsewhere()), Err(Refusal::Mismatch), "and it has learnt nothing");
    assert_eq!(certify(&mut device, &here()), Ok(("match", 60)));

    assert!(
        fleet.audited("allow")[0]["reason"] == "<refit>"
            && server.get("/devices/door").contains("&lt;refit&gt;")
    );
    let bases = fleet.audited("certificate").into_iter().map(|mut entry| entry["basis"].take());
    assert_eq!(Value::from_iter(bases), json!(["allowance", "match"]));
    assert_eq!(fleet.json("devices")[0]["warnings"], json!(["allowed"]));

    // A refit may begin with a reset.
    fleet.run("reset door");
    assert_eq!(certify(&mut device, &here()), Ok(("allowance", 60)));
    fleet.tells(0, "allow door --end", "must match again");
    assert_eq!(certify(&mut device, &here()), Err(Refusal::NotEnrolled));
    fleet.run("allow door --for 4h --reason refit");
    fleet.run("revoke door");
    assert_eq!(certify(&mut device, &here()), Err(Refusal::Revoked));
    fleet.tells(2, "allow door --for 4h --reason refit", "is revoked");
    assert_eq!(fleet.json("show door")["allowed_until"], Value::Null);
}

#[test]
fn an_allowance_ends_in_time_and_no_certificate_outlasts_it() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door");
    fleet.run("allow door --for 4h --reason refit");
    fleet.step_clock_to(230 * 60);
    assert!(matches!(certify(&mut device, &elsewhere()), Ok(("allowance", 7..=10))));
    for minutes in [241, 0] {
        fleet.step_clock_to(minutes * 60);
        assert_eq!(certify(&mut device, &elsewhere()), Err(Refusal::Mismatch));
    }
}

#[test]
fn grace_is_off_at_first_and_then_covers_only_a_busy_room_for_a_time_after_a_match() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door --certificate-lifetime 20m");
    assert_eq!(certify(&mut device, &here()), Ok(("match", 20)));
    assert_eq!(certify(&mut device, &crowded()), Err(Refusal::Mismatch));
    fleet.run("configure door --grace 2h");
    assert_eq!(certify(&mut device, &crowded()), Ok(("grace", 20)));
    assert!(server.get("/devices/door").contains("given by grace"));
    assert_eq!(certify(&mut device, &elsewhere()), Err(Refusal::Mismatch));
    assert_eq!(certify(&mut device, &[]), Err(Refusal::TooLittleEvidence));
    assert_eq!(device.prove(&crowded()), Err(Refusal::Mismatch));
    fleet.step_clock_to(110 * 60);
    assert!(matches!(certify(&mut device, &crowded()), Ok(("grace", 7..=10))));
    fleet.step_clock_to(121 * 60);
    assert_eq!(certify(&mut device, &crowded()), Err(Refusal::Mismatch));
}

#[test]
fn the_operator_hears_once_of_a_certificate_that_is_half_spent() {
    let fleet = Fleet::new(None);
    let (receiver, server) = (Receiver::add_to(&fleet, None), fleet.set("silent_after = '20s'").serve());
    let mut device = Device::installed(&fleet, &server, "door --certificate-lifetime 8s");
    let request = Request::Certify { csr: csr(&new_key()) };
    read(device.exchange(request, &rounds(&here(), PROVE_ROUND_SECONDS)).unwrap()).unwrap();
    eventually(|| receiver.taken().contains(&"door:silent".into()).then_some(()));
    let mut told = receiver.messages();
    told.retain(|message| message.body["type"] == "device.certificate_expiring");
    assert_eq!(told.len(), 1);
    assert_eq!(told[0].body["data"]["expires"], fleet.json("show door")["place_certificate_expires"]);
}

#[test]
fn the_end_of_an_allowance_is_announced_half_a_lifetime_ahead_and_once() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door");
    fleet.run("allow door --for 40m --reason refit");
    for (minutes, warnings) in [(0, 0), (5, 0), (11, 1), (15, 1), (19, 1)] {
        fleet.step_clock_to(60 * minutes);
        certify(&mut device, &[]).unwrap();
        fleet.step_clock_to(60 * minutes + 90);
        eventually(|| {
            (fleet.json("show door")["warnings"].to_string().contains("expiring") == (warnings == 1))
                .then_some(())
        });
        eventually(|| (fleet.audited("certificate-expiring").len() == warnings).then_some(()));
    }
}

#[test]
fn revoke_names_the_end_of_the_certificate_that_lasts_longest() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door --certificate-lifetime 7d");
    certify(&mut device, &here()).unwrap();
    let end = fleet.json("show door")["place_certificate_expires"].take();
    fleet.run("configure door --certificate-lifetime 1m");
    certify(&mut device, &here()).unwrap();
    fleet.tells(0, "revoke door", end.as_str().unwrap());
}
