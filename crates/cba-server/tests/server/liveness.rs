//! A proof is live only if the server's own clock says so.

use std::{thread::sleep, time::Duration};

use cba_proto::{
    csi::Frame,
    server::{Refusal, Reply, Request},
};
use serde_json::Value;

use crate::{
    begin, begin_request, elsewhere, finish_at_once, here,
    kit::{Device, Fleet, fresh},
    midway,
};

on_both_stores!(a_recording_that_was_held_back_is_deferred, a_deferred_proof_is_not_the_last_proof);

/// More than a grace of 1 s, and three times a [`brief`] recording.
const TOO_LONG: Duration = Duration::from_secs(14);

/// The first 4 s.
fn brief(mut frames: Vec<Frame>) -> Vec<Frame> {
    frames.retain(|frame| frame.millis < 4000);
    frames
}

fn a_recording_that_was_held_back_is_deferred(fleet: &Fleet) {
    let (doomed, server) = (fleet.set("live_grace = '1s'").serve(), fleet.serve());
    let mut device = Device::enrolled(fleet, &doomed, "door");
    // One is cut off in its second round, one before the server has had a frame, and one is only slow.
    let ([cut, unheard, slow], frames) = ([(); 3].map(|()| fresh()), here());
    drop(midway(&mut device, cut, &frames));
    doomed.wait_until_idle();
    let _withheld = begin(&mut device, unheard);
    drop(doomed);
    device.address = server.address;
    let (stalled, mut heartbeat) = (begin(&mut device, slow), begin_request(&mut device, Request::Heartbeat));
    let asked_by = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    device.prove(&elsewhere()).unwrap_err();
    sleep(TOO_LONG);

    let [cut_again, unheard_again] = [cut, unheard].map(|attempt| begin(&mut device, attempt));
    for (attempt, mut client, frames) in
        [(cut, cut_again, frames), (unheard, unheard_again, here()), (slow, stalled, here())]
    {
        let reply = finish_at_once(&mut device, &mut client, &brief(frames));
        let claims = device.verdict(&attempt, reply).unwrap();
        assert!(claims.deferred && claims.time <= asked_by, "{claims:?}");
        assert_eq!(device.attempt(attempt, false, &[]), Ok(claims));
    }
    assert!(matches!(
        finish_at_once(&mut device, &mut heartbeat, &brief(here())),
        Reply::Refused(Refusal::Late)
    ));
    let shown = fleet.json("show door");
    assert_eq!((&shown["last_proof"], &shown["recent_failures"]), (&Value::Null, &1.into()));
    assert!(fleet.audited("proof").iter().all(|entry| entry["learnt"] != true));
    assert!(!device.prove(&here()).unwrap().deferred);
}

fn a_deferred_proof_is_not_the_last_proof(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::enrolled(fleet, &server, "door");
    device.attempt(fresh(), true, &here()).unwrap();
    assert_eq!(fleet.json("show door")["last_proof"], Value::Null);

    // A prompt change of server costs nothing.
    let (attempt, frames) = (fresh(), here());
    drop(midway(&mut device, attempt, &frames));
    server.wait_until_idle();
    assert!(!device.attempt(attempt, false, &frames).unwrap().deferred);
    assert!(fleet.json("show door")["last_proof"].is_string());
}

#[test]
fn a_late_proof_teaches_nothing() {
    let fleet = Fleet::new(None);
    let server = fleet.set("live_grace = '1s'").serve();
    let mut device = Device::installed(&fleet, &server, "door");
    let drifted = |seed| {
        let later = csi_capture::sim::Simulation::default().day(12).seed(seed).rate(4.0).seconds(4);
        Vec::from_iter(later.frames())
    };
    let mut client = begin(&mut device, fresh());
    sleep(TOO_LONG);
    finish_at_once(&mut device, &mut client, &drifted(901));
    let mut client = begin(&mut device, fresh());
    finish_at_once(&mut device, &mut client, &drifted(902));
    let learnt: Vec<_> = fleet.audited("proof").iter().map(|entry| entry["learnt"].as_bool()).collect();
    assert_eq!(learnt, [Some(false), Some(true)]);
}
