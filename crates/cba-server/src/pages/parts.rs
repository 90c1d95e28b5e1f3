//! What the pages have in common.

use cba_policy::{Decision, Device, Outcome, date};
use maud::{DOCTYPE, Markup, PreEscaped, Render, html};

const RELOAD_SECONDS: u32 = 60;
/// A recording that ends sooner cannot have had its second round.
const LEAST_SECONDS: f32 = csi_match::Session::LEAST_SECONDS as f32;

/// One that is served loads itself again, so that it shows the present or the browser's error.
pub(super) fn page(title: &str, content: &Markup, is_served: bool) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
            meta name="viewport" content="width=device-width, initial-scale=1";
            @if is_served { meta http-equiv="refresh" content=(RELOAD_SECONDS); }
            title { (title) }
            style { (PreEscaped(include_str!("page.css"))) }
            main { (content) }
        }
    };
    page.into_string() + "\n"
}

pub(super) fn as_of(now: u64) -> Markup {
    html! { "As of " (date(now)) ", reloaded each minute" }
}

/// Why there is nothing to show at `path`.
pub(crate) fn error(path: &str, why: &str) -> String {
    let root = "./".to_owned() + &"../".repeat(path.matches('/').count().saturating_sub(1));
    page(
        "CBA fleet",
        &html! { h1 { "That did not work" } p.reason { (message(why)) } p { a href=(root) { "Fleet" } } },
        false,
    )
}

/// Why a recording was refused, for the operator.
pub(super) fn finding(decision: &Decision) -> &'static str {
    match decision.outcome {
        Outcome::TooLittleEvidence if decision.seconds > 0.0 && decision.seconds < LEAST_SECONDS => {
            "The recording was too short for a verdict, as after a short `--timeout`."
        }
        Outcome::TooLittleEvidence => "Too little was heard of the enrolled transmitters.",
        Outcome::Mismatch => "The WiFi channel did not match the enrolled place.",
        Outcome::Replayed => "The server had seen these frames before.",
        Outcome::Late => "It matched, but took too long to arrive.",
        Outcome::Accepted => "It matched.",
    }
}

/// One entry of a `dl`.
pub(super) fn fact(name: &str, value: impl Render) -> Markup {
    html! { div { dt { (name) } dd { (value) } } }
}

/// Messages quote a command in backticks.
pub(super) fn message(text: &str) -> Markup {
    html! {
        @for (index, part) in text.split('`').enumerate() {
            @if index % 2 == 1 { code { (part) } } @else { (part) }
        }
    }
}

/// A name from the JSON, in words.
pub(super) fn words(name: &str) -> String {
    name.replace('_', " ")
}

pub(super) fn badge(standing: &str) -> Markup {
    html! { span class={ "badge " (standing) } { (words(standing)) } }
}

/// Each leads to the list of the devices that have it. `root` is the way to that list.
pub(super) fn labels(device: &Device, root: &str) -> Markup {
    html! { @for (key, value) in &device.labels {
        @let label = format!("{key}={value}");
        a.label href={ (root) "?" (query([("label", &*label)])) } { (label) } " "
    } }
}

/// Of those that have a value.
pub(super) fn query<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let given = pairs.into_iter().filter(|(_, value)| !value.is_empty());
    form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish()
}

/// How long ago it was, with the date on pointing at it.
pub(super) fn ago(time: Option<u64>, now: u64) -> Markup {
    let Some(time) = time else { return html! { "never" } };
    let (date, seconds) = (date(time), now.abs_diff(time));
    let span = match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    };
    html! { time datetime=(date) title=(date) { @if time > now { "in " (span) } @else { (span) " ago" } } }
}
