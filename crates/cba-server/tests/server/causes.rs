//! The cause of each kind of miss, and what the operator is told of it.

use cba_proto::{
    csi::{Frame, Mac},
    server::{Refusal, Reply, Request, Upload},
};
use csi_capture::sim::Simulation;
use serde_json::{Value, json};

use crate::{
    begin_request, elsewhere, here,
    kit::{Device, Fleet, Receiver, Server, crowded, eventually, fresh, recording},
    of_enrolled,
};

on_both_stores!(the_first_heartbeat_from_another_site_announces_a_theft);

/// With twelve more access points of a site, of which each sends once a second. They are too slow to be enrolled.
pub(crate) fn among(site: u8, mut frames: Vec<Frame>) -> Vec<Frame> {
    let (model, seconds) = (frames[0].clone(), frames.last().unwrap().millis / 1000);
    for (second, index) in
        (0..=seconds).step_by(5).flat_map(|second| (0..12).map(move |index| (second, index)))
    {
        let mut frame = Frame { millis: 1000 * second, rssi: Some(-50 - index as i8), ..model.clone() };
        frame.link.transmitter = Mac([2, 7, 7, 7, site, index]);
        frames.push(frame);
    }
    frames.sort_by_key(|frame| frame.millis);
    frames
}

pub(crate) fn at_another_site() -> Vec<Frame> {
    let mut frames = among(1, recording(1, 100));
    frames.retain(|frame| frame.link.transmitter.0[1] == 7);
    frames
}

pub(crate) fn installed(fleet: &Fleet, server: &Server, arguments: &str) -> Device {
    let mut device = Device::calibrated(fleet, server, arguments, Simulation::default());
    device.enrol(fresh(), &among(0, recording(0, 120))).unwrap();
    device
}

/// Every place that gives the cause gives this one, and the page and `show` have these words and this command.
#[track_caller]
fn expect(fleet: &Fleet, server: &Server, cause: &str, words: &str, command: &str) {
    let records =
        [fleet.json("show door"), fleet.json("devices")[0].take(), server.get_json("/api/devices/door")];
    assert_eq!(records.map(|mut record| record["cause"].take()), [cause; 3]);
    let (page, shown) = (server.get("/devices/door"), fleet.run("show door"));
    assert!(page.contains(words) && page.contains(&format!("<code>{command}")), "{page}");
    assert!(shown.contains(words) && shown.contains(command), "{shown}");
    assert!(server.get("/").contains(&format!("<td>{}</td>", cause.replace('_', " "))));
    eventually(|| {
        server
            .get("/metrics")
            .contains(&format!("cba_devices_missing{{cause=\"{cause}\"}} 1\n"))
            .then_some(())
    });
}

fn the_first_heartbeat_from_another_site_announces_a_theft(fleet: &Fleet) {
    let (receiver, server) = (Receiver::add_to(fleet, None), fleet.serve());
    let mut device = installed(fleet, &server, "door");
    for _ in 0..2 {
        assert_eq!(device.heartbeat(&at_another_site()), Err(Refusal::TooLittleEvidence));
        assert_eq!(fleet.json("show door")["presence"], "unconfirmed");
    }
    expect(fleet, &server, "gone", "If it was stolen", "cba-server revoke door");
    device.heartbeat(&among(0, here())).unwrap();
    assert_eq!(fleet.json("show door")["cause"], Value::Null);

    let told = eventually(|| Some(receiver.messages()).filter(|all| all.len() == 4));
    let gist = |body: &Value| json!([body["type"], body["data"]["presence"], body["data"]["cause"]]);
    assert_eq!(
        Value::from_iter(told[1..].iter().map(|message| gist(&message.body))),
        json!([
            ["device.gone", null, "gone"],
            ["device.presence", "unconfirmed", "gone"],
            ["device.presence", "in_place", null]
        ])
    );
}

#[test]
fn a_while_among_strangers_is_no_theft() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = installed(&fleet, &server, "door");
    let mut frames = Vec::from_iter(at_another_site().into_iter().take_while(|frame| frame.millis < 42_000));
    frames.extend(among(0, recording(1, 100)).into_iter().filter(|frame| frame.millis >= 42_000));
    device.heartbeat(&frames).unwrap_err();
    assert_eq!(
        [&fleet.json("show door")["cause"], &fleet.json("show door")["presence"]],
        ["changed", "in_place"]
    );
}

