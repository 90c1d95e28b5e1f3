//! Holds the accuracy that docs/accuracy.md reports for real captures.

use serde_json::Value;

fn evaluate(set: &str, args: &[&str]) -> Option<Value> {
    Some(crate::rates(&cba_testkit::corpus(set)?, args))
}

/// The limits are in per cent.
#[track_caller]
fn assert_within(rates: &Value, limits: &[(&str, f64)]) {
    for (name, limit) in limits {
        assert!(
            100.0 * rates[name]["rate"].as_f64().unwrap() <= *limit,
            "{name} is over {limit}%: {rates:#}"
        );
    }
}

#[test]
fn corpus_occupied_from_one_recording() {
    let Some(rates) = evaluate("occupied", &["trials.csv"]) else { return };
    assert_within(&rates, &[("far", 0.1), ("frr", 19.0)]);
}

#[test]
fn corpus_occupied_after_settling() {
    let Some(rates) = evaluate("occupied", &["trials-settled.csv"]) else { return };
    assert_within(&rates, &[("far", 0.3), ("frr", 5.0)]);
}

#[test]
fn corpus_occupied_after_settling_with_three_transmitters() {
    let Some(rates) = evaluate("occupied", &["trials-settled.csv", "--compose", "3"]) else { return };
    assert!(rates["impostor"].as_u64().unwrap() >= 30_000, "{rates:#}");
    assert_within(&rates, &[("far", 0.01), ("frr", 2.0)]);
}

#[test]
fn corpus_csu_at_the_defaults() {
    let Some(rates) = evaluate("csu", &["trials.csv"]) else { return };
    assert_eq!((rates["genuine"].as_u64(), rates["impostor"].as_u64()), (Some(96), Some(2632)));
    assert_within(&rates, &[("far", 0.1), ("frr", 1.0), ("eer", 0.5)]);
    assert!(rates["median_genuine_seconds"].as_f64().unwrap() <= 5.0);
}

#[test]
fn corpus_csu_in_ten_seconds() {
    let Some(rates) = evaluate("csu", &["trials.csv", "--probe-seconds", "10"]) else { return };
    assert_within(&rates, &[("far", 0.1), ("frr", 8.5), ("eer", 2.0)]);
}

#[test]
fn corpus_polyu_on_the_same_day() {
    let Some(rates) = evaluate("polyu", &["trials-same-day.csv"]) else { return };
    assert_within(&rates, &[("far", 0.2), ("frr", 7.0), ("eer", 2.3)]);
}

#[test]
fn corpus_polyu_within_a_week() {
    let Some(rates) = evaluate("polyu", &["trials-week.csv"]) else { return };
    assert_within(&rates, &[("far", 0.2), ("frr", 90.0), ("eer", 38.0)]);
}

#[test]
fn corpus_polyu_after_a_month() {
    let Some(rates) = evaluate("polyu", &["trials-month.csv"]) else { return };
    assert_within(&rates, &[("far", 0.2), ("frr", 97.0), ("eer", 41.0)]);
}

#[test]
fn corpus_polyu_ageing_lets_no_impostor_in() {
    let Some(rates) = evaluate("polyu", &["--ageing", "recordings.csv"]) else { return };
    assert_within(&rates["with_ageing"], &[("far", 0.2)]);
    assert!(
        rates["with_ageing"]["false_rejects"].as_u64() <= rates["without_ageing"]["false_rejects"].as_u64()
    );
}
