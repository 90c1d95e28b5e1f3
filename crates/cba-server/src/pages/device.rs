//! The page of one device.

use cba_chart::INK;
use cba_policy::{Decision, Outcome, Score, date};
use maud::{Markup, html};

use super::{
    chart::{BLUE, Chart, GREEN, Line, ORANGE, Stroke},
    parts::{ago, badge, fact, message, page, words},
};
use crate::overview::{Details, needed_steps, standing, warnings};

const CHARTED_SECONDS: u64 = 7 * 24 * 3600;
/// Of each kind. More could not be told apart.
const MAX_POINTS: usize = 1000;

/// `heartbeats` are oldest first.
pub(crate) fn device(details: &Details, heartbeats: &[Score], now: u64) -> String {
    let (device, warnings) = (&details.device, warnings(&details.device, now));
    let (name, certificate) = (device.name, device.place_certificate.map(|issued| issued.expires));
    let place = device.place.as_ref();
    let content = html! {
        header {
            h1 { (name) " " (badge(standing(device))) }
            p { a href="../" { "Fleet" } " · " a href={ "../api/devices/" (name) } { "JSON" } }
        }
        dl {
            (fact("Last contact", ago(place.map(|place| place.sightings.last_contact), now)))
            (fact("Last match", ago(place.map(|place| place.sightings.last_match), now)))
            (fact("Calibrated", ago(device.calibration().map(|calibrated| calibrated.time), now)))
            (fact("Enrolled", ago(place.map(|place| place.time), now)))
            (fact("Assurance", html! { (device.terms.assurance) }))
            (fact("Unaccepted attempts", device.attempts.unaccepted))
            @if let Some(release) = device.release { (fact("Version", release.to_string())) }
            @if let Some(end) = device.may_enrol_until() { (fact("Permission to enrol ends", ago(Some(end), now))) }
            @if let Some(end) = certificate {
                (fact(if end > now { "Place certificate ends" } else { "Place certificate ended" }, ago(certificate, now)))
            }
            @if let Some(settling) = device.settles() { (fact("Settles", settling)) }
            @if !warnings.is_empty() { (fact("Warnings", warnings.join(", "))) }
        }
        @for step in needed_steps(device) { p.reason { (message(&step)) } }
        h2 { "Scores over time" }
        (scores(heartbeats, &details.decisions, now))
        h2 { "Last refusal" }
        (refusals(details, now))
        h2 { "Transmitters" }
        @match &details.assessment {
            Some(text) => @for line in text.lines() { p.line { (message(&line.replace("NAME", name.as_str()))) } },
            None => p { "The device is not enrolled." },
        }
        @if !details.decisions.is_empty() { h2 { "Latest proofs" } (proofs(details.recent_decisions())) }
    };
    page(&format!("{name} · CBA fleet"), &content)
}

fn scores(heartbeats: &[Score], decisions: &[Decision], now: u64) -> Markup {
    let mut all: Vec<_> = heartbeats.iter().copied().chain(decisions.iter().map(Score::from)).collect();
    all.retain(|score| now.abs_diff(score.time) <= CHARTED_SECONDS);
    all.sort_by_key(|score| score.time);
    let Some(first) = all.first() else {
        return html! { p { "There has been no heartbeat or proof for a week." } };
    };
    let (x_name, unit) = match now.saturating_sub(first.time) {
        ..7200 => ("Minutes from now", 60.0),
        7200..172_800 => ("Hours from now", 3600.0),
        _ => ("Days from now", 86_400.0),
    };
    let points = |wanted: &dyn Fn(&Score) -> Option<f32>| {
        let at = |score: &Score| Some([-(now.saturating_sub(score.time) as f32) / unit, wanted(score)?]);
        let points: Vec<_> = all.iter().filter_map(at).collect();
        points.iter().rev().step_by(points.len().div_ceil(MAX_POINTS).max(1)).copied().collect()
    };
    let dots = |name, colour, is_wanted: fn(Outcome) -> bool| Line {
        name,
        colour,
        stroke: Stroke::Dots,
        points: points(&|one| is_wanted(one.outcome).then_some(one.score)),
    };
    let lines = vec![
        dots("Refused", ORANGE, |outcome| {
            ![Outcome::Accepted, Outcome::TooLittleEvidence].contains(&outcome)
        }),
        dots("Too little heard", GREEN, |outcome| outcome == Outcome::TooLittleEvidence),
        dots("Accepted", BLUE, |outcome| outcome == Outcome::Accepted),
        Line {
            name: "Threshold",
            colour: INK,
            stroke: Stroke::Dashed,
            points: points(&|one| Some(one.threshold)),
        },
    ];
    html! {
        p { "Each dot is a heartbeat or a proof of the last week. A higher score speaks for the enrolled place." }
        figure { (Chart { x_name, y_name: "Score", lines }) }
    }
}

fn refusals(details: &Details, now: u64) -> Markup {
    let refused = |what: &str, decision: &Decision| {
        html! {
            p { "A " (what) ", " (ago(Some(decision.time), now)) ", with a score of "
                (format!("{:.1} against a threshold of {:.1}:", decision.score, decision.threshold)) }
            p.reason { (message(&decision.outcome.reason())) }
        }
    };
    html! {
        @if let Some((decision, why)) = &details.refusal {
            (refused(why.recording(), decision))
            p { a href={ "../refusals/" (details.device.name) } { "See what each transmitter gave" } }
            @if let Some(proof) = details.last_refused_proof().filter(|_| why.is_heartbeat) { (refused("proof", proof)) }
        } @else {
            p { "No proof or heartbeat has been refused." }
        }
    }
}

fn proofs(decisions: &[Decision]) -> Markup {
    html! {
        div.wide { table {
            thead { tr { @for heading in ["Time", "Outcome", "Score", "Threshold", "Seconds"] { th { (heading) } } } }
            tbody { @for decision in decisions {
                tr {
                    td { (date(decision.time)) }
                    td { (words(decision.outcome.name())) @if decision.deferred { ", deferred" } }
                    @for number in [decision.score, decision.threshold, decision.seconds] { td { (format!("{number:.1}")) } }
                }
            } }
        } }
    }
}
