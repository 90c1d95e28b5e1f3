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

/// No more than 0.3% of other places pass, and no one enrolment accepts over a tenth of its own.
#[track_caller]
fn assert_safe(rates: &Value) {
    assert_within(rates, &[("far", 0.3)]);
    assert!(rates["worst_enrolment"]["share"].as_f64().unwrap_or(0.0) <= 0.1, "{rates:#}");
}

/// None of these has a calibration, so most of their enrolments are refused.
#[test]
fn corpus_flat_links_let_no_impostor_in() {
    let lists = [
        ("occupied", "trials.csv"),
        ("occupied", "trials-settled.csv"),
        ("polyu", "trials-same-day.csv"),
        ("polyu", "trials-week.csv"),
        ("polyu", "trials-month.csv"),
    ];
    lists.into_iter().filter_map(|(set, list)| evaluate(set, &[list])).for_each(|rates| assert_safe(&rates));
}

#[test]
fn corpus_occupied_after_settling_with_three_transmitters() {
    let Some(rates) = evaluate("occupied", &["trials-settled.csv", "--compose", "3"]) else { return };
    assert!(rates["impostor"].as_u64().unwrap() >= 30_000, "{rates:#}");
    assert_within(&rates, &[("far", 0.01), ("frr", 80.0)]);
    assert_safe(&rates);
}

#[test]
fn corpus_csu_at_the_defaults() {
    let Some(rates) = evaluate("csu", &["trials.csv"]) else { return };
    assert_eq!((rates["genuine"].as_u64(), rates["impostor"].as_u64()), (Some(96), Some(2632)));
    assert_within(&rates, &[("far", 0.1), ("frr", 3.0), ("eer", 0.5)]);
    assert_safe(&rates);
    assert!(rates["median_genuine_seconds"].as_f64().unwrap() <= 5.0);
}

#[test]
fn corpus_csu_in_ten_seconds() {
    let Some(rates) = evaluate("csu", &["trials.csv", "--probe-seconds", "10"]) else { return };
    assert_within(&rates, &[("far", 0.1), ("frr", 25.0)]);
}

#[test]
fn corpus_lenient_accepts_its_own_place_and_no_other() {
    let Some(rates) = evaluate("lenient", &["trials.csv"]) else { return };
    assert_within(&rates, &[("far", 0.0), ("frr", 0.0)]);
}

#[test]
fn corpus_polyu_ageing_lets_no_impostor_in() {
    let Some(rates) = evaluate("polyu", &["--ageing", "recordings.csv"]) else { return };
    assert_within(&rates["with_ageing"], &[("far", 0.2)]);
    assert!(
        rates["with_ageing"]["false_rejects"].as_u64() <= rates["without_ageing"]["false_rejects"].as_u64()
    );
}
