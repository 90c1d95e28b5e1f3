//! Heartbeats: their verdicts, their limits and what they leave on record.

use cba_proto::server::{Refusal, Reply, Request};
use serde_json::json;

use crate::{
    begin, begin_request, elsewhere, finish, here,
    kit::{Device, Fleet, fresh, recording},
    of_enrolled, undecided_round,
};

on_both_stores!(
    each_has_a_score_and_only_replays_are_audited,
    heartbeats_and_proofs_cannot_replay_each_other,
    refused_and_cut_off_heartbeats_leave_the_peers_allowance,
    an_accepted_heartbeat_lifts_a_lock_out,
    heartbeats_have_a_limit_of_their_own,
    a_replica_knows_the_frames_that_another_took_after_it,
);

fn each_has_a_score_and_only_replays_are_audited(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    assert_eq!(fleet.json("devices")[0]["last_heartbeat"], json!(null));
    for _ in 0..3 {
        assert_eq!(device.heartbeat(&here()), Ok(()));
    }
    assert_eq!(device.heartbeat(&[]), Err(Refusal::TooLittleEvidence));
    assert_eq!(device.heartbeat(&elsewhere()), Err(Refusal::Mismatch));
    assert_eq!(fleet.json("devices")[0]["warnings"], json!(["heartbeat refused"]));
    assert!(fleet.run("explain door").contains("<dd>heartbeat</dd>"));
    assert_eq!(device.heartbeat(&here()), Ok(()));

    let seen = server.get_json("/api/devices/door");
    let outcomes: Vec<_> =
        seen["heartbeats"].as_array().unwrap().iter().map(|score| &score["outcome"]).collect();
    assert_eq!(outcomes, ["accepted", "accepted", "accepted", "too_little_evidence", "mismatch", "accepted"]);
    assert!(fleet.audited("heartbeat").is_empty());
    let shown = fleet.json("show door");
    assert_eq!(
        [&shown["verdicts"], &shown["warnings"], &shown["last_proof"]],
        [&json!([]), &json!([]), &json!(null)]
    );
    assert_eq!(shown["last_heartbeat_outcome"], "accepted");
    assert!(fleet.run("devices").contains(shown["last_heartbeat"].as_str().unwrap()));
    let metrics = server.get("/metrics");
    assert!(
        metrics.contains("cba_requests_total{request=\"heartbeat\",outcome=\"accepted\"} 4\n"),
        "{metrics}"
    );

    let frames = here();
    let replays = [(); 3].map(|()| device.heartbeat(&frames) == Err(Refusal::Replayed));
    assert_eq!((replays, fleet.audited("heartbeat").len()), ([false, true, true], 1));

    fleet.run("revoke door");
    assert_eq!(device.heartbeat(&here()), Err(Refusal::Revoked));
}

fn heartbeats_and_proofs_cannot_replay_each_other(fleet: &Fleet) {
    let server = fleet.serve();
    let (mut device, enrolment) = (Device::registered(fleet, &server, "door"), recording(0, 120));
    assert_eq!(device.heartbeat(&here()), Err(Refusal::NotEnrolled));
    device.enrol(fresh(), &enrolment).unwrap();
    let [beaten, proved] = [here(), here()];
    assert_eq!(device.heartbeat(&beaten), Ok(()));
    assert!(device.prove(&proved).is_ok());
    for seen in [&enrolment, &beaten, &proved] {
        assert_eq!(device.heartbeat(seen), Err(Refusal::Replayed));
    }
    assert_eq!(device.prove(&beaten), Err(Refusal::Replayed));
}

fn refused_and_cut_off_heartbeats_leave_the_peers_allowance(fleet: &Fleet) {
    let server = fleet.set("max_failures = 1").serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    for _ in 0..2 {
        assert_eq!(device.heartbeat(&elsewhere()), Err(Refusal::Mismatch));
        let (mut client, frames) = (begin_request(&mut device, Request::Heartbeat), of_enrolled(&device));
        assert!(matches!(undecided_round(&mut device, &mut client, &frames), Reply::Record));
    }
    server.wait_until_idle();
    let shown = fleet.json("show door");
    assert_eq!([&shown["recent_failures"], &shown["unaccepted_attempts"]], [0, 4]);
    assert!(device.prove(&here()).is_ok());
}

fn an_accepted_heartbeat_lifts_a_lock_out(fleet: &Fleet) {
    let server = fleet.set("max_failures = 1").serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    assert_eq!(device.prove(&elsewhere()), Err(Refusal::Mismatch));
    assert_eq!(device.heartbeat(&elsewhere()), Err(Refusal::Mismatch));
    assert!(matches!(device.prove(&here()), Err(Refusal::RateLimited { .. })));
    assert_eq!(device.heartbeat(&here()), Ok(()));
    assert!(device.prove(&here()).is_ok());
}

fn heartbeats_have_a_limit_of_their_own(fleet: &Fleet) {
    fleet.set("max_heartbeats = 2");
    let servers = [fleet.serve(), fleet.serve()];
    let mut device = Device::enrolled(fleet, &servers[0], "door");
    let mut clients = [0, 1].map(|replica| {
        device.address = servers[replica].address;
        begin_request(&mut device, Request::Heartbeat)
    });
    let (_, reply) = device.open(Request::Heartbeat).unwrap();
    let replies = clients.each_mut().map(|client| finish(&mut device, client, &here()));
    assert!(matches!(replies, [Reply::Done, Reply::Done]), "{replies:?}");
    assert!(matches!(reply, Reply::Refused(Refusal::TooManyHeartbeats { retry_seconds: 1..=3600 })));
    assert!(device.prove(&here()).is_ok());
}

fn a_replica_knows_the_frames_that_another_took_after_it(fleet: &Fleet) {
    let servers = [fleet.serve(), fleet.serve()];
    let mut device = Device::enrolled(fleet, &servers[0], "door");
    for replica in [1, 0, 1] {
        let frames = here();
        assert_eq!(device.heartbeat(&frames), Ok(()));
        device.address = servers[replica].address;
        assert_eq!(device.heartbeat(&frames), Err(Refusal::Replayed));
    }
}

#[test]
fn scores_are_kept_for_a_week() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let server = fleet.set("certificate_lifetime = '100d'").serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    let kept = [0, 3, 6, 9, 30, 9].map(|day| {
        fleet.step_clock_to(day * 86_400);
        device.heartbeat(&here()).unwrap();
        server.get_json("/api/devices/door")["heartbeats"].as_array().unwrap().len()
    });
    assert_eq!(kept, [1, 2, 3, 3, 1, 1]);
}

#[test]
fn a_day_of_refused_heartbeats_adds_no_row_and_locks_nobody_out() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    let rows = fleet.audit().len();
    for _ in 0..288 {
        device.heartbeat(&recording(1, 4)).unwrap_err();
    }
    assert_eq!((fleet.audit().len(), &fleet.json("show door")["unaccepted_attempts"]), (rows, &json!(288)));
    assert!(device.prove(&recording(0, 100)).is_ok());
}

#[test]
fn half_of_the_server_is_kept_for_proofs() {
    let fleet = Fleet::new(None);
    let server = fleet.set("max_exchanges = 2").serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    let _open = begin_request(&mut device, Request::Heartbeat);
    assert!(matches!(device.open(Request::Heartbeat), Ok((_, Reply::Busy { .. }))));
    begin(&mut device, fresh());
}
