//! The limit on failed proofs.

use cba_proto::server::{Refusal, Reply};

use crate::{
    begin, elsewhere, finish, finish_at_once, here,
    kit::{Device, Fleet, eventually, fresh},
    midway, undecided_round,
};

on_both_stores!(
    failures_limit_only_their_own_device,
    the_limit_lifts_by_itself,
    cutting_off_counts_once_for_each_attempt,
    open_attempts_cannot_exceed_the_limit,
    crashes_of_the_server_do_not_count,
);

fn is_limited<T>(result: Result<T, Refusal>) -> bool {
    matches!(result, Err(Refusal::RateLimited { retry_seconds: 1..=900 }))
}

fn failures_limit_only_their_own_device(fleet: &Fleet) {
    let server = fleet.serve();
    let [mut device, mut other] = ["door", "gate"].map(|name| Device::enrolled(fleet, &server, name));
    assert_eq!(device.prove(&elsewhere()), Err(Refusal::Mismatch));
    let accepted = fresh();
    device.attempt(accepted, false, &here()).unwrap();
    for _ in 0..10 {
        assert_eq!(device.prove(&elsewhere()), Err(Refusal::Mismatch));
    }
    assert!(is_limited(device.prove(&here())));
    assert!(device.attempt(accepted, false, &[]).is_ok(), "a verdict can still be fetched");
    assert!(other.prove(&here()).is_ok());
    assert_eq!(fleet.json("show door")["recent_failures"], 10);

    drop(server);
    let server = fleet.serve();
    device.address = server.address;
    assert!(is_limited(device.prove(&here())), "a restart forgives nothing");
}

fn the_limit_lifts_by_itself(fleet: &Fleet) {
    let server = fleet.set("max_failures = 1").serve();
    let (mut device, frames) = (Device::enrolled(fleet, &server, "door"), here());
    assert_eq!(device.prove(&elsewhere()), Err(Refusal::Mismatch));
    assert!(is_limited(device.prove(&frames)));
    let lenient = fleet.set("failure_window = '2s'").serve();
    device.address = lenient.address;
    eventually(|| device.prove(&frames).ok());
}

fn cutting_off_counts_once_for_each_attempt(fleet: &Fleet) {
    let server = fleet.set("max_failures = 2").serve();
    let (mut device, first, frames) = (Device::enrolled(fleet, &server, "door"), fresh(), here());
    for _ in 0..3 {
        drop((begin(&mut device, fresh()), midway(&mut device, first, &frames)));
        server.wait_until_idle();
    }
    assert_eq!(fleet.json("show door")["recent_failures"], 1);
    drop(midway(&mut device, fresh(), &here()));
    server.wait_until_idle();
    assert!(is_limited(device.prove(&here())));
    assert!(device.attempt(first, true, &frames).is_ok(), "the queue can finish what was cut off");
    assert!(device.prove(&here()).is_ok());
}

fn open_attempts_cannot_exceed_the_limit(fleet: &Fleet) {
    fleet.set("max_failures = 2");
    let servers = [fleet.serve(), fleet.serve()];
    let mut device = Device::enrolled(fleet, &servers[0], "door");
    let mut clients = [0, 1, 0, 1].map(|replica| {
        device.address = servers[replica].address;
        begin(&mut device, fresh())
    });
    let replies = clients[..3].iter_mut().map(|client| undecided_round(&mut device, client, &here()));
    let replies: Vec<_> = replies.collect();
    assert!(matches!(
        replies[..],
        [Reply::Record, Reply::Record, Reply::Refused(Refusal::RateLimited { .. })]
    ));
    let reply = finish_at_once(&mut device, &mut clients[3], &here());
    assert!(matches!(reply, Reply::Refused(Refusal::RateLimited { .. })), "{reply:?}");
    assert!(matches!(finish(&mut device, &mut clients[0], &here()), Reply::Proof(_)));
}

fn crashes_of_the_server_do_not_count(fleet: &Fleet) {
    let mut server = fleet.set("max_failures = 1").serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    for _ in 0..2 {
        let _open = midway(&mut device, fresh(), &here());
        drop(server);
        server = fleet.serve_at(device.address);
    }
    assert!(device.prove(&here()).is_ok());
}
