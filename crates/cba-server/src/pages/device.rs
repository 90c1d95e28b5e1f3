//! The page of one device.

use cba_chart::INK;
use cba_policy::{Decision, Outcome, Place, Score, date};
use maud::{Markup, html};
use plotters::style::RGBColor;

use super::{
    chart::{BLUE, Chart, Line, ORANGE, Stroke},
    parts::{ago, as_of, badge, fact, finding, labels, message, page, query, words},
};
use crate::{
    advice::{needed_steps, situation, warnings},
    overview::{Details, standing},
};

const GREY: RGBColor = RGBColor(0x99, 0x99, 0x99);
const CHARTED_SECONDS: u64 = 7 * 24 * 3600;
/// Of each kind. More could not be told apart.
const MAX_POINTS: usize = 1000;

/// `heartbeats` are oldest first. `steps` are the advised commands that get a button.
pub(crate) fn device(details: &Details, heartbeats: &[Score], steps: &[String], now: u64) -> String {
    let (device, warnings) = (&details.device, warnings(&details.device, now));
    let (name, certificate) = (device.name, device.place_certificate.map(|issued| issued.expires));
    let place = device.place.as_ref();
    let content = html! {
        header {
            h1 { (name) " " (badge(standing(device))) @if let Some(cause) = device.cause() { " " (badge(cause.name())) } }
            p { (as_of(now)) " · " a href="../" { "Fleet" } " · " a href={ "../api/devices/" (name) } { "JSON" } }
        }
        div class={ "advice " (standing(device)) } { @for sentence in situation(device, now) { p { (message(&sentence)) } } }
        dl {
            (fact("Last contact", ago(place.map(|place| place.sightings.last_contact), now)))
            (fact("Last match", ago(place.map(|place| place.sightings.last_match), now)))
            (fact("Calibrated", ago(device.calibration().map(|calibrated| calibrated.time), now)))
            (fact("Enrolled", ago(place.map(|place| place.time), now)))
            (fact("Assurance", html! { (device.terms.assurance) }))
            (fact("Unaccepted attempts", device.attempts.unaccepted))
            @if !device.labels.is_empty() { (fact("Labels", labels(device, "../"))) }
            @if let Some(sensor) = &details.sensor_name { (fact("Sensor", sensor)) }
            @if let Some(release) = device.release { (fact("Version", release.to_string())) }
            @if let Some(end) = device.may_enrol_until() { (fact("Permission to enrol ends", ago(Some(end), now))) }
            @if let Some(end) = certificate {
                (fact(if end > now { "Place certificate ends" } else { "Place certificate ended" }, ago(certificate, now)))
            }
            @if let Some(allowance) = &device.allowance { (fact("Allowed because", &allowance.reason)) }
            @if let Some(settling) = device.settles() { (fact("Settles", settling)) }
            @if !warnings.is_empty() { (fact("Warnings", warnings.join(", "))) }
        }
        @for step in needed_steps(device, now) { p.reason { (message(&step)) } }
        @if !steps.is_empty() {
            nav.steps aria-label="Steps" { @for command in steps {
                a href={ "../steps/" (name) "?" (query([("command", command.as_str())])) } { (command) "…" }
            } }
        }
        h2 { "Scores over time" }
        (scores(heartbeats, &details.decisions, device.terms.strictness.threshold(), now))
        h2 { "Last recording that was refused" }
        (refusals(details, now))
        h2 { "Transmitters" }
        @match place.zip(details.assessment.as_ref()) {
            Some((place, assessment)) => {
                (transmitters(place, now))
                details {
                    summary { "How they were rated at the enrolment" }
                    @for line in assessment.lines() { p.line { (message(&line.replace("NAME", name.as_str()))) } }
                }
            },
            None => p { "The device is not enrolled." },
        }
        @if !details.decisions.is_empty() { h2 { "Latest proofs" } (proofs(details.recent_decisions())) }
    };
    page(&format!("{name} · CBA fleet"), &content, true)
}

fn transmitters(place: &Place, now: u64) -> Markup {
    html! {
        div.wide { table {
            thead { tr { @for heading in ["Transmitter", "Channel", "Last heard", "Part of the latest score"] { th { (heading) } } } }
            tbody { @for &(address, channel) in &place.layout {
                @let link = place.diagnosis.links.iter().find(|link| link.transmitter == address);
                tr {
                    td { code { (address) } }
                    td { (channel) }
                    td { @match link.and_then(|link| link.last_heard) { Some(time) => (ago(Some(time), now)), None => "in no heartbeat yet" } }
                    td { @if let Some(link) = link { (format!("{:.1}", link.score)) } }
                }
            } }
        } }
        p { "It knows " (place.diagnosis.surroundings.count()) " steady access points around it." }
    }
}

fn scores(heartbeats: &[Score], decisions: &[Decision], usual: f32, now: u64) -> Markup {
    let mut all: Vec<_> = heartbeats.iter().copied().chain(decisions.iter().map(Score::from)).collect();
    all.retain(|score| now.abs_diff(score.time) <= CHARTED_SECONDS);
    all.sort_by_key(|score| score.time);
    let Some(first) = all.first() else {
        return html! { p { "There has been no heartbeat or proof for a week." } };
    };
    let span = now.saturating_sub(first.time);
    let (x_name, unit) = match span {
        ..21_600 => ("Minutes ago", 60.0),
        21_600..518_400 => ("Hours ago", 3600.0),
        _ => ("Days ago", 86_400.0),
    };
    // With fewer units, the axis would count in fractions.
    let past = (span as f32 / unit).ceil().max(6.0);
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
        dots("Too little heard", GREY, |outcome| outcome == Outcome::TooLittleEvidence),
        dots("Accepted", BLUE, |outcome| outcome == Outcome::Accepted),
        Line {
            name: "Usual threshold",
            colour: INK,
            stroke: Stroke::Dashed,
            points: vec![[-past, usual], [0.0, usual]],
        },
        Line {
            name: "A refusal's higher threshold",
            colour: INK,
            stroke: Stroke::Dots,
            points: points(&|one| {
                (one.outcome == Outcome::Mismatch && one.threshold > usual).then_some(one.threshold)
            }),
        },
    ];
    html! {
        p { "Each dot is a heartbeat or a proof of the last week. A higher score speaks for the enrolled place." }
        figure { (Chart { x_name, past: Some(past), y_name: "Score", lines }) }
    }
}

fn refusals(details: &Details, now: u64) -> Markup {
    let refused = |what: &str, decision: &Decision| {
        html! {
            p { "A " (what) ", " (ago(Some(decision.time), now)) ", with a score of "
                (format!("{:.1} against a threshold of {:.1}.", decision.score, decision.threshold)) }
            p { (message(finding(decision))) }
        }
    };
    let (place, refused_at) =
        (details.device.place.as_ref(), details.refusal.as_ref().map(|(decision, _)| decision.time));
    let is_unmeasured = details.device.cause().is_some_and(|cause| !cause.has_verdict());
    html! {
        @if is_unmeasured {
            p { "Its latest heartbeat ended before any verdict, so nothing here says why it misses." }
        } @else if place.zip(refused_at).is_some_and(|(place, time)| time <= place.sightings.last_match && place.diagnosis.cause.is_none()) {
            p { "It has matched since." }
        }
        @if let Some((decision, why)) = &details.refusal {
            (refused(why.recording(), decision))
            p { a href={ "../refusals/" (details.device.name) } { "See what each transmitter gave" } }
            @if let Some(proof) = details.last_refused_proof().filter(|_| why.is_heartbeat) { (refused("proof", proof)) }
        } @else {
            p { "No recording has been judged and refused." }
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
