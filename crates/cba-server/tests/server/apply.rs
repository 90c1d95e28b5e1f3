//! `cba-server apply`, and the commands that a script may repeat.

use std::fs;

use cba_proto::{
    invite::{Invite, Signed},
    text::Block,
};
use serde_json::json;

use crate::{
    kit::{Device, Fleet, fresh, recording},
    labels::column,
    pairing,
};

on_both_stores!(it_brings_the_fleet_to_the_file_once, it_revives_and_deletes_nothing_unless_told);

pub(crate) const FILE: &str = r#"
[defaults]
labels = { kind = "till" }
sensor = "shop-1"

[sensors]
shop-1 = "one"
shop-2 = "two"

[devices.a]
labels = { shop = 1 }
grace = "4h"

[devices.b]
sensor = "shop-2"
"#;

fn write(fleet: &Fleet, text: &str) {
    fs::write(fleet.path("fleet.toml"), text).unwrap();
}

pub(crate) fn prepare(fleet: &Fleet) {
    _ = ["one", "two"].map(|file| pairing(fleet, file));
    write(fleet, FILE);
}

fn invite(fleet: &Fleet, name: &str) -> Invite {
    let text = fs::read_to_string(fleet.path(&format!("invites/{name}.txt"))).unwrap();
    Signed::<Invite>::from_text(&text).unwrap().open().unwrap().1
}

#[track_caller]
fn changes_nothing(fleet: &Fleet, options: &str) -> String {
    let before = fleet.audit();
    let (printed, told) = fleet.expect(0, &format!("apply fleet.toml{options}"));
    assert!(
        printed.is_empty() && told.contains("nothing changed") && fleet.audit() == before,
        "{printed}{told}"
    );
    told
}

fn it_brings_the_fleet_to_the_file_once(fleet: &Fleet) {
    prepare(fleet);
    let foreseen = fleet.run("apply fleet.toml --dry-run");
    assert!(fleet.json("devices") == json!([]) && !fleet.path("invites").exists());
    assert_eq!(fleet.run("apply fleet.toml"), foreseen);
    assert!(foreseen.starts_with("+ sensor shop-1") && foreseen.ends_with("+ a: invited\n+ b: invited\n"));
    changes_nothing(fleet, "");
    let (server, first) = (fleet.serve(), invite(fleet, "a"));
    let mut device = Device::new(&first.keys, server.address);
    device.register(&first).unwrap();
    changes_nothing(fleet, "");
    assert_eq!(fleet.json("show a")["labels"], json!({ "kind": "till", "shop": "1" }));

    write(fleet, &FILE.replace("grace = \"4h\"", "channel = [1, 6]").replace("shop = 1", "shop = 3"));
    let new = pairing(fleet, "one");
    let differences = [
        "~ sensor shop-1: another pairing, at 127.0.0.1:7444",
        "~ a: labels: kind=till, shop=1 -> kind=till, shop=3",
        "~ a: channels: sensor -> 1, 6",
        "~ a: grace_seconds: 14400 -> 0",
    ];
    assert_eq!(fleet.json("apply fleet.toml"), json!({ "changed": true, "differences": differences }));
    device.sync().unwrap();
    assert_eq!(device.config.unwrap().pairing.unwrap().sensor, new.sensor);
    assert_eq!(fleet.json("apply fleet.toml")["changed"], false);
}

fn it_revives_and_deletes_nothing_unless_told(fleet: &Fleet) {
    prepare(fleet);
    fleet.run("apply fleet.toml");
    let (server, first) = (fleet.serve(), invite(fleet, "a"));
    let mut device = Device::new(&first.keys, server.address);
    device.register(&first).unwrap();
    device.enrol(fresh(), &recording(0, 120)).unwrap();
    fleet.run("revoke a");
    fleet.invite("extra");
    let told = changes_nothing(fleet, "");
    assert!(told.contains("a is revoked") && told.contains("extra is not in the file"), "{told}");

    write(fleet, &FILE.replace("[devices.a]", "[devices.c]"));
    assert_eq!(fleet.run("apply fleet.toml --prune"), "+ c: invited\n- extra\n");
    write(fleet, FILE);
    changes_nothing(fleet, "");
    assert_eq!(column(&fleet.json("devices"), "state"), ["revoked", "invited", "invited"]);
    assert_eq!(fleet.run("apply fleet.toml --replace a"), "+ a: invited again\n");
    assert_eq!(Device::new(&first.keys, server.address).register(&invite(fleet, "a")), Ok(()));
    write(fleet, "");
    fleet.tells(2, "apply fleet.toml --prune", "the file has no device");
}

