//! `--compose` on simulated places with one transmitter each.

use std::fs;

use tempfile::TempDir;

use crate::{assert_refused, rates, simulate};

/// Three rooms whose transmitters share an address, each with a folder and a probe of its own lengths.
fn rooms() -> TempDir {
    let dir = TempDir::new().unwrap();
    let mut list = String::from("enrol,probe,same,calibration\n");
    for room in 0..3 {
        let take = |name: String, seed: u32, seconds: u32| {
            let flags = format!("--transmitters 1 --room {room} --seed {seed} --seconds {seconds}");
            simulate(dir.path(), &name, &flags);
        };
        fs::create_dir(dir.path().join(room.to_string())).unwrap();
        (0..=room).for_each(|seed| take(format!("{room}/{seed}"), seed, 40 + 10 * room));
        take(format!("probe-{room}"), 9, 10 + 3 * room);
        simulate(
            dir.path(),
            &format!("walk-{room}"),
            &format!("--transmitters 1 --room {room} --seed 7 --seconds 60 --walk"),
        );
        list.extend(
            (0..3).map(|other| format!("{room},probe-{other},{},walk-{room}\n", u8::from(other == room))),
        );
    }
    fs::write(dir.path().join("list.csv"), list).unwrap();
    dir
}

#[test]
fn each_link_of_a_composed_place_is_a_transmitter_of_its_own() {
    let dir = rooms();
    // The impostors are the probes in an order that leaves none in its place: with shared addresses,
    // they would be the genuine probe.
    for (count, expected) in [("3", [1, 1, 2, 0, 0]), ("2", [3, 3, 9, 0, 0])] {
        let rates = rates(dir.path(), &["list.csv", "--compose", count]);
        let counts =
            ["enrolments", "genuine", "impostor", "false_rejects", "false_accepts"].map(|key| &rates[key]);
        assert_eq!(counts.map(|count| count.as_u64().unwrap()), expected, "{rates:#}");
    }
}

#[test]
fn composing_needs_labels_and_enough_places() {
    let dir = rooms();
    assert_refused(dir.path(), &["list.csv", "--compose", "4"], "needs 4 enrolled places");
    fs::write(dir.path().join("list.csv"), "enrol,probe\n0,probe-0\n").unwrap();
    assert_refused(dir.path(), &["list.csv", "--compose", "3"], "needs a column `same`");
}
