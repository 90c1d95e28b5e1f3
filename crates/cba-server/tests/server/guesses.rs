//! The count of attempts since the last accepted one, which raises the threshold.

use cba_proto::{
    csi::Mac,
    server::{Refusal, Reply, Request, Upload},
    wire,
};

use crate::{
    begin, begin_request, elsewhere, here,
    kit::{Device, Fleet, eventually, fresh, recording},
    midway, of_enrolled, undecided_round,
};

on_both_stores!(
    every_kind_of_attempt_counts_until_a_live_one_is_accepted,
    an_attempt_that_hears_no_enrolled_transmitter_is_no_guess,
    neither_time_nor_a_crash_forgives_a_guess,
);

fn guesses(fleet: &Fleet) -> u64 {
    fleet.json("devices")[0]["unaccepted_attempts"].as_u64().unwrap()
}

fn every_kind_of_attempt_counts_until_a_live_one_is_accepted(fleet: &Fleet) {
    let server = fleet.serve();
    let (mut device, queued) = (Device::enrolled(fleet, &server, "door"), here());
    device.prove(&elsewhere()).unwrap_err();
    device.heartbeat(&elsewhere()).unwrap_err();
    device.attempt(fresh(), true, &elsewhere()).unwrap_err();
    device.attempt(fresh(), true, &queued).unwrap();
    assert_eq!(device.prove(&queued), Err(Refusal::Replayed));
    assert_eq!(guesses(fleet), 4, "one that was accepted late neither counts nor clears the count");
    assert_eq!(fleet.json("devices")[0]["warnings"][1], "threshold raised");
    assert!(fleet.run("show door").contains("cba-server unlock door"));

    // One attempt may bring other frames each time that it is taken up.
    let attempt = fresh();
    for _ in 0..2 {
        let frames = of_enrolled(&device);
        drop(midway(&mut device, attempt, &frames));
        server.wait_until_idle();
    }
    let mut client = begin_request(&mut device, Request::Heartbeat);
    client.send(&Upload::Frames(wire::next_batch(of_enrolled(&device)))).unwrap();
    drop(client);
    server.wait_until_idle();
    assert_eq!(guesses(fleet), 7);
    device.prove(&elsewhere()).unwrap_err();
    assert!(fleet.run("explain door").contains("since a live one was last accepted: 7."));

    device.prove(&here()).unwrap();
    assert_eq!(guesses(fleet), 0);
    device.prove(&elsewhere()).unwrap_err();
    device.heartbeat(&here()).unwrap();
    assert_eq!(guesses(fleet), 0);
    device.prove(&elsewhere()).unwrap_err();
    fleet.run("reset door");
    device.enrol(fresh(), &recording(0, 120)).unwrap();
    assert_eq!(guesses(fleet), 0);
}

fn an_attempt_that_hears_no_enrolled_transmitter_is_no_guess(fleet: &Fleet) {
    let server = fleet.serve();
    let (mut device, mut strangers) = (Device::enrolled(fleet, &server, "door"), here());
    strangers.iter_mut().for_each(|frame| frame.link.transmitter = Mac([2, 9, 9, 9, 9, 9]));
    assert_eq!(device.prove(&[]), Err(Refusal::TooLittleEvidence));
    assert_eq!(device.heartbeat(&strangers), Err(Refusal::TooLittleEvidence));
    let mut client = begin(&mut device, fresh());
    assert!(matches!(undecided_round(&mut device, &mut client, &strangers), Reply::Record));
    assert_eq!(guesses(fleet), 0);
    let frames = of_enrolled(&device);
    for _ in 0..2 {
        assert!(matches!(undecided_round(&mut device, &mut client, &frames), Reply::Record));
        assert_eq!(guesses(fleet), 1);
    }
}

fn neither_time_nor_a_crash_forgives_a_guess(fleet: &Fleet) {
    let server = fleet.set("failure_window = '1s'").serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    device.prove(&elsewhere()).unwrap_err();
    let frames = of_enrolled(&device);
    let _open = midway(&mut device, fresh(), &frames);
    drop(server);
    let _server = fleet.serve_at(device.address);
    eventually(|| (fleet.json("show door")["recent_failures"] == 0).then_some(()));
    device.prove(&elsewhere()).unwrap_err();
    assert_eq!(guesses(fleet), 3);
}
