//! Ordinary operations, from which a stolen device must gain nothing.

use std::{fs, os::unix::fs::PermissionsExt, process::Stdio};

use cba_proto::server::{Refusal, Reply, Request};
use serde_json::{Value, json};

use crate::{
    elsewhere, here,
    kit::{Device, Fleet, Receiver, csr, eventually, fresh, new_key, recording},
};

on_both_stores!(
    a_rollout_that_runs_again_replaces_no_device_unless_told_to,
    a_restore_closes_all_that_was_open_and_alerts_nobody,
);

fn bodies(receiver: &Receiver) -> Vec<Value> {
    receiver.messages().into_iter().map(|message| message.body).collect()
}

fn a_rollout_that_runs_again_replaces_no_device_unless_told_to(fleet: &Fleet) {
    let (server, receiver) = (fleet.serve(), Receiver::add_to(fleet, None));
    let mut door = Device::registered(fleet, &server, "door");
    let repeated = fleet.invite("door");
    door.enrol(fresh(), &recording(0, 120)).unwrap();
    assert_eq!(Device::new(&door.keys, server.address).register(&repeated), Err(Refusal::InviteUnknown));
    for command in ["unlock", "reset", "revoke"] {
        fleet.run(&format!("{command} door"));
        assert!(fleet.expect(2, "invite door").0.is_empty());
        fleet.tells(2, "invite door", "--replace");
    }
    let invite = fleet.invite("door --replace");
    assert_eq!(fleet.json("devices")[0]["warnings"], json!(["may be replaced"]));
    let mut successor = Device::new(&invite.keys, server.address);
    successor.register(&invite).unwrap();
    successor.enrol(fresh(), &recording(1, 120)).unwrap();
    let alerts = eventually(|| Some(bodies(&receiver)).filter(|alerts| alerts.len() == 4));
    assert_eq!([&alerts[2]["type"], &alerts[2]["data"]["device"]], ["device.place_replaced", "door"]);
    assert_eq!((&alerts[3]["data"]["previous"], fleet.audited("place-replaced").len()), (&Value::Null, 1));
}

#[test]
fn every_permission_to_enrol_is_shown_and_expires() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let server = fleet.serve();
    let mut devices = [Device::enrolled(&fleet, &server, "door"), Device::registered(&fleet, &server, "new")];
    fleet.run("reset door");
    let listed = |field: &str| {
        Value::from_iter(fleet.json("devices").as_array().unwrap().iter().map(|one| one[field].clone()))
    };
    assert_eq!(listed("warnings"), json!([["may enrol again"], ["may enrol"]]));
    assert!(listed("may_enrol_again_until")[0].is_string());
    assert_eq!(listed("version"), json!(vec![env!("CARGO_PKG_VERSION"); 2]));
    eventually(|| server.get("/metrics").contains("\ncba_devices_may_enrol 2\n").then_some(()));

    fleet.step_clock_to(24 * 3600);
    assert_eq!(listed("warnings"), json!([["may not enrol"], ["may not enrol"]]));
    for device in &mut devices {
        assert_eq!(device.enrol(fresh(), &recording(1, 120)), Err(Refusal::EnrolmentClosed));
    }
    assert!(fleet.run("show new").contains("cba-server reset new"));
    fleet.run("reset new");
    assert_eq!(devices[1].enrol(fresh(), &recording(0, 120)), Ok(()));
}

#[test]
fn a_reset_tells_of_the_certificate_that_is_still_out() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    let mut client = crate::begin_request(&mut device, Request::Certify { csr: csr(&new_key()) });
    assert!(matches!(crate::finish(&mut device, &mut client, &here()), Reply::Certificate(_)));
    for command in ["reset door", "revoke door", "delete door"] {
        fleet.tells(0, command, "TLS servers take its place certificate until");
    }
}

