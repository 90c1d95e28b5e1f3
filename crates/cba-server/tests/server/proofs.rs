//! Enrolments, verdicts and replays.

use cba_proto::{
    csi::Frame,
    server::{Refusal, Reply, Request, Upload},
    wire,
};

use crate::{
    begin, elsewhere, finish, finish_at_once, here,
    kit::{Device, Fleet, fresh, recording},
    midway,
};

on_both_stores!(
    a_device_proves_its_place_and_no_other,
    enrolment_can_be_repeated_until_it_succeeds,
    a_verdict_is_kept_for_its_attempt_and_nonce,
    a_seen_recording_is_refused,
    cut_off_frames_serve_only_their_own_attempt,
    a_reset_ends_proofs_under_way,
    only_live_proofs_change_the_template,
);

fn a_device_proves_its_place_and_no_other(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::enrolled(fleet, &server, "door --assurance tee");
    // Half of ring's signatures have a high s, which the verifier would refuse.
    for _ in 0..12 {
        let claims = device.prove(&here()).unwrap();
        assert_eq!(
            (claims.device.as_str(), claims.assurance, claims.deferred),
            ("door", "tee".parse().unwrap(), false)
        );
    }
    assert_eq!(device.prove(&elsewhere()), Err(Refusal::Mismatch));
    for _ in 0..2 {
        assert_eq!(device.prove(&[]), Err(Refusal::TooLittleEvidence));
    }
    fleet.run("reset door");
    assert_eq!(device.enrol(fresh(), &recording(1, 120)), Ok(()));
    assert!(device.prove(&elsewhere()).is_ok());
    assert_eq!(device.prove(&here()), Err(Refusal::Mismatch));
}

fn enrolment_can_be_repeated_until_it_succeeds(fleet: &Fleet) {
    let server = fleet.serve();
    let (mut device, attempt, frames) =
        (Device::registered(fleet, &server, "door"), fresh(), recording(0, 120));
    assert!(matches!(device.enrol(attempt, &[]), Err(Refusal::Unfit(_))));
    assert!(matches!(device.enrol(attempt, &frames[..20]), Err(Refusal::Unfit(_))));

    let (mut client, _) = device.open(Request::Enrol { attempt }).unwrap();
    fleet.run("configure door --channel 6");
    let reply = device.upload(&mut client, crate::kit::enrolment_rounds(&frames));
    assert!(
        matches!(reply, Ok(Reply::Refused(Refusal::Unfit(cause))) if cause.contains("changed the radio"))
    );

    assert_eq!(device.enrol(attempt, &frames), Ok(()));
    assert_eq!(device.enrol(attempt, &[]), Ok(()));
    assert_eq!(device.enrol(fresh(), &frames), Err(Refusal::AlreadyEnrolled));
}

fn a_verdict_is_kept_for_its_attempt_and_nonce(fleet: &Fleet) {
    let server = fleet.serve();
    let (mut device, accepted, refused) = (Device::enrolled(fleet, &server, "door"), fresh(), fresh());
    let claims = device.attempt(accepted, false, &here()).unwrap();
    assert_eq!(device.attempt(refused, false, &elsewhere()), Err(Refusal::Mismatch));
    drop(server);
    let server = fleet.serve();
    device.address = server.address;
    assert_eq!(device.attempt(accepted, false, &[]), Ok(claims));
    assert_eq!(device.attempt(accepted, true, &[]), Ok(cba_proto::Claims { deferred: true, ..claims }));
    assert_eq!(device.attempt(refused, false, &here()), Err(Refusal::Mismatch));
    let other_nonce =
        device.exchange(Request::Prove { attempt: accepted, nonce: fresh(), deferred: false }, &[]);
    assert!(matches!(other_nonce, Ok(Reply::Refused(Refusal::BadRequest))));

    let queued = fresh();
    assert!(device.attempt(queued, true, &here()).unwrap().deferred);
    assert!(device.attempt(queued, false, &[]).unwrap().deferred, "asking again does not make it live");
}

fn a_seen_recording_is_refused(fleet: &Fleet) {
    let server = fleet.serve();
    let (mut device, enrolment, attempt) =
        (Device::registered(fleet, &server, "door"), recording(0, 120), fresh());
    device.enrol(attempt, &enrolment).unwrap();
    assert_eq!(device.attempt(attempt, false, &enrolment), Err(Refusal::Replayed));
    assert_eq!(device.prove(&enrolment[300..]), Err(Refusal::Replayed));

    let (used, mut client) = (recording(0, 20), begin(&mut device, fresh()));
    assert!(matches!(finish_at_once(&mut device, &mut client, &used), Reply::Proof(_)));
    let disguised = used.iter().rev().skip(7).zip(0..).map(|(frame, index)| Frame {
        millis: 100 * index,
        bins: frame.bins.iter().map(|bin| bin.map(|part| (f32::from(part) * 0.8).round() as i16)).collect(),
        ..frame.clone()
    });
    assert_eq!(device.prove(&disguised.collect::<Vec<_>>()), Err(Refusal::Replayed));

    fleet.run("reset door");
    device.enrol(fresh(), &recording(0, 120)).unwrap();
    assert_eq!(device.prove(&enrolment), Err(Refusal::Replayed));
    assert_eq!(device.prove(&used), Err(Refusal::Replayed));
    assert!(device.prove(&here()).is_ok());
}

fn cut_off_frames_serve_only_their_own_attempt(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    let [resumed, renamed] = [(); 2].map(|()| {
        let (attempt, frames) = (fresh(), here());
        let mut client = begin(&mut device, attempt);
        client.send(&Upload::Frames(wire::next_batch(&frames))).unwrap();
        (attempt, frames)
    });
    server.wait_until_idle();
    assert_eq!(device.prove(&resumed.1), Err(Refusal::Replayed));
    assert!(device.attempt(resumed.0, true, &resumed.1).is_ok());

    let request = Request::Prove { attempt: renamed.0, nonce: fresh(), deferred: true };
    let reply = device.exchange(request, &crate::kit::rounds(&renamed.1, 2));
    assert!(matches!(reply, Ok(Reply::Refused(Refusal::Replayed))));
}

fn a_reset_ends_proofs_under_way(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    let mut client = midway(&mut device, fresh(), &here());
    fleet.run("reset door");
    device.enrol(fresh(), &recording(1, 120)).unwrap();
    assert!(matches!(finish(&mut device, &mut client, &here()), Reply::Refused(Refusal::NotEnrolled)));
}

fn only_live_proofs_change_the_template(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::installed(fleet, &server, "door");
    let later = |day| {
        csi_capture::sim::Simulation::default().day(day).seed(900 + u64::from(day)).rate(4.0).seconds(60)
    };
    let learnt = || fleet.audit().iter().filter(|entry| entry["learnt"] == true).count();
    let mut accepted = |deferred, days: std::ops::Range<u32>| {
        days.filter(|&day| {
            device.attempt(fresh(), deferred, &later(day).frames().collect::<Vec<_>>()).is_ok()
        })
        .count()
    };
    assert!(accepted(true, 1..9) > 0);
    assert_eq!(learnt(), 0);
    assert!(accepted(false, 9..17) > 0);
    assert!(learnt() > 0);
    assert!(device.prove(&here()).is_ok());
}
