//! Enrolments that settle on a folder of simulated captures.

use std::fs;

use tempfile::TempDir;

use crate::{assert_refused, eval, rates, run, simulate};

/// A list that tries `probe` on the folder `door`, which is still empty.
fn site() -> TempDir {
    let dir = TempDir::new().unwrap();
    fs::create_dir(dir.path().join("door")).unwrap();
    fs::write(dir.path().join("list.csv"), "enrol,probe,same\ndoor,probe,1\n").unwrap();
    simulate(dir.path(), "probe", "--seed 0 --seconds 10");
    dir
}

#[test]
fn a_template_learns_from_the_later_captures_of_its_folder() {
    let dir = site();
    for week in 0..=6 {
        simulate(dir.path(), &format!("door/{week}"), &format!("--seed 1 --seconds 40 --day {}", 7 * week));
    }
    simulate(dir.path(), "probe", "--seed 2 --seconds 15 --day 42");
    fs::write(dir.path().join("list.csv"), "enrol,probe\ndoor/0,probe\ndoor/,probe\n").unwrap();
    let scores = eval(dir.path(), &["list.csv"]);
    let accepted: Vec<_> = scores.lines().skip(1).flat_map(|row| row.split(',').nth(1)).collect();
    assert_eq!(accepted, ["0", "1"], "{scores}");
}

#[test]
fn a_name_is_found_however_its_accents_are_encoded() {
    let spellings = ["T\u{fc}r", "Tu\u{308}r"];
    for [on_disk, listed] in [spellings, [spellings[1], spellings[0]]] {
        let dir = site();
        simulate(dir.path(), "door/1", "--seed 1 --seconds 40");
        fs::rename(dir.path().join("door"), dir.path().join(on_disk)).unwrap();
        fs::write(dir.path().join("list.csv"), format!("enrol,probe,same\n.\\{listed}\\,probe,1\n")).unwrap();
        assert_eq!(rates(dir.path(), &["list.csv"])["false_rejects"], 0);
    }
}

#[test]
fn the_enrolment_is_the_first_capture_in_the_order_of_a_file_manager() {
    let dir = site();
    fs::create_dir(dir.path().join("door/0")).unwrap();
    for name in ["Take-10", ".hidden", "0/nested", "README"] {
        simulate(dir.path(), &format!("door/{name}"), "--seed 1 --seconds 40");
    }
    for (name, content) in [("Thumbs.db", "junk"), ("notes.txt", "the door"), ("empty", "")] {
        fs::write(dir.path().join("door").join(name), content).unwrap();
    }
    simulate(dir.path(), "door/header", "--format esp32 --seconds 1");
    let log = fs::read_to_string(dir.path().join("door/header")).unwrap();
    fs::write(dir.path().join("door/header"), log.lines().next().unwrap()).unwrap();
    assert_eq!(rates(dir.path(), &["list.csv"])["false_rejects"], 0);

    simulate(dir.path(), "door/take-2", "--seed 2 --seconds 1");
    let warnings = String::from_utf8(run(dir.path(), &["eval", "list.csv"]).stderr).unwrap();
    let expected = [
        "empty: left out",
        "header: left out: the log holds no measurement",
        "notes.txt: left out: no CSI",
        "take-2 cannot be enrolled",
    ];
    assert_eq!(warnings.lines().count(), expected.len(), "{warnings}");
    assert!(warnings.lines().zip(expected).all(|(line, words)| line.contains(words)), "{warnings}");
}

#[test]
fn a_folder_must_hold_captures_but_not_too_many_and_is_no_probe() {
    let dir = site();
    assert_refused(dir.path(), &["list.csv"], "door holds no capture");
    fs::write(dir.path().join("other.csv"), "enrol,probe\nprobe,door\n").unwrap();
    assert_refused(dir.path(), &["other.csv"], "line 2: `probe` is the folder \"door\"");
    (0..=10_000).for_each(|name| fs::write(dir.path().join(format!("door/{name}")), "").unwrap());
    assert_refused(dir.path(), &["list.csv"], "limit of 10000 files");
}

#[test]
fn damage_in_a_later_capture_is_an_error_that_names_it() {
    let dir = site();
    simulate(dir.path(), "door/1", "--seed 1 --seconds 40");
    let whole = fs::read(dir.path().join("probe")).unwrap();
    fs::write(dir.path().join("door/2"), [&whole[..24 + 3 * 332], &[0xee; 99]].concat()).unwrap();
    assert_refused(dir.path(), &["list.csv"], "door/2: byte 1020");
}

#[test]
#[cfg(unix)]
fn a_dead_link_is_an_error_that_names_both_of_its_ends() {
    let dir = site();
    simulate(dir.path(), "door/2", "--seed 1 --seconds 40");
    std::os::unix::fs::symlink("../gone.pcap", dir.path().join("door/1")).unwrap();
    assert_refused(dir.path(), &["list.csv"], "door/1 is a link to ../gone.pcap, which does not exist");
    simulate(dir.path(), "gone.pcap", "--seed 3 --seconds 40");
    assert_eq!(rates(dir.path(), &["list.csv"])["false_rejects"], 0);
}
