//! One row that cannot be read harms nothing else, and is named.

use serde_json::json;

use crate::{
    elsewhere, here,
    kit::{Device, Fleet, Receiver, eventually},
};

fn damage(fleet: &Fleet, sql: &str) {
    rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap().execute_batch(sql).unwrap();
}

#[test]
fn a_damaged_device_is_listed_hides_no_other_and_can_be_shut_out() {
    let fleet = Fleet::new(None);
    let server = fleet.set("silent_after = '2s'").serve();
    ["gate", "gone"].iter().for_each(|name| _ = Device::enrolled(&fleet, &server, name));
    damage(&fleet, "UPDATE devices SET record = x'ff'");
    Device::enrolled(&fleet, &server, "door");
    let is_silent = |entry: &serde_json::Value| entry["device"] == "door" && entry["presence"] == "silent";
    eventually(|| fleet.audited("presence").iter().any(is_silent).then_some(()));
    assert!(server.get("/metrics").contains("\ncba_damaged_records 2\n"));
    assert!(
        server.get("/").contains("cba-server revoke gate") && server.log().contains("the record of gate")
    );
    assert_eq!(fleet.json("devices --state damaged")[0]["name"], "gate");
    assert_eq!(fleet.run("devices").lines().count(), 4);
    fleet.tells(2, "invite gate --replace", "cba-server revoke gate");

    fleet.run("delete gone");
    fleet.tells(0, "revoke gate", "was damaged");
    assert_eq!(fleet.json("devices --state damaged"), json!([]));
    assert!(Device::enrolled(&fleet, &server, "gate --replace").prove(&here()).is_ok());
}

#[test]
fn a_damaged_webhook_or_alert_stops_no_other() {
    let fleet = Fleet::new(None);
    let (_, sound) = (Receiver::add_to(&fleet, None), Receiver::add_to(&fleet, None));
    let listed = fleet.json("webhook list");
    let broken = listed.as_array().unwrap().iter().find(|one| one["url"] != sound.url).unwrap();
    let id = broken["id"].as_str().unwrap();
    damage(&fleet, &format!("UPDATE webhooks SET sealed = x'ff' WHERE id = '{id}'"));
    damage(&fleet, "INSERT INTO alerts SELECT id, 'door', 0, 'msg', x'ff', 0, 0 FROM webhooks");
    let server = fleet.serve();
    Device::enrolled(&fleet, &server, "door");
    eventually(|| (sound.messages().len() == 1).then_some(()));
    eventually(|| server.get("/metrics").contains("\ncba_damaged_records 1\n").then_some(()));
    assert!(fleet.run("webhook list").contains(&format!("the webhook {id} is damaged")));
    fleet.run(&format!("webhook add {} --new-secret", broken["url"].as_str().unwrap()));
    eventually(|| server.get("/metrics").contains("\ncba_damaged_records 0\n").then_some(()));
}

#[test]
fn an_alert_with_a_value_of_the_wrong_kind_is_named_and_dropped_and_holds_up_nothing() {
    for change in ["device = CAST(device AS BLOB)", "due = 'x'", "serial = 'x'"] {
        let fleet = Fleet::new(None);
        let receiver = Receiver::add_to(&fleet, None);
        Device::enrolled(&fleet, &fleet.serve(), "door");
        damage(&fleet, "DELETE FROM alerts");
        fleet.run("settle door");
        damage(&fleet, &format!("UPDATE alerts SET {change}; UPDATE webhooks SET id = CAST(id AS BLOB)"));
        fleet.run("settle door --end");
        fleet.run("revoke door");
        fleet.tells(1, "backup -o copy", "in `alerts`");
        let server = fleet.serve();
        eventually(|| {
            receiver.messages().last().filter(|last| last.body["data"]["state"] == "revoked").map(drop)
        });
        eventually(|| server.log().contains("a damaged alert is dropped").then_some(()));
        fleet.run(&format!("webhook remove {}", receiver.url));
        assert_eq!(fleet.json("webhook list"), json!([]));
    }
}

#[test]
fn a_backup_names_each_damaged_row_and_the_rest_is_still_shown() {
    let fleet = Fleet::new(None);
    let (server, _receiver) = (fleet.serve(), Receiver::add_to(&fleet, None));
    let mut device = Device::installed(&fleet, &server, "door");
    device.heartbeat(&here()).unwrap();
    device.prove(&elsewhere()).unwrap_err();
    fleet.invite("gate");
    fleet.run("backup -o sound");
    let columns = [
        ("devices", "record", "name = 'gate'"),
        ("templates", "template", "1"),
        ("calibrations", "calibration", "1"),
        ("history", "fingerprints", "1"),
        ("verdicts", "record", "1"),
        ("refusals", "grounds", "1"),
        ("scores", "record", "1"),
        ("audit", "detail", "event = 'init'"),
        ("webhooks", "sealed", "1"),
    ];
    for (table, column, rows) in columns {
        damage(&fleet, &format!("UPDATE {table} SET {column} = x'ff' WHERE {rows}"));
    }
    let told = fleet.tells(1, "backup -o copy", "1 of gate in `devices`");
    assert!(fleet.path("copy").exists() && columns.iter().all(|(table, ..)| told.contains(table)), "{told}");
    assert!(fleet.run("show door").contains("the template is damaged"));
    assert!(server.get("/devices/door").starts_with("HTTP/1.1 200"));
    assert_eq!(fleet.audit()[0]["damaged"], true);
}