#[test]
fn each_cause_has_its_words_and_its_next_step() {
    let fleet = Fleet::new(None);
    let server = fleet.set("max_heartbeats = 10").serve();
    let mut device = installed(&fleet, &server, "door");
    let expect = |cause, words, command| expect(&fleet, &server, cause, words, command);
    let (allow, revoke) = ("cba-server allow door --for 4h --reason", "cba-server revoke door");

    device.heartbeat(&among(0, elsewhere())).unwrap_err();
    expect("changed", "steady but different", "cba-server re-enrol door");
    device.heartbeat(&among(0, crowded())).unwrap_err();
    expect("busy", "people are moving", "cba-server configure door --grace");
    device.heartbeat(&[]).unwrap_err();
    expect("nothing_heard", "hears nobody", allow);
    let mut others = among(0, here());
    others.retain(|frame| frame.link.transmitter.0[1] == 7);
    device.heartbeat(&others).unwrap_err();
    expect("transmitters_off", "Switch those on again", allow);
    let links = fleet.json("show door")["links"].take();
    assert!(links[0]["score"] == 0.0 && links[0]["last_heard"].is_string(), "{links}");

    let mut client = begin_request(&mut device, Request::Heartbeat);
    client.send(&Upload::NoMeasurement).unwrap();
    assert!(matches!(device.reply(&mut client), Ok(Reply::Refused(Refusal::NoMeasurement))));
    expect("sensor_unreachable", "no measurement from its sensor", allow);
    assert!(server.get("/devices/door").contains("ended before any verdict"));

    let frames = of_enrolled(&device);
    assert_eq!([device.heartbeat(&frames), device.heartbeat(&frames)], [Ok(()), Err(Refusal::Replayed)]);
    expect("replayed", "has seen before", revoke);
    device.heartbeat(&among(0, here())).unwrap();
    drop([(); 2].map(|()| begin_request(&mut device, Request::Heartbeat)));
    expect("cut_off", "ended without a verdict", "cba-server audit --device door");
    while !matches!(device.heartbeat(&[]), Err(Refusal::TooManyHeartbeats { .. })) {}
    expect("rate_limited", "more heartbeats than the server allows", "cba-server configure door");
}

#[test]
fn a_device_that_hears_few_says_that_it_cannot_tell() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    Device::installed(&fleet, &server, "door").heartbeat(&at_another_site()).unwrap_err();
    expect(&fleet, &server, "cannot_tell", "a move shows only with 10", "cba-server revoke door");
}

#[test]
fn each_state_has_its_next_step_and_each_page_a_way_back() {
    let fleet = Fleet::new(None);
    let server = fleet.set("max_failures = 1").serve();
    assert!(server.get("/").contains("<code>cba-server invite door-1 --sensor pairing.txt"));
    let advises = |command: &str| {
        assert!(server.get("/devices/door").contains(&format!("<code>{command}")), "{command}")
    };
    fleet.invite("door");
    advises("cba provision");
    let mut device = Device::registered(&fleet, &server, "door");
    advises("cba calibrate");
    device.enrol(fresh(), &recording(0, 120)).unwrap();
    device.prove(&elsewhere()).unwrap_err();
    advises("cba-server unlock door");
    fleet.run("revoke door");
    advises("cba-server invite door --replace");

    assert!(server.get("/?name=do").contains(r#"href="?state=revoked&amp;name=do""#));
    assert!(server.get("/refusals/door").contains(r#"href="../devices/door""#));
    assert!(server.get("/devices/nobody").contains(r#"href="./../">Fleet"#));
}

#[test]
fn what_a_thief_does_next_brings_no_harmless_advice() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = installed(&fleet, &server, "door");
    device.heartbeat(&at_another_site()).unwrap_err();
    device.heartbeat(&[]).unwrap_err();
    expect(&fleet, &server, "nothing_heard", "it has left the site", "cba-server revoke door");
    assert!(
        !server.get("/devices/door").contains("cba-server allow")
            && fleet.run("devices").contains("seems stolen")
    );
    eventually(|| server.get("/metrics").contains("\ncba_devices_seem_stolen 1\n").then_some(()));
    fleet.tells(0, "allow door --for 1h --reason checked", "warning: door seems to be stolen");
}

#[test]
fn a_crowd_around_a_few_of_the_sites_access_points_is_not_busy() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    installed(&fleet, &server, "door").heartbeat(&crowded()).unwrap_err();
    assert_eq!(fleet.json("show door")["cause"], "cannot_tell");
}
