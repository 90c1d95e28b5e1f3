//! The form that takes an advised step. It does not reload, so that it keeps what is typed.

use cba_policy::Token;
use cba_proto::DeviceName;
use maud::html;

use super::parts::{message, page};

pub(crate) fn step(name: &DeviceName, command: &str, advice: &str, token: &Token, form_key: &str) -> String {
    let content = html! {
        header { h1 { code { (command) } } p { "Signed in as " (token.name) ", " (token.role) " · " a href={ "../devices/" (name) } { "Back" } } }
        div.advice { p { (message(advice)) } }
        form method="post" action=(name) {
            input type="hidden" name="key" value=(form_key);
            input type="hidden" name="command" value=(command);
            input.long name="reason" required maxlength="200" placeholder="Why, for the audit log" aria-label="Why, for the audit log" autofocus;
            button { "Do it" }
        }
    };
    page(&format!("{command} · CBA fleet"), &content, false)
}

pub(crate) fn step_taken(name: &DeviceName, notes: &[String]) -> String {
    let content = html! {
        h1 { "Done" }
        div.advice.in_place { @for note in notes { p { (message(note)) } } }
        p { a href={ "../devices/" (name) } { "Back to " (name) } " · " a href="../" { "Fleet" } }
    };
    page("Done · CBA fleet", &content, false)
}
