//! Slow, idle, oversized and malformed clients, and overload.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use cba_proto::{
    csi::Frame,
    server::{Hello, Refusal, Reply, Request, Upload, VERSION},
    wire::{self, MAX_CONTROL_LEN, MAX_MESSAGE_LEN},
};
use proptest::{
    collection::vec,
    prelude::any,
    test_runner::{Config, RngSeed, TestRunner},
};

use crate::{
    begin, finish, here,
    kit::{Device, Fleet, eventually, fresh},
    midway, undecided_round,
};

#[track_caller]
fn assert_closed(mut socket: &TcpStream) {
    socket.set_read_timeout(Some(Duration::from_mins(1))).unwrap();
    let end = socket.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
    assert!(matches!(end, Ok(_) | Err(std::io::ErrorKind::ConnectionReset)), "{end:?}");
}

#[test]
fn silent_and_slow_clients_are_dropped() {
    let fleet = Fleet::new(None);
    let patient = fleet.serve();
    let mut device = Device::enrolled(&fleet, &patient, "door");
    let server = fleet.set("handshake_timeout = '2s'\nidle_timeout = '1s'\nround_grace = '1s'").serve();
    device.address = server.address;
    let mut open = |request: Request| eventually(|| device.open(request.clone()).ok()).0;
    let prove = || Request::Prove { attempt: fresh(), nonce: fresh(), deferred: false };
    let (idle, stalled, mut dripping) = (open(Request::Sync), open(prove()), open(prove()));
    let [silent, mut half] = [(); 2].map(|()| TcpStream::connect(server.address).unwrap());
    half.write_all(&[22, 3, 1, 2, 0]).unwrap();
    eventually(|| dripping.send(&Upload::Frames(wire::List::default())).err());
    for socket in [&idle.0.sock, &stalled.0.sock, &silent, &half] {
        assert_closed(socket);
    }
}

#[test]
fn a_flood_of_idle_connections_does_not_keep_devices_out() {
    let fleet = Fleet::new(None);
    let server = fleet.set("max_strangers = 16\nhandshake_timeout = '1h'\nidle_timeout = '1h'").serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    let mut under_way = midway(&mut device, fresh(), &here());
    let flood: Vec<_> = (0..200).map(|_| TcpStream::connect(server.address).unwrap()).collect();
    eventually(|| server.get("/metrics").contains("cba_failed_handshakes_total 184\n").then_some(()));
    assert!(server.get("/metrics").contains("cba_connections{kind=\"stranger\"} 16\n"));
    assert!(matches!(finish(&mut device, &mut under_way, &here()), Reply::Proof(_)));
    assert!(device.prove(&here()).is_ok());
    drop(flood);

    let own: Vec<_> = (0..9).map(|_| device.open(Request::Sync).unwrap().0).collect();
    assert_closed(&own[0].0.sock);
}

#[test]
fn oversized_and_malformed_messages_are_refused() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    let over = |limit: usize| (limit as u32 + 1).to_be_bytes().to_vec();
    let newer = wire::frame(&Hello { version: VERSION + 1, ..device.hello(Request::Sync) }).unwrap();
    for (bytes, expected) in [
        (over(MAX_CONTROL_LEN), Refusal::BadRequest),
        (vec![0xff; 4], Refusal::BadRequest),
        (vec![0; 4], Refusal::BadRequest),
        (newer, Refusal::Version(VERSION)),
    ] {
        let mut client = device.connect().unwrap();
        client.send_bytes(&bytes).unwrap();
        assert!(matches!(client.receive(), Ok(Reply::Refused(refusal)) if refusal == expected));
        assert_closed(&client.0.sock);
    }
    let endless = wire::frame(&Upload::Frames(wire::next_batch(here()))).unwrap().repeat(79);
    for bytes in [over(MAX_MESSAGE_LEN), wire::frame(&[9_u8; 3]).unwrap(), endless] {
        let mut client = begin(&mut device, fresh());
        client.send_bytes(&bytes).unwrap();
        assert!(matches!(client.receive(), Ok(Reply::Refused(Refusal::BadRequest))));
    }
    assert!(device.prove(&here()).is_ok());
}

#[test]
fn a_device_of_version_1_is_told_so_in_its_own_bytes_and_is_named_if_its_certificate_is_genuine() {
    let (fleet, other_fleet) = (Fleet::new(None), Fleet::new(None));
    let server = fleet.serve();
    let device = Device::registered(&fleet, &server, "door");
    let mut stranger = Device::registered(&other_fleet, &other_fleet.serve(), "window");
    (stranger.address, stranger.keys) = (device.address, device.keys.clone());
    stranger.reload();
    for caller in [&device, &stranger, &device] {
        let (mut client, mut reply) = (caller.connect().unwrap(), [0; 7]);
        client.send_bytes(&[0, 0, 0, 4, 1, 0, 0, 2]).unwrap();
        std::io::Read::read_exact(&mut client.0, &mut reply).unwrap();
        assert_eq!(reply, [0, 0, 0, 3, 4, 0, VERSION]);
    }
    let audited = fleet.audited("refusal");
    assert_eq!(Vec::from_iter(audited.iter().map(|entry| entry["device"].as_str())), [Some("door"), None]);
    assert!(
        audited.iter().all(|entry| entry["reason"] == "version" && entry["protocol"] == 1),
        "{audited:?}"
    );
    assert!(server.log().lines().any(|line| line.contains("door") && line.contains("version")));
}

#[test]
fn a_proof_ends_with_its_last_round() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door --prove-seconds 4");
    let mut client = midway(&mut device, fresh(), &here());
    assert!(matches!(
        undecided_round(&mut device, &mut client, &here()),
        Reply::Refused(Refusal::TooLittleEvidence)
    ));
}

#[test]
fn damaged_uploads_get_an_answer_and_break_nothing() {
    let fleet = Fleet::new(None);
    let server = fleet.set("max_failures = 1000").serve();
    let device = Device::enrolled(&fleet, &server, "door");
    let frames: Vec<Frame> = here().into_iter().take(6).collect();
    let upload = wire::frame(&Upload::Frames(wire::next_batch(&frames))).unwrap();
    let config =
        Config { cases: 150, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    // Mostly at the start of a frame, where its link and time are.
    let damage = vec((0..frames.len(), 0..24_usize, any::<u8>()), 1..6);
    let outcome = TestRunner::new(config).run(&damage, |damage| {
        let (mut device, mut upload) = (device.clone(), upload.clone());
        let stride = (upload.len() - 6) / frames.len();
        damage.into_iter().for_each(|(frame, offset, byte)| upload[4 + frame * stride + offset] = byte);
        let mut client = begin(&mut device, fresh());
        let reply =
            device.upload(&mut client, &[[upload, wire::frame(&Upload::End).unwrap()].concat()]).unwrap();
        assert!(matches!(reply, Reply::Refused(_) | Reply::Proof(_)), "{reply:?}");
        Ok(())
    });
    outcome.unwrap();
    assert!(!server.log().contains("ERROR") && !server.log().contains("panicked"));
}

#[test]
fn past_its_capacity_the_server_names_a_time_to_retry() {
    let fleet = Fleet::new(None);
    let server = fleet.set("max_exchanges = 2").serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    let mut admitted = [(); 2].map(|()| begin(&mut device, fresh()));
    assert!(matches!(device.exchange(Request::Sync, &[]), Ok(Reply::Busy { retry_seconds: 2..=5 })));
    assert!(matches!(finish(&mut device, &mut admitted[0], &here()), Reply::Proof(_)));
    assert_eq!(device.sync(), Ok(()));
}
