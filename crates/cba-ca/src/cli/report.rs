//! Results as text.

use std::{
    fmt::Display,
    time::{Duration, SystemTime},
};

use crate::{Claims, QueuedState, Stage, Status};

/// The end of the year 9999, past which a date cannot be written.
const LAST_DATE: u64 = 253_402_300_799;

fn date(unix_seconds: u64) -> impl Display {
    humantime::format_rfc3339_seconds(
        SystemTime::UNIX_EPOCH + Duration::from_secs(unix_seconds.min(LAST_DATE)),
    )
}

fn line(key: &str, value: Option<impl Display>) -> String {
    value.map(|value| format!("{key}: {value}\n")).unwrap_or_default()
}

fn list(items: &[impl ToString]) -> Option<String> {
    (!items.is_empty()).then(|| items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "))
}

pub(crate) fn claims(claims: &Claims) -> String {
    let Claims { device, time, assurance, deferred, key } = *claims;
    let deferred = if deferred { ", deferred" } else { "" };
    format!("{device} proved its place at {} (assurance {assurance}{deferred}, key {key})\n", date(time))
}

pub(crate) fn heartbeat(outcome: &str) -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    format!("{}  {outcome}\n", date(now.as_secs()))
}

pub(crate) fn status(status: &Status, last_failure: Option<String>) -> String {
    let stage = match status.stage {
        Stage::Unprovisioned => "unprovisioned",
        Stage::VerifyOnly => "verify-only",
        Stage::Invited => "invited",
        Stage::Registered => "registered",
        Stage::Enrolled => "enrolled",
        _ => "unknown",
    };
    let or_sensors = |value: Option<String>| value.unwrap_or_else(|| "the sensor's".into());
    let settings = status.settings;
    // Release 0.1 kept no date.
    let failed_at = status.last_failure_time.map_or_else(|| "unknown".into(), |time| date(time).to_string());
    [
        line("stage", Some(stage)),
        line("device", status.device),
        line("operator", status.operator),
        line("signing keys", list(&status.signing_keys)),
        line("servers", list(&status.servers)),
        line("sensor", status.sensor.as_ref()),
        line("channel", list(&status.tour).or(settings.map(|set| or_sensors(list(set.channel.as_slice()))))),
        line(
            "bandwidth",
            settings.map(|set| or_sensors(set.width.map(|width| format!("{} MHz", width.mhz())))),
        ),
        line("enrol seconds", settings.map(|set| set.enrol_seconds)),
        line("prove seconds", settings.map(|set| set.prove_seconds)),
        line("samples per second", settings.map(|set| set.samples_per_second)),
        line("certificate expires", status.certificate_expires.map(date)),
        line("queued", Some(status.queue.len())),
        line("expired in the queue", Some(status.expired).filter(|&count| count > 0)),
        line("heap used", status.heap_used),
        line("heap peak", status.heap_peak),
        line("last failure at", last_failure.is_some().then_some(failed_at)),
        line("last failure", last_failure),
    ]
    .concat()
}

pub(crate) fn queue(status: &Status) -> String {
    let row = |entry: &crate::Queued| {
        let state = match entry.state {
            QueuedState::Waiting => "waiting",
            QueuedState::Proved => "proved",
            QueuedState::Refused => "refused",
        };
        format!("{}  {}  {state}\n", hex::encode(entry.nonce), date(entry.time))
    };
    status.queue.iter().map(row).collect()
}
