//! Lists of simulated captures, well and badly written.

use std::fs;

use tempfile::TempDir;

use crate::{assert_refused, eval, rates, simulate};

const LIST: &str = "enrol,probe,same\nhere.pcap,away.pcap,0\nhere.pcap,later.pcap,1\n";

fn captures(list: impl AsRef<[u8]>) -> TempDir {
    let dir = TempDir::new().unwrap();
    simulate(dir.path(), "here.pcap", "--seed 1 --seconds 40");
    simulate(dir.path(), "later.pcap", "--seed 2 --seconds 10");
    simulate(dir.path(), "away.pcap", "--seed 3 --seconds 30 --place 1");
    fs::write(dir.path().join("list.csv"), list).unwrap();
    dir
}

/// Each row's score, and the rest of it.
fn rows(scores: &str) -> Vec<(f32, &str)> {
    let rows = scores.strip_prefix("score,accepted,seconds\n").unwrap().lines();
    rows.map(|row| row.split_once(',').map(|(score, rest)| (score.parse().unwrap(), rest)).unwrap()).collect()
}

#[test]
fn writes_a_row_for_each_trial_and_the_rates() {
    let dir = captures(LIST);
    let report = eval(dir.path(), &["list.csv", "--scores", "out.csv", "--plot", "out.svg"]);
    assert!(report.contains("FAR   0.00%  (95% interval 0.00% to 79.35%)"), "{report}");
    let scores = fs::read_to_string(dir.path().join("out.csv")).unwrap();
    let [(away, refused), (later, "1,4")] = rows(&scores)[..] else { panic!("{scores}") };
    assert!(away < later && refused.starts_with("0,1"), "{scores}");
    assert!(fs::read_to_string(dir.path().join("out.svg")).unwrap().contains("another place"));
}

#[test]
fn a_trial_is_decided_without_labels_or_other_trials() {
    let dir = captures(LIST);
    eval(dir.path(), &["list.csv", "--scores", "out.csv"]);
    let together = fs::read_to_string(dir.path().join("out.csv")).unwrap();
    fs::create_dir(dir.path().join("lists")).unwrap();
    fs::write(dir.path().join("lists/alone.csv"), "enrol,probe\n../here.pcap,../later.pcap\n").unwrap();
    assert_eq!(rows(&eval(dir.path(), &["lists/alone.csv"])), rows(&together)[1..]);
}

#[test]
fn too_little_evidence_is_a_row_of_zero() {
    let dir = captures(
        "enrol,probe\nlater.pcap,here.pcap\nhere.pcap,silent.pcap\nsilent.pcap,here.pcap\nhere.pcap,other.csv\n",
    );
    fs::write(dir.path().join("silent.pcap"), &fs::read(dir.path().join("here.pcap")).unwrap()[..24])
        .unwrap();
    simulate(dir.path(), "other.csv", "--seed 4 --seconds 6 --format esp32");
    assert_eq!(
        rows(&eval(dir.path(), &["list.csv"])),
        [(0.0, "0,0"), (0.0, "0,0"), (0.0, "0,0"), (0.0, "0,6")]
    );
}

#[test]
fn refused_enrolments_are_reported_by_themselves() {
    let refused = "later.pcap,here.pcap,1\nlater.pcap,later.pcap,1\nlater.pcap,away.pcap,0\n";
    let dir = captures(format!("{LIST}{refused}"));
    let json = rates(dir.path(), &["list.csv"]);
    assert_eq!(json["refused_enrolments"], serde_json::json!({"count": 1, "genuine": 2, "impostor": 1}));
    assert_eq!((json["false_rejects"].as_u64(), json["eer"]["rate"].as_f64()), (Some(2), Some(0.0)));
    assert!(json["median_genuine_seconds"].as_f64().unwrap() > 0.0);

    let report = eval(dir.path(), &["list.csv", "--plot", "out.svg"]);
    assert!(report.contains("refused enrolments: 1 of 2, with 2 genuine and 1 impostor trials"), "{report}");
    assert!(fs::read_to_string(dir.path().join("out.svg")).unwrap().contains("refused enrolments: 1 of 2"));

    fs::write(dir.path().join("list.csv"), format!("enrol,probe,same\n{refused}")).unwrap();
    let report = eval(dir.path(), &["list.csv", "--plot", "out.svg"]);
    assert!(report.contains("EER  needs trials whose enrolment succeeded"), "{report}");
}

