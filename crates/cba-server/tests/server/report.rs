//! `cba-server report`.

use serde_json::json;

use crate::{
    elsewhere, here,
    kit::{Device, Fleet},
};

on_both_stores!(an_allowed_device_is_judged_all_the_same);

fn an_allowed_device_is_judged_all_the_same(fleet: &Fleet) {
    let server = fleet.serve();
    let mut device = Device::installed(fleet, &server, "door");
    fleet.invite("new");
    fleet.run("allow door --for 30d --reason pilot");
    drop([here(), elsewhere(), here(), Vec::new()].map(|frames| device.heartbeat(&frames)));
    let report = fleet.json("report --since 30d");
    let door = &report[0];
    assert_eq!(
        [&door["matches"], &door["misses"], &door["causes"]["changed"], &report[1]["matches"]],
        [2, 2, 1, 0]
    );
    assert!(fleet.run("report").contains("changed 1, nothing_heard 1"));

    let csv = fleet.run("report --csv");
    let rows = Vec::from_iter(csv.lines().map(|line| Vec::from_iter(line.split(','))));
    assert!(rows.len() == 3 && rows.iter().all(|row| row.len() == rows[0].len()), "{csv}");
    assert_eq!(rows[1][rows[0].iter().position(|&field| field == "nothing_heard").unwrap()], "1");
    fleet.tells(2, "report --since 101d", "kept for 100d");
}

#[test]
fn the_minutes_locked_out_follow_from_the_lifetime() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let server = fleet.serve();
    let mut device = Device::installed(&fleet, &server, "door");
    for (hours, frames) in [(0, here()), (1, elsewhere()), (2, elsewhere()), (3, here())] {
        fleet.step_clock_to(3600 * hours);
        let _ = device.heartbeat(&frames);
    }
    // In tens, since the test takes time too.
    let tens = |options: &str| {
        let record = fleet.json(&format!("report {options}"))[0].take();
        json!(
            ["locked_out_minutes", "silent_minutes"].map(|field| (record[field].as_u64().unwrap() + 5) / 10)
        )
    };
    assert_eq!(tens("--since 1d"), json!([12, 0]));
    assert_eq!(tens("--lifetime 30m"), json!([15, 9]));
    assert_eq!(tens("--lifetime 4h"), json!([0, 0]));
    assert_eq!(tens("--since 90m"), json!([9, 0]));
}

#[test]
fn a_device_that_never_calls_is_locked_out_and_one_without_a_place_is_not() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let server = fleet.serve();
    let [_, mut moved] = ["mute", "moved"].map(|name| Device::enrolled(&fleet, &server, name));
    moved.heartbeat(&here()).unwrap();
    fleet.run("reset moved");
    fleet.step_clock_to(5 * 3600);
    moved.enrol(crate::kit::fresh(), &crate::kit::recording(0, 120)).unwrap();
    moved.heartbeat(&here()).unwrap();
    let minutes = [0, 1].map(|index| fleet.json("report")[index]["locked_out_minutes"].as_u64().unwrap());
    assert!(minutes[0] < 5 && minutes[1] >= 300, "{minutes:?}");
}
