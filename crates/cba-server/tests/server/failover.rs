//! Several hosts, a standby's promotion, and a pooler.

use std::{
    io::Read,
    net::TcpListener,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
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
    let fleet = Fleet::new(Some(&format!("{}?sslmode=disable", at_ports(&url, &ports))));
    let server = fleet.serve();
    silent.set_nonblocking(true).unwrap();
    // Nothing waits for the lookout, which names itself in its first message.
    let is_waited_for = |mut caller: &std::net::TcpStream| {
        let mut message = [0; 256];
        let len = caller.read(&mut message).unwrap();
        !String::from_utf8_lossy(&message[..len]).contains("lookout")
    };
    let callers =
        || std::iter::from_fn(|| silent.accept().ok()).filter(|(one, _)| is_waited_for(one)).count();
    assert_eq!(callers(), 2, "`init` and `serve`");
    assert!(Device::enrolled(&fleet, &server, "door").prove(&here()).is_ok());
    assert_eq!(callers(), 1, "`invite`, but none of the server's further connections");

    let nowhere =
        format!("init --address 127.0.0.1:1 --database {}?connect_timeout=1", at_ports(&url, &ports[..2]));
    let told = Fleet::empty().tells(75, &nowhere, &format!("port {}: no answer within 1 s", ports[1]));
    assert!(told.contains("Connection refused"), "{told}");
}

#[test]
fn postgres_silent_host_behind_the_primary_costs_no_time_out() {
    let Some(cluster) = Cluster::shared() else { return };
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = at_ports(&cluster.database(), &[cluster.port, silent.local_addr().unwrap().port()]);
    let start = Instant::now();
    Fleet::new(Some(&format!("{url}?connect_timeout=10")));
    assert!(start.elapsed() < Duration::from_secs(10));
}

/// A fleet in `fleet0`, whose owner is no superuser, with the invited devices `a` and `b`.
fn owned_fleet(cluster: &Cluster) -> Fleet {
    let url = cluster.database();
    cluster.query(&url, "CREATE ROLE owner LOGIN; ALTER DATABASE fleet0 OWNER TO owner");
    let fleet = Fleet::new(Some(&url.replace("//cba@", "//owner@")));
    fleet.invite("a");
    fleet.invite("b");
    fleet
}

fn list_hosts(fleet: &Fleet, ports: &[u16]) {
    let url = at_ports("/fleet0", ports).replace("//cba@", "//owner@");
    let settings =
        format!("database = '{url}?connect_timeout=60'\nlisten = '127.0.0.1:0'\nmetrics = '127.0.0.1:0'\n");
    std::fs::write(fleet.path("S/server.toml"), settings).unwrap();
}

fn count(cluster: &Cluster, event: &str) -> String {
    cluster.query("fleet0", &format!("SELECT count(*) FROM audit WHERE event = '{event}'"))
}

#[test]
fn postgres_command_writes_to_the_promoted_one_of_two_primaries() {
    let Some(old) = Cluster::new() else { return };
    let (fleet, new) = (owned_fleet(&old), old.asynchronous_standby());
    new.promote();
    list_hosts(&fleet, &[old.port, new.port]);
    fleet.tells(0, "revoke a", "is revoked");
    assert_eq!([count(&old, "revoke"), count(&new, "revoke")], ["0", "1"]);

    // One server that is reached in two ways is not two primaries.
    let (Some(to_old), Some(to_new)) = (old.pooler(), new.pooler()) else { return };
    list_hosts(&fleet, &[to_old.port, to_new.port, new.port]);
    fleet.tells(0, "revoke b", "is revoked");
    assert_eq!([count(&old, "revoke"), count(&new, "revoke")], ["0", "2"]);

    list_hosts(&fleet, &[old.port, new.port]);
    new.set("default_transaction_read_only", "on");
    eventually(|| (new.query("fleet0", "SHOW transaction_read_only") == "on").then_some(()));
    fleet.tells(75, "revoke a", "superseded");

    new.query("dbname=fleet0 options=-cdefault_transaction_read_only=off", "ALTER SYSTEM RESET ALL");
    new.restart();
    new.query("fleet0", "REVOKE EXECUTE ON FUNCTION pg_control_system FROM PUBLIC");
    fleet.tells(75, "revoke a", "both take writes");
    assert_eq!(count(&old, "revoke"), "0");
}

#[test]
fn postgres_server_leaves_a_superseded_primary_and_never_returns() {
    let Some(old) = Cluster::new() else { return };
    let (fleet, new) = (owned_fleet(&old), old.standby());
    list_hosts(&fleet, &[old.port, new.port]);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    old.set("synchronous_standby_names", "");
    new.promote();
    let sessions = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'cba-server'";
    eventually(|| (new.query("fleet0", sessions) != "0").then_some(()));
    assert!(device.prove(&here()).is_ok());
    assert_eq!([count(&old, "proof"), count(&new, "proof")], ["0", "1"]);

    new.crash();
    await_readiness(&server, "503");
    eventually(|| server.log().contains("superseded").then_some(()));
    new.start();
    await_readiness(&server, "200");
}

#[test]
fn postgres_primaries_that_were_promoted_side_by_side_are_both_refused() {
    let Some(old) = Cluster::new() else { return };
    let (fleet, one, other) = (owned_fleet(&old), old.asynchronous_standby(), old.asynchronous_standby());
    one.promote();
    list_hosts(&fleet, &[one.port, other.port]);
    let server = fleet.serve();
    other.promote();
    fleet.tells(75, "revoke a", "both take writes");
    await_readiness(&server, "503");
    other.crash();
    await_readiness(&server, "200");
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
