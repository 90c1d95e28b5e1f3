//! What each version of the schema stored, which every later release must open. The keys guard nothing.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf, sync::Arc};

use cba_proto::{
    attestation::Measurement,
    csi::Frame,
    invite::Invite,
    server::{Der, Refusal, Request},
    text::Block,
    wire,
};
use cba_testkit::attestation::{Attester, register};
use rusqlite::types::Value;
use serde::{Deserialize, Serialize};

use crate::{
    begin, elsewhere, finish_at_once, here,
    kit::{Cluster, Device, Fleet, Server, fresh, recording, walk},
    pairing,
};

/// The folders of `tests/fixtures`, oldest first. The first has schema 1.
pub(crate) const VERSIONS: [&str; 9] =
    ["0.1", "schema-2", "schema-3", "schema-4", "schema-5", "schema-6", "schema-7", "schema-8", "schema-9"];
const MEASUREMENT: Measurement = Measurement([7; 32]);
const FILES: [&str; 4] = ["server.toml", "operator.key", "sealing.key", "fleet.db"];

/// The device's side of the fixture.
#[derive(Serialize, Deserialize)]
struct Remembered {
    key: Vec<u8>,
    certificate: Option<Der>,
    unused_invite: Invite,
    attempt: [u8; 16],
    seen: Vec<Frame>,
    unseen: Vec<Frame>,
}

fn fixture(version: &str, name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(version).join(name)
}

fn remembered(version: &str) -> Remembered {
    wire::decode(&fs::read(fixture(version, "device.bin")).unwrap()).unwrap()
}

/// The fixture's enrolled device.
pub(crate) fn door(version: &str, server: &Server) -> Device {
    let Remembered { key, certificate, unused_invite, .. } = remembered(version);
    let key = Arc::new(key.try_into().unwrap());
    let mut door = Device { key, certificate, ..Device::new(&unused_invite.keys, server.address) };
    door.reload();
    // Renews the certificate, which has long expired.
    door.exchange(Request::Sync, &[]).unwrap();
    door
}

fn check(fleet: &Fleet, version: &str) {
    let Remembered { unused_invite, attempt, seen, unseen, .. } = remembered(version);
    let states: Vec<_> =
        fleet.json("devices").as_array().unwrap().iter().map(|one| one["state"].clone()).collect();
    assert_eq!(states, ["enrolled", "revoked", "invited"]);
    assert_eq!(fleet.json("show door")["verdicts"][0]["outcome"], "mismatch");
    assert!(fleet.run("explain door").contains("<svg"));
    assert_eq!(fleet.audit()[0]["event"], "init");
    let is_restored = !fleet.audited("restore").is_empty();
    let (list, has_watch) = (fleet.json("devices"), version != VERSIONS[0]);
    assert_eq!(list[0]["unaccepted_attempts"], u8::from(has_watch));
    assert_eq!(list[0]["last_heartbeat_outcome"].as_str(), has_watch.then_some("accepted"));
    assert_eq!(list[2]["settling"].as_str(), (has_watch && !is_restored).then_some("for 3h from enrolment"));
    let (gone, measurement) = (fleet.json("show gone"), MEASUREMENT.to_string());
    let attested = (!VERSIONS[..2].contains(&version)).then_some(measurement.as_str());
    assert_eq!(
        [gone["attested_measurement"].as_str(), gone["allowed_measurements"][0].as_str()],
        [attested; 2]
    );
    assert_eq!(gone["attested_key"], gone["required_attestation_key"]);
    assert_eq!(gone["assurance_basis"] == "ta_attested", !VERSIONS[..5].contains(&version));
    if VERSIONS[2..5].contains(&version) {
        fleet.tells(2, "invite gone --replace", "run `cba attestation-key` on it again");
    }

    let (shown, has_names) = (fleet.json("show door"), !VERSIONS[..7].contains(&version));
    assert_eq!([shown["labels"]["shop"] == "7", shown["sensor_name"] == "shop-7"], [has_names; 2]);
    assert_eq!(fleet.json("token list")[0]["role"] == "helpdesk", has_names && !is_restored);

    let (server, place_ca) = (fleet.serve(), fleet.run("keys --place-ca"));
    assert_eq!(
        (place_ca.matches("BEGIN").count(), fleet.audited("place-ca").len()),
        (1, usize::from(!has_watch))
    );
    let mut door = door(version, &server);
    assert_eq!(door.attempt(attempt, false, &[]).unwrap().device.as_str(), "door");
    assert!(door.config.as_ref().unwrap().pairing.is_some());
    assert_eq!(door.attempt([1; 16], false, &seen), Err(Refusal::Replayed));
    assert_eq!(fleet.json("show door")["unaccepted_attempts"], 1 + u8::from(has_watch));
    assert!(door.attempt([2; 16], false, &unseen).is_ok());
    let redeemed = Device::new(&door.keys, server.address).register(&unused_invite);
    assert_eq!(redeemed, if is_restored { Err(Refusal::InviteExpired) } else { Ok(()) });
    fleet.tells(2, "invite door", "has been enrolled");
    Device::registered(fleet, &server, "new");

    fleet.run("reset door");
    assert_eq!(door.enrol(fresh(), &recording(0, 120)), Ok(()));
    assert_eq!(fleet.audited("enrol").pop().unwrap()["calibrated"], !VERSIONS[..4].contains(&version));
}

