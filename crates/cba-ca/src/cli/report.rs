//! What the commands print.

use std::{
    fmt::Display,
    time::{Duration, SystemTime},
};

use serde_json::{Value, json};

use super::format::Report;
use crate::{Claims, QueuedState, Stage, Status};

/// The end of the year 9999, past which a date cannot be written.
const LAST_DATE: u64 = 253_402_300_799;

pub(super) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

pub(super) fn date(unix_seconds: u64) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(unix_seconds.min(LAST_DATE));
    humantime::format_rfc3339_seconds(time).to_string()
}

fn words(items: &[impl Display]) -> Value {
    items.iter().map(ToString::to_string).collect()
}

/// A value as it follows its key. Nothing, and an empty list, get no line.
fn in_words(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        Value::Array(items) => items.iter().filter_map(in_words).reduce(|list, item| list + ", " + &item),
        other => Some(other.to_string()),
    }
}

pub(super) fn claims(claims: &Claims) -> Report {
    let Claims { device, time, assurance, deferred, key } = *claims;
    let (time, note) = (date(time), if deferred { ", deferred" } else { "" });
    Report {
        text: format!("{device} proved its place at {time} (assurance {assurance}{note}, key {key})\n"),
        json: json!({
            "device": device,
            "time": time,
            "assurance": assurance.to_string(),
            "deferred": deferred,
            "key": key.to_string(),
        }),
    }
}

pub(super) fn status(status: &Status, last_failure: Option<String>) -> Report {
    let stage = match status.stage {
        Stage::Unprovisioned => "unprovisioned",
        Stage::VerifyOnly => "verify-only",
        Stage::Invited => "invited",
        Stage::Registered => "registered",
        Stage::Enrolled => "enrolled",
        _ => "unknown",
    };
    let settings = status.settings;
    let channels = match status.tour[..] {
        [] => Vec::from_iter(settings.and_then(|set| set.channel)),
        _ => status.tour.clone(),
    };
    let fields = [
        ("stage", json!(stage)),
        ("device", json!(status.device)),
        ("operator", json!(status.operator.map(|key| key.to_string()))),
        ("signing_keys", words(&status.signing_keys)),
        ("servers", words(&status.servers)),
        ("sensor", json!(status.sensor)),
        ("channel", json!(channels)),
        ("bandwidth", json!(settings.and_then(|set| Some(set.width?.mhz())))),
        ("enrol_seconds", json!(settings.map(|set| set.enrol_seconds))),
        ("prove_seconds", json!(settings.map(|set| set.prove_seconds))),
        ("samples_per_second", json!(settings.map(|set| set.samples_per_second))),
        ("certificate_expires", json!(status.certificate_expires.map(date))),
        ("queued", json!(status.queue.len())),
        ("expired_in_the_queue", json!(Some(status.expired).filter(|&count| count > 0))),
        ("heap_used", json!(status.heap_used)),
        ("heap_peak", json!(status.heap_peak)),
        ("last_failure_at", json!(last_failure.as_ref().and(status.last_failure_time).map(date))),
        ("last_failure", json!(last_failure)),
    ];
    let line = |(key, value): &(&str, Value)| {
        let value = match (*key, in_words(value)) {
            ("channel" | "bandwidth", None) => settings.map(|_| "the sensor's".into()),
            ("bandwidth", Some(mhz)) => Some(mhz + " MHz"),
            // Storage of format 1 has no date.
            ("last_failure_at", None) => last_failure.as_ref().map(|_| "unknown".into()),
            (_, value) => value,
        };
        Some(format!("{}: {}\n", key.replace('_', " "), value?))
    };
    Report { text: fields.iter().filter_map(line).collect(), json: fields.into_iter().collect() }
}

pub(super) fn queue(status: &Status) -> Report {
    let (mut text, mut entries) = (String::new(), Vec::new());
    for entry in &status.queue {
        let state = match entry.state {
            QueuedState::Waiting => "waiting",
            QueuedState::Proved => "proved",
            QueuedState::Refused => "refused",
        };
        let (nonce, time) = (hex::encode(entry.nonce), date(entry.time));
        text += &format!("{nonce}  {time}  {state}\n");
        entries.push(json!({ "nonce": nonce, "time": time, "state": state }));
    }
    Report { text, json: json!({ "queue": entries, "expired": status.expired }) }
}
