//! The server's own check of what a sensor has timed.

use cba_proto::{
    distance::RoundTrip,
    server::{Refusal, Reply, Request, Upload},
    settings::PROVE_ROUND_SECONDS,
    wire,
};
use serde_json::json;

use crate::{
    here,
    kit::{Device, Fleet, Receiver, enrolment_rounds, eventually, fresh, recording, rounds},
    pairing,
};

/// Each round after its time, of which the last repeats.
pub(crate) fn timed(rounds: Vec<Vec<u8>>, micros: &[u32]) -> Vec<Vec<u8>> {
    let times = micros.iter().chain(micros.last().into_iter().cycle());
    let framed = times.map(|&micros| wire::frame(&Upload::RoundTrip(RoundTrip(micros))).unwrap());
    framed.zip(rounds).map(|(time, round)| [time, round].concat()).collect()
}

fn enrolled(fleet: &Fleet, mut device: Device, micros: &[u32]) -> Device {
    pairing(fleet, "pairing");
    fleet.run("configure door --sensor pairing");
    let rounds = timed(enrolment_rounds(&recording(0, 120)), micros);
    assert!(matches!(device.exchange(Request::Enrol { attempt: fresh() }, &rounds), Ok(Reply::Done)));
    device
}

fn prove(device: &mut Device, deferred: bool, micros: &[u32]) -> Result<(), Refusal> {
    let (attempt, rounds) = (fresh(), timed(rounds(&here(), PROVE_ROUND_SECONDS), micros));
    let reply = device.exchange(Request::Prove { attempt, nonce: attempt, deferred }, &rounds).unwrap();
    device.verdict(&attempt, reply).map(drop)
}

#[test]
fn every_round_is_held_against_the_enrolments_shortest_and_the_operator_is_told_once() {
    let fleet = Fleet::new(None);
    let (server, receiver) = (fleet.serve(), Receiver::add_to(&fleet, None));
    let mut device = enrolled(&fleet, Device::registered(&fleet, &server, "door"), &[9_000, 500, 7_000]);
    let shown = fleet.json("show door");
    assert_eq!([&shown["round_trip_ms"], &shown["round_trip_limit_ms"]], [0.5, 3.5]);
    assert_eq!(prove(&mut device, false, &[3_500]), Ok(()));
    for (deferred, micros) in [(false, &[3_501][..]), (true, &[20_500]), (false, &[500, 20_500])] {
        assert_eq!(prove(&mut device, deferred, micros), Err(Refusal::TooFar));
    }
    assert_eq!(device.prove(&here()), Err(Refusal::BadRequest));

    assert_eq!(
        fleet.json("show door")["warnings"],
        json!(["seems stolen", "too far from its sensor", "threshold raised"])
    );
    assert!(server.get("/devices/door").contains("took 20.5 ms"));
    assert!(server.get("/metrics").contains("{request=\"prove\",outcome=\"too_far\"} 3\n"));
    let alert =
        eventually(|| receiver.messages().into_iter().find(|one| one.body["type"] == "device.too_far"));
    assert_eq!(
        alert.body["data"],
        json!({ "device": "door", "labels": {}, "round_trip_ms": 3.6, "limit_ms": 3.5 })
    );
    assert_eq!(fleet.audited("too-far").len(), 1);
    assert_eq!(prove(&mut device, false, &[600]), Ok(()));
    assert_eq!(fleet.json("show door")["warnings"], json!([]));
}

#[test]
fn an_enrolment_that_was_not_timed_has_a_fixed_limit() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    assert_eq!(
        [15_000, 15_001].map(|micros| prove(&mut device, false, &[micros])),
        [Ok(()), Err(Refusal::TooFar)]
    );
}

#[test]
fn a_limit_that_comes_near_ten_milliseconds_each_way_has_a_warning() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    enrolled(&fleet, Device::registered(&fleet, &server, "door"), &[5_001]);
    assert_eq!(fleet.json("show door")["warnings"], json!(["slow link to its sensor"]));
}

#[test]
fn an_enrolment_over_a_slow_link_says_what_that_costs() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = enrolled(&fleet, Device::registered(&fleet, &server, "door"), &[300_000]);
    let Ok(Reply::Assessment(told)) = device.exchange(Request::Assess, &[]) else { panic!() };
    assert!([told, fleet.run("show door")].iter().all(|text| text.contains("312 ms, which is 31200 km")));
    assert_eq!(fleet.json("show door")["warnings"], json!(["slow link to its sensor"]));
}
