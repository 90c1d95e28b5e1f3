//! Results for people, or for programs.

use std::io;

use serde_json::{Value, json};

use super::error::Error;

/// One result in both forms.
pub(super) struct Report {
    pub(super) text: String,
    pub(super) json: Value,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    Text,
    Json,
}

impl Format {
    pub(super) fn render(self, report: Report) -> String {
        match self {
            Self::Text => report.text,
            Self::Json => format!("{}\n", report.json),
        }
    }

    pub(super) fn print(self, report: Report) -> io::Result<()> {
        cba_cli::print(&self.render(report))
    }

    /// Prints a result that people are told on standard error.
    pub(super) fn print_if_json(self, json: Value) -> io::Result<()> {
        self.print(Report { text: String::new(), json })
    }
}

pub(super) fn failure(error: &Error) -> Value {
    let mut json = json!({ "error": error.kind(), "message": error.to_string() });
    if let Some(seconds) = error.refusal().and_then(crate::Refusal::retry_seconds) {
        json["retry_seconds"] = seconds.into();
    }
    if matches!(error, Error::Queued(_)) {
        json["queued"] = true.into();
    }
    if let Error::Clock(clock) = error {
        json["certificate_stored"] = clock.kept.is_none().into();
    }
    json
}
