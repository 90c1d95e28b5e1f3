//! Lists with a `calibration` column, on simulated captures.

use std::fs;

use tempfile::TempDir;

use crate::{assert_refused, eval, rates, run, simulate};

/// A place, a walk as one capture and as a folder, and a sensor that nobody carried.
fn site(list: &str) -> TempDir {
    let dir = TempDir::new().unwrap();
    simulate(dir.path(), "here", "--seed 1 --seconds 40");
    simulate(dir.path(), "later", "--seed 2 --seconds 15");
    simulate(dir.path(), "away", "--seed 3 --seconds 15 --place 1");
    simulate(dir.path(), "walk", "--seed 4 --seconds 90 --walk");
    simulate(dir.path(), "still", "--seed 5 --seconds 90 --people 0");
    fs::create_dir(dir.path().join("spots")).unwrap();
    for place in 2..14 {
        simulate(dir.path(), &format!("spots/{place}"), &format!("--seed 6 --seconds 5 --place {place}"));
    }
    fs::write(dir.path().join("list.csv"), list).unwrap();
    dir
}

#[test]
fn each_calibration_of_a_capture_is_an_enrolment_of_its_own() {
    let rows =
        ["walk", "spots", "still", ""].map(|walk| format!("here,later,1,{walk}\nhere,away,0,{walk}\n"));
    let dir = site(&format!("enrol,probe,same,Calibration\n{}", rows.concat()));
    let output = run(dir.path(), &["eval", "list.csv", "--json", "--scores", "out.csv"]);
    let json: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((&json["enrolments"], &json["refused_enrolments"]["count"]), (&4.into(), &1.into()));

    let scores = fs::read_to_string(dir.path().join("out.csv")).unwrap();
    let accepted = String::from_iter(scores.lines().skip(1).flat_map(|row| row.split(',').nth(1)));
    assert_eq!(accepted, "10100010", "{scores}");
    let warnings = String::from_utf8(output.stderr).unwrap();
    assert!(warnings.contains("./still) cannot be enrolled: the calibration is refused"), "{warnings}");
}

#[test]
fn a_bad_calibration_or_a_misspelt_column_is_refused() {
    let dir = site("");
    fs::create_dir(dir.path().join("empty")).unwrap();
    let refuses = |list: &str, flags: &[&str], words: &str| {
        fs::write(dir.path().join("list.csv"), list).unwrap();
        assert_refused(dir.path(), &[flags, &["list.csv"]].concat(), words);
    };
    for column in ["calibraiton", "Kalibration", "callibrations", "calibration file", "calib", "cal"] {
        refuses(&format!("enrol,probe,{column}\nhere,later,walk\n"), &[], "name it `calibration`");
    }
    refuses("file,place,date,calibrated\nhere,a,2024-01-01,walk\n", &["--ageing"], "name it `calibration`");
    for (cell, words) in [
        ("gone", "line 2: there is no file or folder \"gone\""),
        ("empty", "empty holds no capture"),
        ("list.csv", "no CSI found"),
    ] {
        refuses(&format!("enrol,probe,calibration\nhere,later,{cell}\n"), &[], words);
    }
    fs::write(dir.path().join("list.csv"), "enrol,probe,same,location,duration\nhere,later,1,a,b\n").unwrap();
    assert_eq!(rates(dir.path(), &["list.csv"])["false_rejects"], 0);
}

#[test]
fn ageing_enrols_each_recording_with_its_own_calibration() {
    let dir = site(
        "file,place,date,calibration\nhere,a,2024-01-01,still\nhere,a,2024-01-02,walk\nlater,a,2024-01-03,\n",
    );
    let without = &rates(dir.path(), &["--ageing", "list.csv"])["without_ageing"];
    assert_eq!((&without["genuine"], &without["false_rejects"]), (&3.into(), &2.into()), "{without:#}");
}

#[test]
fn composed_parts_bring_their_own_calibrations() {
    let dir = TempDir::new().unwrap();
    for room in 0..2 {
        let takes = [("here", "--seconds 40"), ("later", "--seconds 15"), ("walk", "--seconds 90 --walk")];
        for (seed, (name, flags)) in
            takes.into_iter().chain([("still", "--seconds 90 --people 0")]).enumerate()
        {
            let flags = format!("--transmitters 1 --room {room} --seed {seed} {flags}");
            simulate(dir.path(), &format!("{name}-{room}"), &flags);
        }
    }
    // Two still takes under one address would pass for a walk.
    for (walks, refused) in [(["walk-0", "walk-1"], 0), (["", "walk-1"], 0), (["still-0", "still-1"], 1)] {
        let row = |room: usize, other| {
            format!("here-{room},later-{other},{},{}\n", u8::from(room == other), walks[room])
        };
        let list =
            ["enrol,probe,same,calibration\n".into(), row(0, 0), row(0, 1), row(1, 0), row(1, 1)].concat();
        fs::write(dir.path().join("list.csv"), list).unwrap();
        let json = rates(dir.path(), &["list.csv", "--compose", "2"]);
        let counts = [&json["refused_enrolments"]["count"], &json["false_rejects"], &json["false_accepts"]];
        assert_eq!(counts, [refused, refused, 0], "{walks:?}: {json:#}");
    }
}

#[test]
fn the_enrolment_that_accepts_the_largest_share_of_impostors_is_named() {
    // The labels are false, to make false accepts.
    let dir = site("enrol,probe,same,calibration\nhere,later,0,walk\nhere,away,0,walk\nhere,away,0,\n");
    let name = "./here (calibrated on ./walk)";
    let expected = serde_json::json!({"name": name, "false_accepts": 1, "impostor": 2, "share": 0.5});
    assert_eq!(rates(dir.path(), &["list.csv"])["worst_enrolment"], expected);
    let report = eval(dir.path(), &["list.csv"]);
    assert!(report.contains(&format!("accepts 1 of its 2 impostor trials (50.00%): {name}\n")), "{report}");
}
