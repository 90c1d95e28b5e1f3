//! Reading a long audit log, and keeping it and the verdicts under a wrong clock.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::{Child, ChildStdout, Stdio},
};

use cba_proto::server::{Reply, Request};

use crate::{
    here,
    kit::{Cluster, Device, Fleet, Server, eventually, fresh},
};

on_both_stores!(
    a_start_two_years_ahead_deletes_nothing,
    verdicts_from_a_clock_that_was_ahead_hide_no_later_ones,
    retention_resumes_after_a_stop_of_two_years
);

fn serve_two_years_ahead(fleet: &Fleet) -> Option<Server> {
    fleet.serve_with_clock("+2y")
}

/// Each comes at the end of a pass over the audit log or the verdicts.
fn await_both_warnings(server: &Server) {
    let count = || server.log().matches("hours past the last time that a server ran").count();
    eventually(|| (count() == 2).then_some(()));
}

fn count_verdicts(fleet: &Fleet) -> usize {
    fleet.json("show door")["verdicts"].as_array().unwrap().len()
}

fn a_start_two_years_ahead_deletes_nothing(fleet: &Fleet) {
    let server = fleet.serve();
    Device::enrolled(fleet, &server, "door").attempt(fresh(), false, &here()).unwrap();
    drop(server);
    let before = fleet.audit();
    for _ in 0..2 {
        let Some(server) = serve_two_years_ahead(fleet) else { return };
        await_both_warnings(&server);
        assert_eq!((&fleet.audit()[..before.len()], count_verdicts(fleet)), (&before[..], 1));
    }
    // With the clock set right, retention works as before.
    let _server = fleet.set("audit_retention = '1s'").serve();
    eventually(|| fleet.audited("proof").is_empty().then_some(()));
    assert_eq!(count_verdicts(fleet), 1);
}

fn verdicts_from_a_clock_that_was_ahead_hide_no_later_ones(fleet: &Fleet) {
    let Some(ahead) = serve_two_years_ahead(fleet) else { return };
    let right = fleet.serve();
    let mut device = Device::enrolled(fleet, &right, "door");
    device.address = ahead.address;
    assert!(matches!(device.exchange(Request::Sync, &[]), Ok(Reply::Reconnect)));
    (0..10).for_each(|_| _ = device.prove(&[]).unwrap_err());
    device.address = right.address;
    device.prove(&here()).unwrap();
    assert_eq!(fleet.json("show door")["verdicts"][0]["outcome"], "accepted");
}

#[test]
fn nor_does_it_as_the_first_start_after_an_upgrade() {
    let fleet = Fleet::empty();
    fleet.run(&format!("restore {}/tests/fixtures/0.1/backup.db", env!("CARGO_MANIFEST_DIR")));
    // The fixture's own settings keep everything for a century.
    fs::write(fleet.path("S/server.toml"), "listen = '127.0.0.1:0'\nmetrics = 'off'\n").unwrap();
    let before = (fleet.audit(), count_verdicts(&fleet));
    let Some(server) = serve_two_years_ahead(&fleet) else { return };
    await_both_warnings(&server);
    assert_eq!((&fleet.audit()[..before.0.len()], count_verdicts(&fleet)), (&before.0[..], before.1));
}

fn retention_resumes_after_a_stop_of_two_years(fleet: &Fleet) {
    fleet.invite("door");
    let Some(_server) = serve_two_years_ahead(fleet.set("audit_retention = '2s'")) else { return };
    // The entry of this start goes too, which it would not if the server's own time still lagged.
    eventually(|| fleet.audit().is_empty().then_some(()));
}

/// 5,000 entries from before the fleet's own, of which each seven share their time.
const FILL: &str = r#"WITH RECURSIVE numbers(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n < 4999)
    INSERT INTO audit SELECT n / 7, 'd' || (n % 2), 'proof', '{"n":' || n || '}' FROM numbers"#;

/// Starts `audit`, and reads one line of far more than a pipe holds.
fn open_pager(fleet: &Fleet) -> (Child, BufReader<ChildStdout>) {
    let mut audit = fleet.command("audit").stdout(Stdio::piped()).spawn().unwrap();
    let mut pager = BufReader::new(audit.stdout.take().unwrap());
    pager.read_line(&mut String::new()).unwrap();
    (audit, pager)
}

fn read_on(fleet: &Fleet, (mut audit, pager): (Child, BufReader<ChildStdout>)) {
    assert_eq!(pager.lines().count(), 5000, "all that were there at the start, less the first");
    assert!(audit.wait().unwrap().success());
    let number = |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["n"].as_u64().unwrap();
    let text = fleet.run("audit --device d1");
    let mut numbers: Vec<_> = text.lines().map(number).collect();
    assert!(numbers.is_sorted_by_key(|number| number / 7));
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq((1..5000).step_by(2)));
}

#[test]
fn an_open_pager_blocks_no_checkpoint() {
    let fleet = Fleet::new(None);
    let database = rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap();
    database.execute_batch(FILL).unwrap();
    let pager = open_pager(&fleet);
    fleet.invite("door");
    let is_blocked = database.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0));
    assert!(!is_blocked.unwrap());
    read_on(&fleet, pager);
}

#[test]
fn postgres_holds_no_snapshot_for_an_open_pager() {
    let Some(cluster) = Cluster::shared() else { return };
    let url = cluster.database();
    let fleet = Fleet::new(Some(&url));
    cluster.query(&url, FILL);
    let pager = open_pager(&fleet);
    let ours = "FROM pg_stat_activity WHERE application_name = 'cba-server' AND datname = current_database()";
    let state = format!("SELECT state, backend_xmin {ours}");
    eventually(|| (cluster.query(&url, &state) == "idle|").then_some(()));
    assert_eq!(cluster.query(&url, &format!("SELECT pg_terminate_backend(pid) {ours}")), "t");
    read_on(&fleet, pager);
}
