//! Several servers on one database.

use std::{fs, sync::Barrier, thread};

use cba_proto::{
    server::{Refusal, Reply, Request},
    text::public_keys_from_pem,
};
use rustix::process::Signal;

use crate::{
    finish, here,
    kit::{Cluster, Device, Fleet, eventually, fresh, recording},
    midway,
};

on_both_stores!(races_between_replicas_have_one_winner, a_replica_killed_in_mid_proof_is_replaced);

/// Runs `race` for each device at the same moment.
fn together<T: Send>(devices: &mut [Device], race: impl Fn(&mut Device) -> T + Sync) -> Vec<T> {
    let start = Barrier::new(devices.len());
    thread::scope(|scope| {
        let runners: Vec<_> =
            devices.iter_mut().map(|device| scope.spawn(|| (start.wait(), race(device)).1)).collect();
        runners.into_iter().map(|runner| runner.join().unwrap()).collect()
    })
}

#[track_caller]
fn only_winner<T: std::fmt::Debug>(results: &[Result<T, Refusal>], loss: &Refusal) -> usize {
    let losers = results.iter().filter(|result| result.as_ref().err() == Some(loss));
    assert_eq!(losers.count(), results.len() - 1, "{results:?}");
    results.iter().position(Result::is_ok).unwrap()
}

fn races_between_replicas_have_one_winner(fleet: &Fleet) {
    let servers = [fleet.serve(), fleet.serve()];
    let addresses = [0, 1, 0, 1, 0, 1].map(|replica| servers[replica].address);
    for name in ["a", "b", "c"] {
        let invite = fleet.invite(name);
        let mut rivals = addresses.map(|address| Device::new(&invite.keys, address));
        let winner =
            only_winner(&together(&mut rivals, |rival| rival.register(&invite)), &Refusal::InviteUsed);
        let mut twins = addresses.map(|address| Device { address, ..rivals[winner].clone() });

        let (enrolment, frames) = (recording(0, 120), here());
        only_winner(&together(&mut twins, |twin| twin.enrol(fresh(), &enrolment)), &Refusal::AlreadyEnrolled);
        only_winner(&together(&mut twins, |twin| twin.prove(&frames)), &Refusal::Replayed);

        let (attempt, frames) = (fresh(), here());
        let claims = together(&mut twins, |twin| twin.attempt(attempt, false, &frames).unwrap());
        assert!(claims.iter().all(|each| *each == claims[0]));
        assert!(together(&mut twins, |twin| twin.prove(&here())).iter().all(Result::is_ok));
        assert_eq!(fleet.json(&format!("show {name}"))["verdicts"].as_array().unwrap().len(), 10);
    }
}

fn a_replica_killed_in_mid_proof_is_replaced(fleet: &Fleet) {
    let (doomed, survivor) = (fleet.serve(), fleet.serve());
    let (mut device, attempt, frames) = (Device::enrolled(fleet, &doomed, "door"), fresh(), here());
    let mut client = midway(&mut device, attempt, &frames);
    drop(doomed);
    assert!(client.receive().is_err());
    device.address = survivor.address;
    assert!(device.attempt(attempt, false, &frames).is_ok());
    assert_eq!(device.prove(&frames), Err(Refusal::Replayed));
}

#[test]
fn postgres_replica_needs_only_two_files() {
    let Some(cluster) = Cluster::shared() else { return };
    let (fleet, replica) = (Fleet::new(Some(&cluster.database())), Fleet::empty());
    fs::create_dir(replica.path("S")).unwrap();
    for file in ["S/server.toml", "S/sealing.key"] {
        fs::copy(fleet.path(file), replica.path(file)).unwrap();
    }
    let server = replica.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    fleet.run("rotate signing --overlap 0s");
    assert_eq!(device.prove(&here()).unwrap().key, device.keys.signing[1].id());
    fleet.run("revoke door");
    assert_eq!(device.sync(), Err(Refusal::Revoked));
}

#[test]
fn postgres_replica_follows_a_database_that_went_back_in_time() {
    let Some(cluster) = Cluster::shared() else { return };
    let url = cluster.database();
    let fleet = Fleet::new(Some(&url));
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    cluster.query(&url, "CREATE TABLE dump AS SELECT * FROM fleet");
    for _ in 0..2 {
        // Stopped, so that it sees only the end, at which the stored count of changes is as before.
        server.signal(Signal::STOP);
        cluster.query(&url, "DELETE FROM fleet; INSERT INTO fleet SELECT * FROM dump");
        fleet.run("rotate signing");
        fleet.run("retire signing");
        server.signal(Signal::CONT);
        device.keys.serial = 0;
        let published = public_keys_from_pem(&fleet.run("keys")).unwrap();
        assert_eq!([device.prove(&here()).unwrap().key], [published[0].id()]);
    }
}

#[test]
fn postgres_restart_loses_nothing_and_locks_nobody_out() {
    let Some(cluster) = Cluster::new() else { return };
    let fleet = Fleet::new(Some(&cluster.database()));
    let server = fleet.set("max_failures = 1").serve();
    let (mut device, decided) = (Device::enrolled(&fleet, &server, "door"), fresh());
    let claims = device.attempt(decided, false, &here()).unwrap();
    let mut client = midway(&mut device, fresh(), &here());

    cluster.crash();
    assert!(matches!(finish(&mut device, &mut client, &here()), Reply::Fault));
    assert!(matches!(device.exchange(Request::Sync, &[]), Ok(Reply::Fault)));
    eventually(|| server.get("/readyz").starts_with("HTTP/1.1 503").then_some(()));
    assert!(server.get("/healthz").starts_with("HTTP/1.1 200"));
    fleet.tells(75, "devices", "not available");

    cluster.start();
    assert_eq!(device.attempt(decided, false, &[]), Ok(claims));
    assert!(device.prove(&here()).is_ok());
    eventually(|| server.get("/readyz").starts_with("HTTP/1.1 200").then_some(()));
}

#[test]
fn postgres_over_tls_checks_the_certificate() {
    let Some(cluster) = Cluster::shared() else { return };
    let (url, failing) = (cluster.database(), Fleet::empty());
    let stranger = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    fs::write(failing.path("stranger.crt"), stranger.cert.pem()).unwrap();
    for options in ["sslmode=require", "sslmode=verify-full&sslrootcert=stranger.crt"] {
        failing.tells(2, &format!("init --address 127.0.0.1:1 --database {url}?{options}"), "certificate");
    }
    let fleet =
        Fleet::new(Some(&format!("{url}?sslmode=require&sslrootcert={}", cluster.certificate().display())));
    let server = fleet.serve();
    assert!(Device::enrolled(&fleet, &server, "door").prove(&here()).is_ok());
    let sql = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)
               WHERE application_name = 'cba-server' AND datname = current_database()";
    assert_eq!(cluster.query(&url, sql), "t");
    failing.tells(2, &format!("init --address 127.0.0.1:1 --database {url}"), "already holds a fleet");
}
