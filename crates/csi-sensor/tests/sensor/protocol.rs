//! The protocol and the limits on connections.

use std::{
    io::{Read, Write},
    net::TcpStream,
    sync::mpsc,
    thread,
    time::Duration,
};

use cba_proto::{
    csi::{Frame, Width},
    pairing::Pairing,
    sensor::{Capture, End, Fault, Reply, Request, VERSION},
    wire::{MAX_CONTROL_LEN, Secret},
};
use csi_capture::sim::{Simulation, transmitter};
use csi_sensor::testing::TestSensor;

use crate::{
    PATIENCE,
    bridge::{Bridge, assert_closed, everything},
    eventually,
};

const OUT_OF_TURN: Reply = Reply::Refused(Fault::OutOfTurn);

fn bridge(sensor: &TestSensor) -> Bridge {
    Bridge::greet(sensor.address(), &sensor.pairing()).unwrap()
}

fn stranger(sensor: &TestSensor) -> TcpStream {
    let socket = TcpStream::connect(sensor.address()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

#[test]
fn rounds_hand_out_every_frame_once_and_never_loop() {
    let simulation = Simulation::default().seconds(6).width(Width::Mhz80);
    let sensor = TestSensor::start(simulation.frames());
    let mut bridge = bridge(&sensor);
    let rounds = [4, 4, 4].map(|seconds| bridge.record(everything(seconds)).unwrap());
    assert_eq!(rounds.each_ref().map(|(summary, _)| summary.exhausted), [false, true, true]);
    assert!(rounds[2].1.is_empty());
    assert!(rounds.iter().all(|(_, frames)| frames.iter().all(|frame| frame.millis < 4000)));

    let sorted_bins = |frames: &mut dyn Iterator<Item = Frame>| {
        let mut bins: Vec<_> = frames.map(|frame| frame.bins).collect();
        bins.sort();
        bins
    };
    let mut served = rounds.into_iter().flat_map(|(_, frames)| frames);
    assert!(sorted_bins(&mut served) == sorted_bins(&mut simulation.frames()));
}

#[test]
fn a_round_keeps_what_was_asked_for() {
    let sensor = TestSensor::start(Simulation::default().antennas(2).frames());
    let mut bridge = bridge(&sensor);
    let filter = Some(vec![transmitter(1)].try_into().unwrap());
    let first_five = Capture { samples: 5, filter, ..everything(10) };

    let (summary, frames) = bridge.record(first_five.clone()).unwrap();
    assert_eq!((summary.end, summary.frames, summary.records), (End::Quota, 10, 5));
    assert!(frames.iter().all(|frame| frame.link.transmitter == transmitter(1) && frame.millis < 1000));
    assert!(bridge.fetch(true).iter().eq(frames.iter().filter(|frame| frame.link.antenna == 0)));

    let (summary, frames) = bridge.record(Capture { spread: true, ..first_five }).unwrap();
    assert_eq!((summary.end, summary.records), (End::Time, 5));
    assert!(frames[9].millis >= 8000);

    for elsewhere in [
        Capture { channel: Some(11), ..everything(2) },
        Capture { width: Some(Width::Mhz40), ..everything(2) },
        Capture { filter: Some(Default::default()), ..everything(2) },
        everything(0),
    ] {
        assert_eq!(bridge.record(elsewhere).unwrap().1, []);
    }
    let past_the_end = bridge.ask(Request::Fetch { first: u32::MAX, first_antenna_only: false });
    assert_eq!(past_the_end, Reply::Frames(Default::default()));
}

#[test]
fn a_round_belongs_to_its_connection() {
    let sensor = TestSensor::start(Simulation::default().frames());
    let (mut first, mut second) = (bridge(&sensor), bridge(&sensor));
    let (_, frames) = first.record(everything(1)).unwrap();
    assert_eq!(second.ask(Request::Check), OUT_OF_TURN);
    assert_eq!(second.ask(Request::Fetch { first: 0, first_antenna_only: false }), OUT_OF_TURN);
    assert_ne!(second.record(everything(1)).unwrap().1, frames);
    assert_eq!(first.fetch(false), frames);
}

#[test]
fn a_source_that_stalls_does_not_stall_the_answers() {
    let (feed, frames) = mpsc::channel();
    let sensor = TestSensor::start(frames);
    let mut bridge = bridge(&sensor);
    assert_eq!(bridge.ask(Request::Start(everything(1))), Reply::Recording);
    assert_eq!(bridge.ask(Request::Fetch { first: 0, first_antenna_only: false }), OUT_OF_TURN);
    Simulation::default().seconds(2).frames().for_each(|frame| feed.send(frame).unwrap());
    eventually("the round's end", || matches!(bridge.ask(Request::Check), Reply::Done(_)).then_some(()));
    assert!(!bridge.fetch(false).is_empty());
}

#[test]
fn nothing_is_served_without_the_right_greeting() {
    let sensor = TestSensor::start(Simulation::default().frames());
    let Pairing { sensor: public, secret } = sensor.pairing();
    let [holder, other]: [cba_proto::pairing::Holder; 2] =
        ["door/000000010656", "door/000000029e41"].map(|text| text.parse().unwrap());
    let hello = |credential| Request::Hello { version: VERSION, holder, credential };
    let framed = |request| cba_proto::wire::frame(&request).unwrap();
    for (message, fault) in [
        (framed(hello(Secret::new([0; 32]))), Fault::NotPaired),
        (framed(hello(other.credential(&secret.digest()))), Fault::NotPaired),
        (framed(hello(secret)), Fault::NotPaired),
        ([&[0, 0, 0, 34, 0, 1][..], &[7; 32]].concat(), Fault::Version(VERSION)),
        (framed(Request::Start(everything(1))), Fault::OutOfTurn),
    ] {
        let mut client = Bridge::connect(sensor.address(), public.key);
        assert_eq!(client.send(&message), Reply::Refused(fault));
        assert_closed(client.0);
    }
}

#[test]
fn only_the_answer_to_the_latest_challenge_is_timed_and_only_once() {
    let sensor = TestSensor::start([]);
    let mut bridge = bridge(&sensor);
    let challenge = |bridge: &mut Bridge| match bridge.ask(Request::Time) {
        Reply::Challenge(challenge) => Request::Answer(challenge),
        other => panic!("{other:?}"),
    };
    let [stale, _] = [(); 2].map(|()| challenge(&mut bridge));
    assert_eq!(bridge.ask(stale), OUT_OF_TURN);
    let answer = challenge(&mut bridge);
    thread::sleep(Duration::from_millis(20));
    assert!(matches!(bridge.ask(answer.clone()), Reply::RoundTrip(timed) if timed.0 >= 20_000));
    assert_eq!(bridge.ask(answer), OUT_OF_TURN);
}

#[test]
fn a_malformed_or_oversized_message_closes_only_its_connection() {
    let sensor = TestSensor::start(Simulation::default().frames());
    let oversized = (MAX_CONTROL_LEN as u32 + 1).to_be_bytes();
    for message in [&oversized[..], &[0, 0, 0, 0], &[0, 0, 0, 1, 0x7f]] {
        let mut client = bridge(&sensor);
        client.0.write_all(message).unwrap();
        assert_closed(client.0);
    }
    let mut browser = stranger(&sensor);
    browser.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    let mut answer = Vec::new();
    let _ = browser.read_to_end(&mut answer);
    assert!(answer.len() <= 7, "more than a TLS alert: {answer:?}");
    assert!(!bridge(&sensor).record(everything(1)).unwrap().1.is_empty());
}

#[test]
fn idle_strangers_keep_no_bridge_out() {
    let sensor = TestSensor::start(Simulation::default().frames());
    let mut earlier = bridge(&sensor);
    let _strangers: Vec<_> = (0..120).map(|_| stranger(&sensor)).collect();
    assert!(!bridge(&sensor).record(everything(1)).unwrap().1.is_empty());
    assert!(!earlier.record(everything(1)).unwrap().1.is_empty());
}

#[test]
fn the_oldest_stranger_is_closed_when_there_are_too_many() {
    let sensor = TestSensor::start_impatient(10 * PATIENCE, 10 * PATIENCE);
    let strangers: Vec<_> = (0..65).map(|_| stranger(&sensor)).collect();
    assert_closed(&strangers[0]);
}

#[test]
fn a_handshake_has_a_deadline_however_slowly_it_drips() {
    let sensor = TestSensor::start_impatient(Duration::from_millis(300), PATIENCE);
    assert_closed(stranger(&sensor));
    let mut slow = stranger(&sensor);
    // The head of a 16 KiB handshake record, whose body then comes a byte at a time.
    let mut bytes = [0x16, 3, 1, 0x3f, 0xff].into_iter().chain([0; 1000]);
    while slow.write_all(&[bytes.next().expect("the sensor to hang up")]).is_ok() {
        thread::sleep(Duration::from_millis(50));
    }
}

#[test]
fn an_idle_bridge_is_closed() {
    let sensor = TestSensor::start_impatient(PATIENCE, Duration::from_secs(2));
    assert_closed(bridge(&sensor).0);
}
