//! Commands that show devices and their verdicts.

use std::{path::PathBuf, time::Duration};

use cba_proto::DeviceName;
use csi_match::Template;
use serde_json::{Value, json};

use super::print;
use crate::{
    clock,
    device::{ChannelChoice, Decision, Device, FREE_ATTEMPTS, Outcome},
    error::{Error, Result},
    explain::Report,
    home::Home,
};

const RECENT_VERDICTS: u64 = 10;
/// What settling teaches by day is mostly confirmed by that night. This still leaves hours before it lapses.
const UNCONFIRMED_WARNING_SECONDS: u64 = 18 * 3600;

/// What both the list and the single view say of a device.
fn summary(device: &Device, failure_window: Duration) -> Value {
    let (now, heartbeat) = (clock::now(), device.watch.heartbeats.last);
    let unconfirmed = device.watch.unconfirmed_since.filter(|_| !device.revoked);
    let warnings = [
        heartbeat
            .filter(|(_, outcome)| *outcome != Outcome::Accepted && !device.revoked)
            .map(|_| "heartbeat refused"),
        (device.margin.is_shrinking() && !device.revoked).then_some("margin shrinking"),
        device.lacks_invite(now).then_some("invite expired"),
        unconfirmed
            .filter(|&since| now.abs_diff(since) > UNCONFIRMED_WARNING_SECONDS)
            .map(|_| "settling unconfirmed"),
        (device.watch.guesses >= FREE_ATTEMPTS && !device.revoked).then_some("threshold raised"),
        device.watch.has_unsafe_template.then_some("unsafe template"),
        device.enrol_again_until(now).map(|_| "may enrol again"),
        device.terms.flaw().map(|_| "useless settings"),
    ];
    json!({
        "name": device.name,
        "state": device.state(),
        "assurance": device.terms.assurance.to_string(),
        "last_proof": device.last_proof.map(clock::format),
        "recent_failures": device.strikes.failures(failure_window.as_secs(), now),
        "margin_percent": device.margin.ratio().map(|ratio| (100.0 * ratio).round() as i64),
        "last_heartbeat": heartbeat.map(|(time, _)| clock::format(time)),
        "last_heartbeat_outcome": heartbeat.map(|(_, outcome)| outcome.name()),
        "unaccepted_attempts": device.watch.guesses,
        "settling": device.settling(now),
        "settling_until": device.watch.settling.end(now).map(clock::format),
        "unconfirmed_since": unconfirmed.map(clock::format),
        "warnings": warnings.into_iter().flatten().collect::<Vec<_>>(),
    })
}

fn cell(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if !items.is_empty() => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        Value::Null | Value::Array(_) => "-".into(),
        other => other.to_string(),
    }
}

