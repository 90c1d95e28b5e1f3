//! Stored templates that this release cannot use: what their devices are told, and how the operator finds them.

use std::{collections::BTreeMap, ffi::OsString, fs};

use cba_proto::server::{Refusal, Reply, Request};
use csi_capture::sim::Simulation;
use csi_match::Template;
use serde_json::{Value, json};

use crate::{
    fixture::{VERSIONS, copied, door, first_schema_at},
    here,
    kit::{Cluster, Device, Fleet, csr, fresh, new_key, recording, walk},
};

const RELEASE_2: &str = "schema-4";
const UNSAFE: &[u8] = include_bytes!("../../../csi-match/tests/fixtures/template-v1-small-room.bin");
/// Of release 0.2, at the usual place. It has settled, and some of what that taught has no date.
const SETTLED: &[u8] = include_bytes!("../../../csi-match/tests/fixtures/template-v2.bin");

fn database(fleet: &Fleet) -> rusqlite::Connection {
    rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap()
}

fn store_template(fleet: &Fleet, name: &str, template: &[u8]) {
    database(fleet)
        .execute("UPDATE templates SET template = ?2 WHERE device = ?1", (name, template))
        .unwrap();
}

/// Not yet migrated, and with this template for `door`.
fn of_release_2(template: &[u8]) -> Fleet {
    let fleet = copied(RELEASE_2);
    store_template(&fleet, "door", template);
    fleet
}

fn stored_template(fleet: &Fleet, name: &str) -> Vec<u8> {
    let sql = "SELECT template FROM templates WHERE device = ?1";
    database(fleet).query_row(sql, [name], |row| row.get(0)).unwrap()
}

fn folder(fleet: &Fleet) -> BTreeMap<OsString, Vec<u8>> {
    let entries = fs::read_dir(fleet.path("S")).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
}

/// Each name that `check-templates` lists, with its problem.
#[track_caller]
fn findings(fleet: &Fleet, status: i32) -> Value {
    let listed: Vec<Value> = serde_json::from_str(&fleet.expect(status, "check-templates --json").0).unwrap();
    listed.iter().map(|one| (one["name"].as_str().unwrap(), one["problem"].clone())).collect()
}

#[test]
fn a_device_with_an_unsafe_template_is_refused_with_a_remedy_that_works() {
    let fleet = of_release_2(UNSAFE);
    let server = fleet.set("max_failures = 2").serve();
    let mut device = door(RELEASE_2, &server);
    let reset = "cba-server reset door --keep-place";
    assert_eq!(fleet.json("show door")["warnings"], json!(["unsafe template"]));
    assert!(fleet.run("show door").contains(reset) && server.get("/devices/door").contains(reset));

    let prove = |deferred| Request::Prove { attempt: fresh(), nonce: fresh(), deferred };
    for _ in 0..3 {
        for request in
            [prove(false), prove(true), Request::Heartbeat, Request::Certify { csr: csr(&new_key()) }]
        {
            let (_, reply) = device.open(request).unwrap();
            assert!(matches!(reply, Reply::Refused(Refusal::UnsafeTemplate)), "{reply:?}");
        }
    }
    let listed = fleet.json("devices")[0].take();
    assert_eq!(
        [&listed["warnings"], &listed["presence"]],
        [&json!(["unsafe template"]), &json!("unconfirmed")]
    );
    // The fixture has one unaccepted attempt.
    assert_eq!([&listed["recent_failures"], &listed["unaccepted_attempts"]], [0, 1]);
    assert!(server.get("/").contains("unsafe template"));
    assert_eq!(fleet.audited("refusal")[0]["reason"], "unsafe_template");

    fleet.run("reset door --keep-place");
    device.calibrate(&walk()).unwrap();
    device.enrol(fresh(), &recording(0, 120)).unwrap();
    assert!(device.prove(&here()).is_ok());
    assert_eq!((fleet.json("devices")[0]["warnings"].take(), findings(&fleet, 0)), (json!([]), json!({})));
}

