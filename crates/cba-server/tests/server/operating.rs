//! What the operator sees: reports, the audit log, logs and metrics.

use std::{fs, os::unix::fs::PermissionsExt};

use cba_proto::{
    server::{Refusal, Reply},
    wire,
};
use csi_capture::sim::Simulation;
use serde_json::{Value, json};

use crate::{
    elsewhere, finish, here,
    kit::{Device, Fleet, eventually, fresh},
    midway, pairing,
};

on_both_stores!(reports_and_the_audit_log_tell_what_happened, the_audit_log_expires);

fn reports_and_the_audit_log_tell_what_happened(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    fleet.tells(2, "explain door", "no refused proof");
    device.prove(&here()).unwrap();
    device.prove(&elsewhere()).unwrap_err();
    fleet.invite("Gate");

    let list = fleet.json("devices");
    assert_eq!([&list[0]["state"], &list[1]["state"]], ["invited", "enrolled"]);
    let shown = fleet.json("show door");
    assert_eq!(
        [&shown["verdicts"][0]["outcome"], &shown["verdicts"][1]["outcome"]],
        ["mismatch", "accepted"]
    );
    assert_eq!(shown["last_proof"], shown["verdicts"][1]["time"]);
    let time = shown["last_proof"].as_str().unwrap();
    assert!(
        fleet
            .run("devices")
            .lines()
            .nth(2)
            .unwrap()
            .starts_with(&format!("door  enrolled  software   {time}"))
    );
    assert!(fleet.run("show door").contains(&format!("{time}  accepted")));
    fleet.run("explain door -o report.html");
    let page = fs::read_to_string(fleet.path("report.html")).unwrap();
    assert!(page.contains("<svg") && page.contains(shown["transmitters"][0].as_str().unwrap()));
    fleet.tells(2, "show nobody", "no device is called nobody");

    for line in ["configure door --strictness strict", "reset door", "revoke door", "rotate ca", "retire ca"]
    {
        fleet.run(line);
    }
    for _ in 0..3 {
        assert_eq!(device.sync(), Err(Refusal::Revoked));
    }
    let events: Vec<_> =
        fleet.audit().iter().map(|entry| entry["event"].as_str().unwrap().to_owned()).collect();
    let expected = "init start invite register enrol presence proof proof invite configure reset presence revoke rotate retire refusal";
    assert_eq!(events.join(" "), expected);
    assert_eq!(fleet.run("audit --device Gate --since 1h").lines().count(), 1);
}

fn the_audit_log_expires(fleet: &Fleet) {
    let server = fleet.set("audit_retention = '1s'").serve();
    let (mut device, attempt) = (Device::enrolled(fleet, &server, "door"), fresh());
    device.attempt(attempt, false, &here()).unwrap();
    eventually(|| fleet.audit().is_empty().then_some(()));
    assert!(device.attempt(attempt, false, &[]).is_ok(), "verdicts have their own retention");
}

#[test]
fn a_shrinking_margin_is_a_warning() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    (0..5).for_each(|_| assert!(device.prove(&here()).is_ok()));
    assert_eq!(fleet.json("show door")["warnings"], json!([]));
    for seed in 5000..5006 {
        let sparse = Simulation::default().seed(seed).seconds(100).rate(0.25);
        device.prove(&sparse.frames().collect::<Vec<_>>()).unwrap();
    }
    assert_eq!(fleet.json("show door")["warnings"], json!(["margin shrinking"]));
    assert!(fleet.run("devices").contains("margin shrinking"));
}

#[test]
fn secrets_are_in_no_log_report_or_database_and_files_are_private() {
    let fleet = Fleet::new(None);
    let server = fleet.set("log_level = 'debug'\nlog_format = 'json'").serve();
    let (pairing, invite) = (pairing(&fleet, "pairing"), fleet.invite("door --sensor pairing"));
    Device::new(&invite.keys, server.address).register(&invite).unwrap();
    fleet.run("backup -o S/copy");
    let lines: Vec<Value> = server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["device"] == "door" && line["request"] == "register"));

    let mut everything =
        [server.log(), fleet.run("audit"), fleet.run("show door --json")].concat().into_bytes();
    for file in fs::read_dir(fleet.path("S")).unwrap().map(|file| file.unwrap().path()) {
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o77, 0, "{file:?}");
        everything.extend(fs::read(file).unwrap());
    }
    let holds = |needle: &[u8]| everything.windows(needle.len()).any(|window| window == needle);
    assert!(holds(&invite.token.digest()));
    for secret in [wire::encode(&pairing.secret).unwrap(), wire::encode(&invite.token).unwrap()] {
        assert!(
            !holds(&secret)
                && !holds(hex::encode(&secret).as_bytes())
                && !holds(format!("{secret:?}").as_bytes())
        );
    }
    let error = fleet.tells(2, "move --database postgres://me:hunter2@127.0.0.1/db?colour=red", "colour");
    assert!(!error.contains("hunter2"));
}

#[test]
fn bad_arguments_change_nothing() {
    let fleet = Fleet::new(None);
    for name in ["../up", "a';DROP/**/TABLE/**/devices;--", "<b>", "a\nb", "=1+1", "a,CN=b", &"a".repeat(41)]
    {
        fleet.tells(2, &format!("invite {name}"), "a device name is");
    }
    fleet.tells(2, "invite door --channel 15", "a channel is");
    fleet.tells(2, "invite door --expires 5", "with a unit");
    fleet.tells(2, "invite door --sensor S/server.toml", "BEGIN CBA SENSOR PAIRING");
    fleet.tells(2, "addresses 0.0.0.0:7443", "devices cannot connect");
    fleet.tells(2, "revoke door", "no device is called door");
    assert_eq!(fleet.audit().len(), 1);
}

#[test]
fn metrics_count_and_two_servers_share_a_host() {
    let fleet = Fleet::empty();
    fleet.run("init --address 127.0.0.1:7443 --listen 127.0.0.1:0");
    let (server, second) = (fleet.serve(), fleet.serve());
    assert!(server.metrics != second.metrics && server.metrics.ip().is_loopback());
    fleet.tells(75, &format!("serve --listen {}", server.address), "or change --listen");
    Device::enrolled(&fleet, &server, "door").prove(&here()).unwrap();
    let metrics = server.get("/metrics");
    assert!(metrics.contains("cba_requests_total{request=\"prove\",outcome=\"accepted\"} 1\n"), "{metrics}");
    assert!(metrics.contains("cba_request_seconds_count{request=\"enrol\"} 1\n"));
    assert!(server.get("/readyz").starts_with("HTTP/1.1 200"));
    assert!(server.get("/other").starts_with("HTTP/1.1 404"));
}

#[test]
fn sigterm_stops_cleanly_and_counts_against_nobody() {
    let fleet = Fleet::new(None);
    let mut server = fleet.set("max_failures = 1").serve();
    let (mut device, frames) = (Device::enrolled(&fleet, &server, "door"), here());
    let mut client = midway(&mut device, fresh(), &frames);
    server.terminate();
    assert!(matches!(client.receive(), Ok(Reply::Busy { .. })));
    drop(client);
    assert!(server.wait().success());

    let server = fleet.serve();
    device.address = server.address;
    let mut client = midway(&mut device, fresh(), &here());
    assert!(matches!(finish(&mut device, &mut client, &here()), Reply::Proof(_)));
}
