//! What the pages have in common.

use cba_policy::date;
use maud::{DOCTYPE, Markup, PreEscaped, Render, html};

pub(super) fn page(title: &str, content: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
            meta name="viewport" content="width=device-width, initial-scale=1";
            title { (title) }
            style { (PreEscaped(include_str!("page.css"))) }
            main { (content) }
        }
    };
    page.into_string() + "\n"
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