#[test]
fn probe_seconds_cuts_the_proof() {
    let dir = captures("enrol,probe\nhere.pcap,away.pcap\nhere.pcap,later.pcap\n");
    for (seconds, expected) in [("1", ["0,1", "0,1"]), ("7", ["0,7", "1,4"])] {
        let scores = eval(dir.path(), &["list.csv", "--probe-seconds", seconds]);
        assert_eq!(rows(&scores).iter().map(|row| row.1).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn reads_a_list_as_spreadsheets_save_it() {
    let dir = captures(LIST);
    let expected = rates(dir.path(), &["list.csv"]);
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    let lists = [
        b"\xef\xbb\xbfMy trials;;\r\n\r\nSame; Enrol ;Probe\r\nFALSE;here.pcap;away.pcap\r\n;;\r\n1,0;here.pcap;.\\later.pcap".to_vec(),
        utf16(&format!("\u{feff}{}", LIST.replace(',', "\t"))),
        b"enrol, probe, same, note\n\"here.pcap\", \"away.pcap\", no, \xe9\nhere.pcap,later.pcap,1.0\n".to_vec(),
    ];
    for list in lists {
        fs::write(dir.path().join("list.csv"), list).unwrap();
        assert_eq!(rates(dir.path(), &["list.csv"]), expected);
    }
}

#[test]
fn a_bad_list_is_refused_with_its_line_and_the_remedy() {
    let dir = captures("");
    let cases: [(&str, &[&str], &str); 11] = [
        ("a,b\n1,2\n", &[], "no header with the columns enrol,probe"),
        ("enrol,probe\n", &[], "no rows"),
        ("enrol,probe,probe\na,b,c\n", &[], "two columns named"),
        ("enrol,probe\n\nhere.pcap,gone.pcap\n", &[], "line 3: there is no file \"gone.pcap\""),
        ("enrol,probe\nhere.pcap\n", &[], "line 2: `probe` is empty"),
        ("enrol,probe\nhere.pcap,later.pcap,1\n", &[], "line 2: it has more cells"),
        ("enrol,probe,same\nhere.pcap,later.pcap,2\n", &[], "write 1 or 0"),
        ("enrol,probe\nhere.pcap,list.csv\n", &[], "no CSI found"),
        (LIST, &["--scores", "./list.csv"], "would overwrite the list"),
        (
            "file,place,date\nhere.pcap,Hall,2024-01-01\nlater.pcap,hall.,2024-01-02\n",
            &["--ageing"],
            "spell them alike",
        ),
        ("file,place,date\nhere.pcap,a,01/02/2024\n", &["--ageing"], "write it as 2021-03-15"),
    ];
    for (list, flags, words) in cases {
        fs::write(dir.path().join("list.csv"), list).unwrap();
        assert_refused(dir.path(), &[flags, &["list.csv"]].concat(), words);
    }
}

#[test]
fn ageing_replays_by_date() {
    let dir = captures("");
    simulate(dir.path(), "walk.pcap", "--seed 7 --seconds 60 --walk");
    let mut list = String::from("file,place,date,calibration\naway.pcap,b,2024-12-01,\n");
    for month in (1..=9).rev() {
        simulate(
            dir.path(),
            &format!("{month}.pcap"),
            &format!("--seed {month} --seconds 15 --day {}", 7 * month),
        );
        list += &format!("{month}.pcap,a,2024-{month}-15,\n");
    }
    fs::write(dir.path().join("list.csv"), list + "here.pcap,a,2024-01-01,walk.pcap\n").unwrap();
    let report = rates(dir.path(), &["--ageing", "list.csv"]);
    let [without, with] = ["without_ageing", "with_ageing"].map(|name| &report[name]);
    assert!(with["false_rejects"].as_u64() < without["false_rejects"].as_u64(), "{report:#}");
    assert_eq!((with["impostor"].as_u64(), with["false_accepts"].as_u64()), (Some(10), Some(0)));
}
