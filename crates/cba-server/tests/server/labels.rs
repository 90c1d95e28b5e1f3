//! Labels and named sensors: changing many devices with one command.

use serde_json::{Value, json};

use crate::{
    kit::{Device, Fleet, Receiver, eventually},
    pairing,
};

on_both_stores!(
    a_label_changes_all_of_its_devices_or_none,
    one_command_replaces_a_sensor_for_all_of_its_devices
);

pub(crate) fn column(records: &Value, field: &str) -> Vec<Value> {
    records.as_array().unwrap().iter().map(|record| record[field].clone()).collect()
}

fn a_label_changes_all_of_its_devices_or_none(fleet: &Fleet) {
    for arguments in ["a --label shop=7 --label kind=till", "b --label shop=7 --channel 1", "c"] {
        fleet.invite(arguments);
    }
    fleet.tells(0, "configure c --label shop=8", "the labels of c are changed");
    assert_eq!(column(&fleet.json("devices --label shop=7"), "name"), ["a", "b"]);
    assert_eq!(column(&fleet.json("report --label shop=7 --label kind=till"), "name"), ["a"]);
    assert!(
        fleet
            .run("report --csv")
            .lines()
            .zip([",label_kind,label_shop", ",till,7", ",,7"])
            .all(|(row, end)| row.ends_with(end))
    );

    let before = (fleet.json("devices"), fleet.audit());
    for command in ["revoke", "delete", "settle", "allow --for 1h --reason refit", "configure --grace 1h"] {
        assert_eq!(fleet.run(&format!("{command} --label shop=7 --dry-run")), "a\nb\n");
    }
    fleet.tells(2, "configure --label shop=7 --bandwidth 80 --set-label wide=yes", "--bandwidth must be");
    fleet.tells(2, "revoke --label shop=9", "no device has these labels");
    fleet.tells(2, "revoke c --label shop=7", "no device has these labels");
    fleet.tells(2, "revoke", "<NAME>");
    assert_eq!((fleet.json("devices"), fleet.audit()), before);

    assert_eq!(fleet.run("configure --label shop=7 --set-label region=north --remove-label kind"), "a\nb\n");
    assert_eq!(fleet.json("show a")["labels"], json!({ "shop": "7", "region": "north" }));
    fleet.run("revoke a --reason stolen");
    assert_eq!(fleet.audited("revoke")[0]["reason"], "stolen");
    let (changed, told) = fleet.expect(0, "allow --label shop=7 --for 1h --reason refit");
    assert!(changed == "b\n" && told.contains("left out: a is revoked"), "{told}");
}

#[test]
fn labels_are_in_the_page_the_webhooks_and_the_chosen_metrics() {
    let fleet = Fleet::new(None);
    let (receiver, server) = (Receiver::add_to(&fleet, None), fleet.set("metric_labels = ['shop']").serve());
    Device::enrolled(&fleet, &server, "door --label shop=7 --label kind=till");
    fleet.invite("other");
    let page = server.get("/?label=shop%3D7");
    assert!(
        page.contains(r#"href="?label=kind%3Dtill">kind=till"#) && !page.contains("devices/other"),
        "{page}"
    );
    assert!(server.get("/devices/door").contains(">shop=7</a>"));
    assert_eq!(
        eventually(|| receiver.messages().pop()).body["data"]["labels"],
        json!({ "shop": "7", "kind": "till" })
    );
    for shop in [7, 8] {
        fleet.run(&format!("configure door --label shop={shop}"));
        let series = format!(r#"cba_devices_by_label{{key="shop",value="{shop}",presence="in_place"}} 1"#);
        eventually(|| {
            server
                .get("/metrics")
                .lines()
                .filter(|line| line.starts_with("cba_devices_by"))
                .eq([&series])
                .then_some(())
        });
    }
}

fn one_command_replaces_a_sensor_for_all_of_its_devices(fleet: &Fleet) {
    let ([_, new, other], server) = (["old", "new", "other"].map(|file| pairing(fleet, file)), fleet.serve());
    let mut early = Device::registered(fleet, &server, "early --sensor old");
    fleet.run("sensor add shop-7 old");
    fleet.tells(0, "sensor add shop-7 old", "nothing changed");
    fleet.tells(2, "sensor add shop-7 new", "sensor replace");
    fleet.tells(2, "sensor add shop-8 old", "would be one sensor");
    fleet.tells(2, "sensor replace shop-8 new", "no sensor is called");
    let mut apart = Device::registered(fleet, &server, "apart --sensor other");
    let (invite, mut late) =
        (fleet.invite("late --sensor-name shop-7"), Device::new(&early.keys, server.address));
    assert_eq!(fleet.json("sensor list")[0]["devices"], json!(["early", "late"]));

    for options in [" --dry-run", ""] {
        assert_eq!(fleet.run(&format!("sensor replace shop-7 new{options}")), "early\nlate\n");
    }
    late.register(&invite).unwrap();
    let keys = [&mut early, &mut late, &mut apart].map(|device| {
        device.sync().unwrap();
        device.config.as_ref().unwrap().pairing.as_ref().unwrap().sensor.key
    });
    assert_eq!(keys, [new.sensor.key, new.sensor.key, other.sensor.key]);
    assert_eq!(fleet.json("show early")["sensor_name"], "shop-7");
    fleet.run("sensor remove shop-7");
    assert_eq!(fleet.json("show early")["sensor_name"], Value::Null);
}

#[test]
fn a_label_gives_no_silent_device_leave_to_enrol_anywhere() {
    let fleet = Fleet::new(None);
    let server = fleet.set("silent_after = '1s'").serve();
    Device::enrolled(&fleet, &server, "door --label shop=7");
    eventually(|| (fleet.json("show door")["presence"] == "silent").then_some(()));
    fleet.tells(2, "reset --label shop=7", "left out: door is silent");
}
