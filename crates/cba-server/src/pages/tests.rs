use cba_policy::{Decision, Outcome, RefusalDetails};
use cba_proto::Assurance;
use csi_match::Explanation;
use serde_json::json;

fn explanation(level: f32) -> Explanation {
    let heard = json!({
        "transmitter": [2, 0, 0, 0, 0, 1], "subcarriers": [-2, 1, 2], "frames": 9, "score": -1.5,
        "enrolled": [-level, 0.0, level], "measured": [level, 0.0, -level],
    });
    let silent = json!({
        "transmitter": [2, 0, 0, 0, 0, 2], "subcarriers": [-2, 1, 2], "frames": 0, "score": 0.0,
        "enrolled": [0.0, 0.0, 0.0], "measured": [],
    });
    let round = json!({ "seconds": 2.0, "score": -level, "accept_above": level, "refuse_below": 0.0 });
    serde_json::from_value(json!({ "transmitters": [heard, silent], "rounds": [round] })).unwrap()
}

fn page(seconds: f32, explanation: &Explanation) -> String {
    let (outcome, score, threshold) = (Outcome::Mismatch, -1.5, 2.25);
    let verdict =
        json!({ "outcome": "Mismatch", "score": score, "threshold": threshold, "seconds": seconds });
    let (verdict, explanation) = (serde_json::from_value(verdict).unwrap(), explanation.clone());
    let (nonce, assurance) = ([0; 16], Assurance::Tee);
    let decision =
        Decision { nonce, time: 0, outcome, assurance, deferred: false, score, threshold, seconds };
    let details = RefusalDetails { verdict, explanation, earlier_guesses: 0, is_heartbeat: false };
    super::explain(&"door-1".parse().unwrap(), &decision, &details, false)
}

#[test]
fn it_draws_the_score_and_each_transmitter() {
    let page = page(3.0, &explanation(3.0));
    assert_eq!(page.matches("<svg").count(), 3);
    assert!(page.contains("<dt>Threshold</dt><dd>2.25</dd>") && page.contains(">Threshold at the end</li>"));
    assert!(page.contains("02:00:00:00:00:01</code> 9 frames give -1.50 of the score"));
    assert!(page.contains("02:00:00:00:00:02</code> not heard"));
    // The measured line falls from left to right, and the picture's y grows downwards.
    let channel = page.split("<svg").nth(2).unwrap();
    let measured = channel.lines().find(|line| line.contains("#D55E00")).unwrap();
    let points = measured.split("points=\"").nth(1).unwrap().split([' ', ',']).flat_map(str::parse);
    let [left, high, _, middle, right, low] = points.collect::<Vec<u32>>()[..] else { panic!("{measured}") };
    assert!(left < 80 && right > 540 && high < 30 && low > 210, "{measured}");
    assert!(middle.abs_diff(high.midpoint(low)) <= 1, "{measured}");
}

#[test]
fn nothing_is_loaded() {
    let page = page(3.0, &explanation(3.0));
    assert!(["<script", "href", "src=", "url(", "@import"].iter().all(|outside| !page.contains(outside)));
}

#[test]
fn extreme_values_give_finite_charts() {
    for level in [0.0, f32::MIN_POSITIVE, f32::MAX] {
        let mut explanation = explanation(level);
        explanation.transmitters[0].measured[1] = f32::NAN;
        explanation.rounds[0].refuse_below = f32::NEG_INFINITY;
        let page = page(3.0, &explanation);
        assert!(!page.contains("NaN") && !page.contains("inf") && page.len() < 100_000, "{level}");
    }
}

#[test]
fn a_refusal_without_scores_says_so() {
    let page = page(0.0, &Explanation::default());
    assert!(page.contains("before anything was scored") && !page.contains("<svg"));
}