#[test]
fn a_mistake_names_its_line_and_changes_nothing() {
    let fleet = Fleet::new(None);
    prepare(&fleet);
    fleet.invite("Z");
    let before = fleet.audit();
    for (old, new, line, cause) in [
        ("grace = \"4h\"", "grase = \"4h\"", 12, "not one of the options"),
        ("\"4h\"", "\"4 days or so\"", 12, "from 1s to 7d"),
        ("\"4h\"", "\u{201c}4h\u{201d}", 12, "the line holds"),
        ("shop = 1", "shop = \"=1+1\"", 11, "a label's value"),
        ("sensor = \"shop-2\"", "sensor = \"shop-3\"", 15, "a name from [sensors]"),
        ("sensor = \"shop-2\"", "prove_seconds = 1", 14, "must be at least"),
        ("sensor = \"shop-1\"", "", 10, "a has no sensor"),
        ("\"two\"", "\"three\"", 8, "three"),
        ("\"two\"", "\"one\"", 8, "would be one sensor"),
        ("[devices.b]", "[devices.a]", 14, "duplicate"),
        ("[devices.b]", "[devices.A]", 10, "only in capitals"),
        ("[devices.b]", "[devices.z]", 14, "only in capitals"),
        ("[devices.b]", "[device.b]", 14, "unknown field"),
    ] {
        write(&fleet, &FILE.replace(old, new));
        let told = fleet.tells(2, "apply fleet.toml", cause);
        assert!(told.contains(&format!("fleet.toml, line {line}: ")), "{told}");
    }
    write(&fleet, FILE);
    fleet.tells(2, "apply fleet.toml --invites fleet.toml/below", "cannot write");
    assert!(fleet.audit() == before && !fleet.path("invites").exists());
}

#[test]
fn init_can_be_repeated_and_warns_of_the_operator_key() {
    let (fleet, init) = (Fleet::empty(), "init --address 127.0.0.1:7443");
    let (printed, told) = fleet.expect(0, &format!("{init} --json"));
    assert!(
        printed.contains(r#""changed":true"#) && told.contains("operator.key cannot be replaced"),
        "{told}"
    );
    let keys = fleet.run("keys");
    assert_eq!((fleet.json(init), fleet.run("keys")), (json!({ "changed": false }), keys));
    fleet.tells(2, "init --address 127.0.0.1:1", "already holds a server");
}

#[test]
fn a_device_that_seems_stolen_gets_nothing_from_a_change_to_its_shop() {
    let fleet = Fleet::new(None);
    prepare(&fleet);
    fleet.run("apply fleet.toml");
    let (server, first) = (fleet.serve(), invite(&fleet, "a"));
    let (mut device, frames) = (Device::new(&first.keys, server.address), recording(0, 120));
    device.register(&first).unwrap();
    device.enrol(fresh(), &frames).unwrap();
    write(&fleet, &FILE.replace("grace = \"4h\"", "channel = 6"));
    fleet.tells(0, "apply fleet.toml --dry-run", "the template of a is useless");
    assert_eq!(device.heartbeat(&frames), Err(cba_proto::server::Refusal::Replayed));
    device.heartbeat(&[]).unwrap_err();

    let before = device.config.clone().unwrap().revision;
    pairing(&fleet, "new");
    fleet.tells(0, "sensor replace shop-1 new", "left out: a seems");
    fleet.tells(2, "apply fleet.toml", "line 7: `cba-server sensor replace` has replaced this pairing");
    write(&fleet, &FILE.replace("\"one\"", "\"new\""));
    assert!(changes_nothing(&fleet, "").contains("left out: a seems"));
    for command in
        ["configure --sensor new", "delete", "reset", "unlock", "settle", "allow --for 1h --reason x"]
    {
        fleet.tells(2, &format!("{command} --label shop=1"), "left out: a ");
    }
    write(&fleet, &FILE.replace("\"one\"", "\"new\"").replace("[devices.a]", "[devices.c]"));
    fleet.tells(0, "apply fleet.toml --prune", "a is not in the file, and seems stolen");
    device.sync().unwrap();
    assert_eq!(device.config.unwrap().revision, before);
}

#[test]
fn a_dry_run_upgrades_no_database() {
    let fleet = crate::fixture::copied("schema-4");
    fleet.tells(2, "revoke door --dry-run", "would have to upgrade");
    let database = rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap();
    assert_eq!(database.query_row("SELECT version FROM cba_schema", [], |row| row.get(0)), Ok(4));
}