pub(crate) fn copied(version: &str) -> Fleet {
    let fleet = Fleet::empty();
    fs::create_dir(fleet.path("S")).unwrap();
    for name in FILES {
        let copy = fleet.path("S").join(name);
        fs::copy(fixture(version, name), &copy).unwrap();
        fs::set_permissions(copy, PermissionsExt::from_mode(0o600)).unwrap();
    }
    fleet
}

#[test]
fn the_directory_of_each_version_opens() {
    VERSIONS.iter().for_each(|version| check(&copied(version), version));
}

fn restored(version: &str, options: &str) -> Fleet {
    let fleet = Fleet::empty();
    fs::copy(fixture(version, "backup.db"), fleet.path("copy")).unwrap();
    fleet.run(&format!("restore copy{options}"));
    fleet
}

#[test]
fn the_backup_of_each_version_restores() {
    VERSIONS.iter().for_each(|version| check(&restored(version, ""), version));
}

#[test]
fn postgres_takes_the_backup_of_each_version() {
    let Some(cluster) = Cluster::shared() else { return };
    for version in VERSIONS {
        check(&restored(version, &format!(" --database {}", cluster.database())), version);
    }
}

/// The first release's fleet, on PostgreSQL.
pub(crate) fn first_schema_at(cluster: &Cluster, url: &str) -> Fleet {
    let fleet = copied(VERSIONS[0]);
    let schema = include_str!("../../../cba-store/src/migrations/1.sql");
    let script = schema.replace(" BLOB", " BYTEA").replace(" WITHOUT ROWID", "") + "DELETE FROM cba_schema;";
    cluster.query(url, &script);
    let source = rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap();
    for table in schema.split("CREATE TABLE ").skip(1).flat_map(|rest| rest.split(' ').next()) {
        let mut select = source.prepare(&format!("SELECT * FROM {table}")).unwrap();
        let (columns, mut rows) = (select.column_count(), select.raw_query());
        while let Some(row) = rows.next().unwrap() {
            let values = (0..columns).map(|column| match row.get(column).unwrap() {
                Value::Integer(number) => number.to_string(),
                Value::Text(text) => format!("$text${text}$text$"),
                Value::Blob(blob) => format!("decode('{}', 'hex')", hex::encode(blob)),
                _ => "NULL".into(),
            });
            cluster
                .query(url, &format!("INSERT INTO {table} VALUES ({})", Vec::from_iter(values).join(", ")));
        }
    }
    fleet.set(&format!("database = '{url}'"));
    fleet
}

#[test]
fn postgres_migrates_the_first_schema_in_place() {
    let Some(cluster) = Cluster::shared() else { return };
    let url = cluster.database();
    check(&first_schema_at(cluster, &url), VERSIONS[0]);
    assert_eq!(cluster.query(&url, "SELECT version FROM cba_schema"), VERSIONS.len().to_string());
}

#[test]
#[ignore = "writes the newest version's fixture, and refuses to replace one"]
fn write_fixture() {
    let folder = fixture(VERSIONS[VERSIONS.len() - 1], "");
    fs::create_dir(&folder).unwrap();
    let fleet = Fleet::new(None);
    let mut server = fleet.set("audit_retention = '100y'\nverdict_retention = '100y'").serve();
    pairing(&fleet, "pairing");
    let mut door = Device::registered(&fleet, &server, "door --sensor pairing --enrol-seconds 60");
    door.calibrate(&walk()).unwrap();
    door.enrol(fresh(), &recording(0, 120)).unwrap();
    let attester = Attester::generate();
    fs::write(fleet.path("key"), attester.key.to_text().unwrap()).unwrap();
    let invite =
        fleet.run(&format!("invite gone --assurance tee --attestation-key key --measurement {MEASUREMENT}"));
    register(&invite, server.address, None, |binding| attester.evidence(binding, MEASUREMENT))
        .unwrap()
        .unwrap();
    fleet.run("revoke gone");
    fleet.run("rotate signing");
    fleet.run("configure door --label shop=7");
    fleet.run("sensor add shop-7 pairing");
    fleet.run("token add desk --role helpdesk --label shop=7");
    let (attempt, seen) = (fresh(), recording(0, 6));
    let mut client = begin(&mut door, attempt);
    let reply = finish_at_once(&mut door, &mut client, &seen);
    door.verdict(&attempt, reply).unwrap();
    door.heartbeat(&here()).unwrap();
    door.prove(&elsewhere()).unwrap_err();
    let (key, unused_invite) = (door.key.serialize_der(), fleet.invite("later --expires 100y --settle 3h"));
    let remembered = Remembered {
        key,
        certificate: door.certificate,
        unused_invite,
        attempt,
        seen,
        unseen: recording(0, 12),
    };
    server.terminate();
    server.wait();
    fleet.run("backup -o S/backup.db");
    for name in FILES.into_iter().chain(["backup.db"]) {
        fs::copy(fleet.path("S").join(name), folder.join(name)).unwrap();
    }
    fs::write(folder.join("device.bin"), wire::encode(&remembered).unwrap()).unwrap();
}