fn aligned(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells: String = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

fn table(records: &[Value], fields: &[&str]) -> String {
    let heading =
        fields.iter().map(|field| field.replace('_', " ").replace("percent", "%").to_uppercase()).collect();
    let rows = records.iter().map(|record| fields.iter().map(|field| cell(&record[field])).collect());
    aligned(&std::iter::once(heading).chain(rows).collect::<Vec<_>>())
}

const SUMMARY: [&str; 10] = [
    "name",
    "state",
    "assurance",
    "last_proof",
    "recent_failures",
    "margin_percent",
    "last_heartbeat",
    "unaccepted_attempts",
    "settling",
    "warnings",
];

pub(super) fn devices(home: &Home, json: bool) -> Result<()> {
    let devices = home.store()?.read(|tables| tables.devices())?;
    let records: Vec<_> = devices.iter().map(|device| summary(device, home.config.failure_window)).collect();
    print(&if json { format!("{:#}\n", Value::from(records)) } else { table(&records, &SUMMARY) })
}

pub(super) fn show(home: &Home, name: &DeviceName, json: bool) -> Result<()> {
    let (device, decisions, template) = home.store()?.read(|tables| {
        let device = tables.device(name)?.ok_or(Error::NoDevice(*name))?;
        let template = device.enrolled.as_ref().map(|_| tables.template(name)).transpose()?;
        Ok::<_, Error>((device, tables.decisions(name, RECENT_VERDICTS)?, template))
    })?;
    // The rest is worth showing all the more if the template is damaged.
    let assessment = template.map(|bytes| {
        Template::from_bytes(&bytes).map_or_else(|error| error.to_string(), |template| template.assessment())
    });
    let transmitters = device.enrolled.iter().flat_map(|enrolled| enrolled.transmitters.iter());
    let invite = device.invite.as_ref().filter(|invite| invite.offer.is_some());
    let mut details = vec![
        ("key", json!(device.key.map(|key| key.id().to_string()))),
        ("certificate_expires", json!(device.certificate_expires.map(clock::format))),
        ("invite_expires", json!(invite.map(|invite| clock::format(invite.expires)))),
        ("enrolled", json!(device.enrolled.as_ref().map(|enrolled| clock::format(enrolled.time)))),
        ("may_enrol_again_until", json!(device.enrol_again_until(clock::now()).map(clock::format))),
        ("enrolled_channels", json!(device.watch.channels)),
        ("transmitters", transmitters.map(ToString::to_string).collect()),
    ];
    details.extend(device.terms.fields().into_iter().filter(|(field, _)| !SUMMARY.contains(field)));
    let verdicts: Vec<_> = decisions.into_iter().map(Decision::to_json).collect();
    let mut record = summary(&device, home.config.failure_window);
    if json {
        details.into_iter().for_each(|(field, value)| record[field] = value);
        record["verdicts"] = verdicts.into();
        record["assessment"] = assessment.into();
        return print(&format!("{record:#}\n"));
    }
    // `channels` says it all.
    details.retain(|(field, _)| *field != "channel");
    let lines = SUMMARY.iter().map(|field| (*field, record[field].clone())).chain(details);
    let lines: Vec<_> =
        lines.map(|(field, value)| vec![field.replace('_', " ") + ":", cell(&value)]).collect();
    let mut text = aligned(&lines);
    if let Some(assessment) = assessment {
        text += &format!("\n{}\n", assessment.trim_end());
    }
    if let Some(since) = record["unconfirmed_since"].as_str() {
        text += &format!(
            "\nSince {since}, settling has taught states that no recording of the room as it was known has \
             confirmed. Each counts for a day at most. If the device has not been moved since then, run \
             `cba-server settle {name} --confirm`; if it may have been, `cba-server settle {name} --discard`.\n"
        );
    }
    if device.watch.guesses >= FREE_ATTEMPTS && !device.revoked {
        text += &format!(
            "\nIts unaccepted attempts have raised its threshold. If you have checked that it is at its place, run \
             `cba-server unlock {name}`.\n"
        );
    }
    if let Some(flaw) = device.terms.flaw() {
        text += &format!(
            "\nNo recording can be accepted: {flaw}. Change that with `cba-server configure {name}`.\n"
        );
    }
    if device.enrolled.is_some()
        && device.terms.channels != ChannelChoice::One
        && device.touring_radio().is_none()
    {
        text += "\nIt listens on one channel only. It was enrolled so, or its radio cannot be tuned, or its TA or \
                 sensor is of release 0.1.\n";
    }
    if device.margin.is_shrinking() {
        text += "\nProofs gather evidence much more slowly than after enrolment. Check the device's place and its \
                 transmitters; if the room has become busier, settle it, and if they have changed for good, \
                 reset it and enrol again.\n";
    }
    if !verdicts.is_empty() {
        text = text
            + "\n"
            + &table(&verdicts, &["time", "outcome", "score", "threshold", "seconds", "deferred"]);
    }
    print(&text)
}

pub(super) fn explain(home: &Home, name: &DeviceName, output: Option<PathBuf>) -> Result<()> {
    let (decision, refused) = home.store()?.read(|tables| {
        tables.device(name)?.ok_or(Error::NoDevice(*name))?;
        tables.refusal(name)?.ok_or(Error::NoRefusal(*name))
    })?;
    let reason = decision.outcome.refusal().map(|refusal| refusal.to_string()).unwrap_or_default();
    let report = Report {
        device: name.as_str(),
        time: &clock::format(decision.time),
        reason: &reason,
        verdict: Some(refused.verdict),
        explanation: &refused.explanation,
        is_heartbeat: refused.is_heartbeat,
        earlier_guesses: refused.earlier_guesses,
    };
    match output.filter(|path| path.as_os_str() != "-") {
        Some(path) => std::fs::write(&path, report.to_string()).map_err(|error| Error::Write(path, error)),
        None => print(&report.to_string()),
    }
}