#[test]
fn the_audit_log_takes_no_variables_word_for_the_user() {
    let fleet = Fleet::new(None);
    let mut invite = fleet.command("invite door");
    assert!(
        invite
            .envs(["SUDO_USER", "USER", "LOGNAME"].map(|name| (name, "scapegoat")))
            .output()
            .unwrap()
            .status
            .success()
    );
    assert_eq!(fleet.audited("invite")[0]["by"], fleet.audited("init")[0]["by"]);
    assert!(!fleet.run("audit").contains("scapegoat"));
}

fn a_restore_closes_all_that_was_open_and_alerts_nobody(fleet: &Fleet) {
    let (server, receiver, restored) = (fleet.serve(), Receiver::add_to(fleet, None), Fleet::empty());
    let mut settled = Device::installed(fleet, &server, "settled --settle");
    let mut reset = Device::enrolled(fleet, &server, "reset");
    settled.heartbeat(&elsewhere()).unwrap_err();
    fleet.run("reset reset --keep-place");
    let invite = fleet.invite("new");
    eventually(|| (fleet.json("webhook list")[0]["waiting"] == 0).then_some(()));
    fleet.run("backup -o copy");
    fs::rename(fleet.path("copy"), restored.path("copy")).unwrap();
    let (sent, told) = (bodies(&receiver).len(), restored.tells(0, "restore copy", "webhook resume"));
    for closed in [
        "new: its invite",
        "reset: its permission to enrol",
        "settled: its settling, what settling had taught",
    ] {
        assert!(told.contains(closed), "{told}");
    }

    let server = restored.serve();
    (settled.address, reset.address) = (server.address, server.address);
    assert_eq!(reset.enrol(fresh(), &recording(1, 120)), Err(Refusal::AlreadyEnrolled));
    assert_eq!(Device::new(&invite.keys, server.address).register(&invite), Err(Refusal::InviteExpired));
    restored.tells(2, "invite new", "may have been enrolled");
    restored.run(&format!("webhook add {}", receiver.url));
    restored.tells(0, "settle settled --confirm", "nothing that is unconfirmed");
    assert_eq!(settled.heartbeat(&elsewhere()), Err(Refusal::Mismatch));
    // The courier has looked at the waiting alert by the time that a sweep has counted it and the next.
    for (waiting, name) in [(2, "reset"), (3, "settled")] {
        restored.run(&format!("revoke {name}"));
        eventually(|| {
            server.get("/metrics").contains(&format!("\ncba_waiting_alerts {waiting}\n")).then_some(())
        });
    }
    assert_eq!((bodies(&receiver).len(), &restored.json("webhook list")[0]["paused"]), (sent, &json!(true)));
    restored.run("webhook resume");
    eventually(|| (bodies(&receiver).len() == sent + 3).then_some(()));
}

#[test]
fn a_restore_that_is_killed_exposes_no_key_and_can_be_repeated() {
    let (fleet, restored) = (Fleet::new(None), Fleet::empty());
    let filler = "WITH RECURSIVE n (i) AS (VALUES (0) UNION ALL SELECT i + 1 FROM n WHERE i < 50000)
                  INSERT INTO audit SELECT i, NULL, 'filler', '{}' FROM n";
    rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap().execute(filler, []).unwrap();
    fleet.run("backup -o copy");
    fs::rename(fleet.path("copy"), restored.path("copy")).unwrap();
    let mut restore = restored.command("restore copy").stderr(Stdio::null()).spawn().unwrap();
    while !restored.path("S/fleet.db").exists() {
        assert!(restore.try_wait().unwrap().is_none());
    }
    restore.kill().and_then(|()| restore.wait()).unwrap();
    let files = Vec::from_iter(fs::read_dir(restored.path("S")).unwrap().map(Result::unwrap));
    assert!(
        files.len() >= 5
            && files.iter().all(|file| file.metadata().unwrap().permissions().mode() & 0o077 == 0)
    );
    restored.tells(2, "serve", "did not finish; run it again");
    restored.run("restore copy");
    assert_eq!((restored.run("keys"), restored.path("S/restoring.db").exists()), (fleet.run("keys"), false));
}
