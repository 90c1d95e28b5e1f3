//! A device's presence, as the commands, the audit log and the metrics give it.

use std::time::Duration;

use cba_proto::server::{Refusal, Reply, Request};
use serde_json::{Value, json};

use crate::{
    elsewhere, here,
    kit::{Device, Fleet, eventually, fresh},
};

on_both_stores!(silence_is_announced_once_however_many_replicas_see_it);

fn announced(fleet: &Fleet) -> Value {
    fleet.audited("presence").iter().map(|entry| entry["presence"].clone()).collect()
}

fn silence_is_announced_once_however_many_replicas_see_it(fleet: &Fleet) {
    fleet.set("silent_after = '2s'");
    let servers = [fleet.serve(), fleet.serve(), fleet.serve()];
    Device::enrolled(fleet, &servers[0], "door");
    eventually(|| (announced(fleet)[1] == "silent").then_some(()));
    for server in &servers {
        let counts = ["cba_devices{presence=\"silent\"} 1\n", "cba_devices{presence=\"in_place\"} 0\n"];
        eventually(|| counts.iter().all(|line| server.get("/metrics").contains(line)).then_some(()));
    }
    assert_eq!(announced(fleet), json!(["in_place", "silent"]));
}

#[test]
fn a_device_goes_through_every_presence() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let server = fleet.set("max_failures = 2").set("unconfirmed_after = '30m'").serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    fleet.invite("new");
    let names = |state: &str| -> Value {
        fleet
            .json(&format!("devices --state {state}"))
            .as_array()
            .unwrap()
            .iter()
            .map(|one| one["name"].clone())
            .collect()
    };
    let mut beat = |minutes: u64, frames: Vec<_>| {
        fleet.step_clock_to(60 * minutes);
        let _ = device.heartbeat(&frames);
        fleet.json("show door")["presence"].clone()
    };
    // Someone stands in the way for a quarter of an hour.
    assert_eq!([5, 10, 15].map(|minutes| beat(minutes, elsewhere())), ["in_place"; 3]);
    assert_eq!(beat(20, here()), "in_place");
    assert_eq!(
        [35, 45, 55].map(|minutes| beat(minutes, elsewhere())),
        ["in_place", "in_place", "unconfirmed"]
    );
    assert_eq!(
        [names("unconfirmed"), names("in-place"), names("enrolled,invited")],
        [json!(["door"]), json!([]), json!(["door", "new"])]
    );
    let (listed, shown) = (fleet.run("devices"), fleet.json("show door"));
    assert!(
        listed.contains(&format!("unconfirmed  {}", shown["last_contact"].as_str().unwrap())),
        "{listed}"
    );
    assert!(shown["last_match"].as_str() < shown["last_contact"].as_str());
    fleet.tells(2, "devices --state gone", "in-place, unconfirmed");

    assert_eq!(beat(60, here()), "in_place");
    (0..2).for_each(|_| drop(device.prove(&elsewhere()).unwrap_err()));
    fleet.run("unlock door");
    device.heartbeat(&here()).unwrap();
    ["settle door", "settle door --end", "revoke door"].iter().for_each(|line| drop(fleet.run(line)));
    let (unconfirmed, in_place) = ("unconfirmed", "in_place");
    let all =
        json!([in_place, unconfirmed, in_place, "locked", unconfirmed, in_place, "settling", in_place, null]);
    assert_eq!(announced(&fleet), all);
}

#[test]
fn neither_a_miss_after_a_silence_nor_the_end_of_a_settling_is_a_return() {
    let fleet = Fleet::new(None);
    let server = fleet.set("silent_after = '4s'").serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    eventually(|| (announced(&fleet)[1] == "silent").then_some(()));
    device.heartbeat(&elsewhere()).unwrap_err();
    assert_eq!(announced(&fleet)[2], "unconfirmed");

    let fleet = Fleet::new(None);
    let server = fleet.serve();
    Device::enrolled(&fleet, &server, "door --settle").heartbeat(&elsewhere()).unwrap_err();
    fleet.run("settle door --end");
    assert_eq!(announced(&fleet), json!(["settling", "unconfirmed"]));
}

#[test]
fn a_server_that_restarts_often_still_announces_a_silence() {
    let fleet = Fleet::new(None);
    Device::enrolled(&fleet, &fleet.set("silent_after = '3s'").serve(), "door");
    eventually(|| {
        let _server = fleet.serve();
        std::thread::sleep(Duration::from_secs(2));
        (announced(&fleet)[1] == "silent").then_some(())
    });
}

#[test]
fn a_device_whose_heartbeats_meet_a_busy_server_is_not_silent() {
    let fleet = Fleet::new(None);
    let server = fleet.set("silent_after = '8s'\nmax_exchanges = 2").serve();
    let [mut device, mut other] = ["door", "gate"].map(|name| Device::enrolled(&fleet, &server, name));
    let _open = crate::begin(&mut other, fresh());
    eventually(|| {
        assert!(matches!(device.open(Request::Heartbeat), Ok((_, Reply::Busy { .. }))));
        (fleet.json("show gate")["presence"] == "silent").then_some(())
    });
    assert_eq!(fleet.json("show door")["presence"], "in_place");
}

#[test]
fn the_servers_own_outage_makes_no_device_silent() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let mut device = Device::enrolled(&fleet, &fleet.serve(), "door");
    fleet.step_clock_to(6 * 3600);
    let server = fleet.serve();
    eventually(|| server.get("/metrics").contains("cba_devices{presence=\"in_place\"} 1\n").then_some(()));
    assert_eq!(server.get_json("/api/devices/door")["presence"], "in_place");
    device.address = server.address;
    device.heartbeat(&elsewhere()).unwrap_err();
    assert_eq!(announced(&fleet), json!(["in_place"]));
}

#[test]
fn renewing_a_lapsed_certificate_is_no_missed_heartbeat() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let server = fleet.set("certificate_lifetime = '1h'").serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    fleet.step_clock_to(6 * 3600);
    assert!(matches!(device.open(Request::Heartbeat).unwrap().1, Reply::Reconnect));
    let _recording = crate::begin_request(&mut device, Request::Heartbeat);
    assert_eq!(fleet.json("show door")["presence"], "silent");
}

#[test]
fn a_device_with_too_many_heartbeats_is_not_silent() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let server = fleet.set("max_heartbeats = 1").serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    device.heartbeat(&here()).unwrap();
    fleet.step_clock_to(30 * 60);
    assert!(matches!(device.heartbeat(&here()), Err(Refusal::TooManyHeartbeats { .. })));
    assert_eq!(fleet.json("show door")["presence"], "in_place");
}
