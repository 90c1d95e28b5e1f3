//! The page that shows why a proof or a heartbeat was refused.

use cba_chart::INK;
use cba_policy::{Decision, FREE_ATTEMPTS, RefusalDetails, date};
use cba_proto::DeviceName;
use csi_match::{Explanation, Profile, RoundScore, Verdict};
use maud::{Markup, html};

use super::{
    chart::{BLUE, Chart, GREEN, Line, ORANGE, Stroke},
    parts::{fact, finding, message, page},
};

/// Only one that is served has other pages to link to.
pub(crate) fn explain(
    device: &DeviceName,
    decision: &Decision,
    details: &RefusalDetails,
    is_served: bool,
) -> String {
    let (Verdict { outcome, score, threshold, seconds, .. }, title) =
        (details.verdict, format!("Why {device} was refused"));
    let content = html! {
        header {
            h1 { (title) }
            @if is_served { p { a href="../" { "Fleet" } " · " a href={ "../devices/" (device) } { (device) } } }
        }
        p.reason { (message(finding(decision))) " " (message(&format!("`cba-server show {device}` says what to do now."))) }
        dl {
            (fact("Decided", date(decision.time)))
            (fact("Recording", details.recording()))
            (fact("Matcher's verdict", outcome.to_string()))
            (fact("Score", format!("{score:.2}")))
            (fact("Threshold", format!("{threshold:.2}")))
            (fact("Recorded", format!("{seconds:.1} s")))
        }
        @if details.earlier_guesses >= FREE_ATTEMPTS {
            p {
                "The threshold was raised by the attempts since a live one was last accepted: " (details.earlier_guesses)
                ". If you have checked that the device is at its place, run " code { "cba-server unlock " (device) } "."
            }
        }
        h2 { "Score over time" }
        (scores(&details.explanation.rounds, details.verdict))
        h2 { "Channel of each transmitter" }
        (channels(&details.explanation))
    };
    page(&title, &content, is_served)
}

fn scores(rounds: &[RoundScore], verdict: Verdict) -> Markup {
    if rounds.is_empty() && verdict.seconds == 0.0 {
        return html! { p { "The proof ended before anything was scored." } };
    }
    let over_time = |value: fn(&RoundScore) -> f32| -> Vec<[f32; 2]> {
        rounds.iter().map(|round| [round.seconds, value(round)]).collect()
    };
    // From the start, so that a proof of one round has lines too.
    let bound = |value: fn(&RoundScore) -> f32| {
        rounds.first().map(|first| [0.0, value(first)]).into_iter().chain(over_time(value)).collect()
    };
    let mut scores = over_time(|round| round.score);
    // A recording that runs out is judged after its last whole round.
    scores.push([verdict.seconds, verdict.score]);
    scores.dedup();
    let threshold = vec![[0.0, verdict.threshold], [verdict.seconds, verdict.threshold]];
    let lines = vec![
        Line { name: "Score", colour: BLUE, stroke: Stroke::Ending, points: scores },
        Line { name: "Threshold at the end", colour: INK, stroke: Stroke::Dashed, points: threshold },
        Line {
            name: "Accept early above",
            colour: GREEN,
            stroke: Stroke::Dotted,
            points: bound(|round| round.accept_above),
        },
        Line {
            name: "Refuse early below",
            colour: ORANGE,
            stroke: Stroke::Dotted,
            points: bound(|round| round.refuse_below),
        },
    ];
    let chart = Chart { x_name: "Seconds of recording", past: None, y_name: "Score", lines };
    html! { p { "A higher score speaks for the enrolled place." } figure { (chart) } }
}

fn channels(explanation: &Explanation) -> Markup {
    html! {
        @if explanation.transmitters.is_empty() {
            p { "No channel was compared." }
        } @else {
            p {
                "If all transmitters have changed, the device or its antenna has probably moved. If one has, that "
                "transmitter has probably moved. The lines are means and the score judges single frames, so similar "
                "lines can still score low."
            }
            div.channels { @for profile in &explanation.transmitters { (channel(profile)) } }
        }
    }
}

fn channel(profile: &Profile) -> Markup {
    let Profile { transmitter, frames, score, .. } = profile;
    let part = match profile.measured[..] {
        [] => "not heard; check that it is still sending".to_owned(),
        _ => format!("{frames} frames give {score:.2} of the score"),
    };
    let across_band = |levels: &[f32]| {
        profile
            .subcarriers
            .iter()
            .zip(levels)
            .map(|(&subcarrier, &level)| [subcarrier.into(), level])
            .collect()
    };
    let lines = vec![
        Line {
            name: "Enrolled",
            colour: BLUE,
            stroke: Stroke::Dashed,
            points: across_band(&profile.enrolled),
        },
        Line {
            name: "Measured",
            colour: ORANGE,
            stroke: Stroke::Solid,
            points: across_band(&profile.measured),
        },
    ];
    let chart = Chart { x_name: "Subcarrier", past: None, y_name: "Amplitude (dB)", lines };
    html! { figure { figcaption { code { (transmitter) } " " (part) } (chart) } }
}