#[test]
fn what_an_earlier_release_learnt_by_settling_waits_for_the_operators_word() {
    let earlier = Template::from_bytes(SETTLED).unwrap();
    assert_eq!(earlier.unconfirmed_since(), Some(0));
    assert!(earlier.confirmed() != earlier.without_unconfirmed());
    for (word, expected) in [("--confirm", earlier.confirmed()), ("--discard", earlier.without_unconfirmed())]
    {
        let fleet = of_release_2(SETTLED);
        assert_eq!(findings(&fleet, 1), json!({ "door": "unconfirmed" }));
        assert!(fleet.expect(1, "check-templates").0.contains("settle door --confirm"));
        let shown = fleet.json("show door");
        assert!(stored_template(&fleet, "door") == earlier.to_bytes(), "the migration converts it");
        assert_eq!(shown["unconfirmed_since"], shown["enrolled"]);
        assert_eq!(shown["warnings"], json!(["settling unconfirmed"]));
        fleet.tells(2, "settle door", "from an earlier settling");

        assert!(!fleet.expect(0, &format!("settle door {word}")).1.contains("1970"));
        assert!(stored_template(&fleet, "door") == expected.to_bytes(), "{word}");
        assert_eq!((fleet.json("show door")["warnings"].take(), findings(&fleet, 0)), (json!([]), json!({})));
    }
}

#[test]
fn the_check_lists_each_device_that_would_be_refused_beside_a_running_server_or_a_killed_one() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    ["cut", "garbled", "good", "lost", "old", "revoked"]
        .iter()
        .for_each(|name| _ = Device::enrolled(&fleet, &server, name));
    let weak =
        Simulation::default().seed(70_001).rate(4.0).transmitters(1).people(0).snr_db(0.5).seconds(100);
    let mut poor =
        Device::calibrated(&fleet, &server, "poor --strictness lenient --settle", Simulation::default());
    poor.enrol(fresh(), &Vec::from_iter(weak.frames())).unwrap();
    fleet.invite("invited");
    assert_eq!(findings(&fleet, 0), json!({}));

    fleet.run("configure poor --strictness strict");
    fleet.run("revoke revoked");
    for (name, template) in [("cut", &UNSAFE[..100]), ("old", UNSAFE), ("revoked", UNSAFE)] {
        store_template(&fleet, name, template);
    }
    let damage = "DELETE FROM templates WHERE device = 'lost'; UPDATE devices SET record = x'00' WHERE name = 'garbled'";
    database(&fleet).execute_batch(damage).unwrap();
    let expected = json!({ "cut": "damaged", "garbled": "damaged", "lost": "damaged", "old": "unsafe", "poor": "too_poor" });
    assert_eq!(findings(&fleet, 1), expected);
    let (printed, told) = fleet.expect(1, "check-templates");
    assert!(
        printed.lines().count() == 5 && printed.contains("reset old --keep-place") && told.contains("of 5")
    );

    // The changes are still in the log, and a copy of the folder may lack the log's index.
    drop(server);
    for has_index in [true, false] {
        if !has_index {
            fs::remove_file(fleet.path("S/fleet.db-shm")).unwrap();
        }
        let before = folder(&fleet);
        assert_eq!(findings(&fleet, 1), expected);
        assert!(folder(&fleet) == before, "with an index: {has_index}");
    }
}

#[test]
fn the_check_changes_no_byte_of_the_directory_of_any_version() {
    for version in VERSIONS {
        let fleet = copied(version);
        store_template(&fleet, "door", UNSAFE);
        let before = folder(&fleet);
        assert_eq!(findings(&fleet, 1), json!({ "door": "unsafe" }));
        assert!(folder(&fleet) == before, "{version}");

        database(&fleet).execute("UPDATE cba_schema SET version = 99", []).unwrap();
        fleet.tells(2, "check-templates", "schema version 99");
    }
}

#[test]
fn postgres_is_checked_and_not_migrated() {
    let Some(cluster) = Cluster::shared() else { return };
    let url = cluster.database();
    let fleet = first_schema_at(cluster, &url);
    cluster.query(&url, &format!("UPDATE templates SET template = decode('{}', 'hex')", hex::encode(UNSAFE)));
    assert_eq!(findings(&fleet, 1), json!({ "door": "unsafe" }));
    assert_eq!(cluster.query(&url, "SELECT version FROM cba_schema"), "1");
}
