//! Several hosts, a standby's promotion, and a pooler.

use std::{
    net::TcpListener,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    thread,
};

use cba_proto::{
    server::{Refusal, Reply, Request},
    settings::PROVE_ROUND_SECONDS,
};

use crate::{
    here,
    kit::{Cluster, Device, Fleet, Server, eventually, fresh, rounds},
};

/// The URL with other ports of 127.0.0.1 in place of its own.
fn at_ports(url: &str, ports: &[u16]) -> String {
    let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    format!("postgres://cba@{}/{}", hosts.join(","), url.rsplit('/').next().unwrap())
}

fn await_readiness(server: &Server, status: &str) {
    eventually(|| server.get("/readyz").starts_with(&format!("HTTP/1.1 {status}")).then_some(()));
}

/// Has four devices prove while `disturb` runs, each repeating a request until it is decided, as a TA
/// does. Afterwards every verdict that a device got must be on record.
fn under_load(fleet: &Fleet, server: &Server, disturb: impl FnOnce()) {
    let mut devices = ["a", "b", "c", "d"].map(|name| Device::enrolled(fleet, server, name));
    let (decided, is_over) = (AtomicU32::new(0), AtomicBool::new(false));
    let prove = |device: &mut Device| {
        let (attempt, frames) = (fresh(), rounds(&here(), PROVE_ROUND_SECONDS));
        let request = Request::Prove { attempt, nonce: attempt, deferred: false };
        let is_decision = |reply: &Reply| matches!(reply, Reply::Proof(_) | Reply::Refused(_));
        let reply =
            eventually(|| Some(device.exchange(request.clone(), &frames).unwrap()).filter(is_decision));
        let verdict = device.verdict(&attempt, reply);
        assert_ne!(verdict, Err(Refusal::Replayed));
        decided.fetch_add(verdict.is_ok().into(), Relaxed);
        (attempt, verdict)
    };
    let await_more = || {
        let enough = decided.load(Relaxed) + 20;
        eventually(|| (decided.load(Relaxed) >= enough).then_some(()));
    };
    let verdicts = thread::scope(|scope| {
        let workers = devices.each_mut().map(|device| {
            scope.spawn(|| {
                (0..1000).take_while(|_| !is_over.load(Relaxed)).map(|_| prove(device)).collect::<Vec<_>>()
            })
        });
        await_more();
        disturb();
        await_more();
        is_over.store(true, Relaxed);
        workers.map(|worker| worker.join().unwrap())
    });
    for (device, verdicts) in devices.iter_mut().zip(&verdicts) {
        for (attempt, verdict) in verdicts {
            assert_eq!(device.attempt(*attempt, false, &[]), *verdict);
        }
    }
    assert_eq!(fleet.audited("proof").len(), verdicts.iter().map(Vec::len).sum::<usize>());
}

#[test]
fn postgres_is_found_behind_a_dead_and_a_silent_host() {
    let Some(cluster) = Cluster::shared() else { return };
    // Bound, so that the port stays ours, but not listening.
    let (dead, silent) =
        (tokio::net::TcpSocket::new_v4().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    dead.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let ports = [dead.local_addr().unwrap().port(), silent.local_addr().unwrap().port(), cluster.port];
    let url = cluster.database();
    let fleet = Fleet::new(Some(&at_ports(&url, &ports)));
    let server = fleet.serve();
    silent.set_nonblocking(true).unwrap();
    let callers = || std::iter::from_fn(|| silent.accept().ok()).count();
    assert_eq!(callers(), 2, "`init` and `serve`");
    assert!(Device::enrolled(&fleet, &server, "door").prove(&here()).is_ok());
    assert_eq!(callers(), 1, "`invite`, but none of the server's further connections");

    let nowhere =
        format!("init --address 127.0.0.1:1 --database {}?connect_timeout=1", at_ports(&url, &ports[..2]));
    let told = Fleet::empty().tells(75, &nowhere, &format!("port {}: no answer within 1 s", ports[1]));
    assert!(told.contains("Connection refused"), "{told}");
}

#[test]
fn postgres_standby_is_promoted_under_load_and_no_verdict_is_lost() {
    let Some(primary) = Cluster::new() else { return };
    let (url, standby) = (primary.database(), primary.standby());
    let fleet = Fleet::new(Some(&at_ports(&url, &[standby.port, primary.port])));
    let server = fleet.set("max_failures = 1000").serve();
    under_load(&fleet, &server, || {
        primary.crash();
        await_readiness(&server, "503");
        fleet.tells(75, "revoke a", "it takes no writes");
        standby.promote();
    });
    await_readiness(&server, "200");
}

#[test]
fn postgres_that_takes_no_writes_is_not_ready_until_it_does() {
    let Some(cluster) = Cluster::new() else { return };
    let fleet = Fleet::new(Some(&cluster.database()));
    let server = fleet.serve();
    cluster.set("default_transaction_read_only", "on");
    await_readiness(&server, "503");
    eventually(|| server.log().contains("not ready: the database takes no writes").then_some(()));
    fleet.tells(75, "serve", "takes no writes");
    fleet.run("backup -o copy");
    cluster.set("default_transaction_read_only", "off");
    await_readiness(&server, "200");
    assert!(Device::enrolled(&fleet, &server, "door").prove(&here()).is_ok());
}

#[test]
fn postgres_behind_pgbouncer_in_transaction_mode_serves_and_is_left_no_state() {
    let Some(cluster) = Cluster::new() else { return };
    let Some(pooler) = cluster.pooler() else { return };
    let url = at_ports(&cluster.database(), &[pooler.port]);
    let fleet = Fleet::new(Some(&url));
    let server = fleet.set("max_failures = 1000").serve();
    under_load(&fleet, &server, || drop(fleet.run("backup -o copy")));
    assert!(!server.log().contains("ERROR"), "{}", server.log());
    for _ in 0..4 {
        let state = "SELECT current_setting('lock_timeout'), count(*) FROM pg_prepared_statements";
        assert_eq!(cluster.query(&url, state), "0|0");
    }
    fleet.tells(0, "revoke a", "is revoked");
    Fleet::empty().run(&format!(
        "restore {} --database {}",
        fleet.path("copy").display(),
        at_ports(&cluster.database(), &[pooler.port])
    ));
}

#[test]
fn postgres_change_that_fails_undoes_those_sent_with_it() {
    let Some(cluster) = Cluster::shared() else { return };
    let url = cluster.database();
    let fleet = Fleet::new(Some(&url));
    fleet.invite("door");
    cluster.query(&url, "ALTER TABLE audit ADD CONSTRAINT no_revoking CHECK (event != 'revoke')");
    fleet.tells(2, "revoke door", "no_revoking");
    assert_eq!(fleet.json("show door")["state"], "invited");
}
