//! `cba-server report`: how the fleet's heartbeats have gone.

use std::{collections::BTreeSet, time::Duration};

use cba_policy::{Cause, Device, Label, date};
use cba_store::{TALLIED_DAYS, clock};
use serde_json::{Value, json};
use strum::IntoEnumIterator;

use super::Desk;
use crate::{
    duration::{parse_lifetime, parse_up_to},
    error::Result,
    table::{cell, table},
};

const FIELDS: [&str; 8] = [
    "name",
    "from",
    "lifetime_seconds",
    "matches",
    "misses",
    "locked_out_minutes",
    "silent_minutes",
    "locked_out_by",
];

/// Its time, and its cause unless it matched.
type Beat = (u64, Option<Cause>);

#[derive(clap::Args)]
pub(crate) struct Report {
    /// How far back, up to 100d
    #[arg(long, value_name = "DURATION", default_value = "30d", value_parser = parse_since)]
    since: Duration,
    /// Reckon with place certificates that last so long [default: each device's own lifetime]
    #[arg(long, value_name = "DURATION", value_parser = parse_lifetime)]
    lifetime: Option<Duration>,
    /// Only the devices that have this label
    #[arg(long = "label", value_name = "KEY=VALUE")]
    labels: Vec<Label>,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_since(text: &str) -> Result<Duration, String> {
    parse_up_to(
        text,
        Duration::from_hours(24 * TALLIED_DAYS),
        &format!("heartbeats are kept for {TALLIED_DAYS}d"),
    )
}

/// The seconds from `from` to `to` that come over `lasting` after the latest of the times, which are in order.
fn uncovered(times: impl Iterator<Item = u64>, lasting: u64, (from, to): (u64, u64)) -> u64 {
    let (mut covered_until, mut seconds) = (from, 0);
    for time in times.take_while(|&time| time < to).chain([to]) {
        seconds += time.saturating_sub(covered_until);
        covered_until = covered_until.max(time + lasting);
    }
    seconds
}

/// The cause of the misses after which it was locked out for longest. An outage's misses come faster than others,
/// so their number says little.
fn main_cause(beats: &[Beat], lifetime: u64, (from, to): (u64, u64)) -> Option<Cause> {
    let (mut seconds, mut covered_until) = (vec![0; Cause::iter().len()], from);
    for (&(time, cause), next) in beats.iter().zip(beats.iter().skip(1).map(|&(time, _)| time).chain([to])) {
        match cause {
            None => covered_until = covered_until.max(time + lifetime),
            Some(cause) => {
                seconds[cause as usize] += next.min(time + lifetime).saturating_sub(covered_until.max(time))
            }
        }
    }
    Cause::iter()
        .zip(seconds)
        .filter(|&(_, seconds)| seconds > 0)
        .max_by_key(|&(_, seconds)| seconds)
        .map(|(cause, _)| cause)
}

fn record(device: &Device, beats: &[Beat], lifetime: u64, (start, now): (u64, u64)) -> Value {
    let (times, place) = (|| beats.iter().map(|&(time, _)| time), device.valid_place());
    let from =
        times().next().or(place.map(|place| place.sightings.last_contact)).map(|first| first.max(start));
    // It is not meant to have certificates while it is revoked or reset, nor so before its present enrolment.
    let enrolled = place.map_or(u64::MAX, |place| place.time);
    let spans = [(0, times().rfind(|&time| time < enrolled).unwrap_or(0)), (enrolled, now)];
    let minutes = |counts: fn(&&Beat) -> bool| {
        let of_span = |(begin, end): (u64, u64)| {
            uncovered(
                beats.iter().filter(counts).map(|&(time, _)| time),
                lifetime,
                (begin.max(from.unwrap_or(now)), end),
            )
        };
        spans.map(of_span).iter().sum::<u64>().div_ceil(60)
    };
    let count = |wanted: Option<Cause>| {
        beats.iter().filter(|&&(time, cause)| time >= start && cause == wanted).count()
    };
    json!({
        "name": device.name,
        "labels": device.labels,
        "from": from.map(date),
        "lifetime_seconds": lifetime,
        "matches": count(None),
        "misses": Cause::iter().map(|cause| count(Some(cause))).sum::<usize>(),
        "locked_out_minutes": minutes(|(_, cause)| cause.is_none()),
        "silent_minutes": minutes(|_| true),
        "locked_out_by": main_cause(beats, lifetime, (start, now)).map(Cause::name),
        "causes": Value::from_iter(Cause::iter().map(|cause| (cause.name(), count(Some(cause))))),
    })
}

impl Report {
    pub(super) fn run(self, desk: &Desk) -> Result<()> {
        let (wanted, now) = ([desk.scope(), &self.labels].concat(), clock::now());
        let records = desk.store()?.read(|tables| {
            let (rules, mut records) = (tables.rules(), Vec::new());
            for device in tables.all_devices()?.0.into_iter().filter(|device| device.has_labels(&wanted)) {
                let lifetime =
                    self.lifetime.map_or(device.certificate_lifetime(&rules), |time| time.as_secs());
                let mut beats = tables.tallies(&device.name)?;
                beats.retain(|&(time, _)| time <= now);
                records.push(record(
                    &device,
                    &beats,
                    lifetime,
                    (now.saturating_sub(self.since.as_secs()), now),
                ));
            }
            Ok::<_, cba_store::StoreError>(records)
        })?;
        desk.print(&match self {
            Self { json: true, .. } => format!("{:#}\n", Value::from(records)),
            Self { csv: true, .. } => csv(&records),
            _ => table(
                &Vec::from_iter(records.into_iter().map(with_causes_in_words)),
                &[&FIELDS[..], &["causes", "labels"]].concat(),
            ),
        })
    }
}

/// No value needs quotes or can start a formula: there are only names, labels, dates and numbers.
fn csv(records: &[Value]) -> String {
    let keys = BTreeSet::from_iter(
        records.iter().filter_map(|record| record["labels"].as_object()).flat_map(|labels| labels.keys()),
    );
    let row = |record: &Value| {
        let values = FIELDS
            .map(|field| &record[field])
            .into_iter()
            .chain(Cause::iter().map(|cause| &record["causes"][cause.name()]))
            .chain(keys.iter().map(|key| &record["labels"][key]));
        Vec::from_iter(values.map(|value| if value.is_null() { String::new() } else { cell(value) }))
            .join(",")
    };
    let fixed = FIELDS.into_iter().chain(Cause::iter().map(Cause::name)).map(String::from);
    let heading = Vec::from_iter(fixed.chain(keys.iter().map(|key| format!("label_{key}")))).join(",");
    [heading].into_iter().chain(records.iter().map(row)).map(|line| line + "\n").collect()
}

fn with_causes_in_words(mut record: Value) -> Value {
    let counts = Cause::iter().map(|cause| (cause.name(), &record["causes"][cause.name()]));
    record["causes"] =
        counts.filter(|(_, count)| **count != 0).map(|(cause, count)| format!("{cause} {count}")).collect();
    record
}

#[test]
fn only_the_time_that_no_certificate_covers_counts() {
    let of = |times: &[u64]| uncovered(times.iter().copied(), 60, (100, 400));
    assert_eq!([of(&[]), of(&[70]), of(&[100, 150, 300, 390]), of(&[10, 500])], [300, 270, 120, 300]);
}

#[test]
fn the_main_cause_is_the_one_that_cost_most_time_and_not_the_most_frequent() {
    let (busy, away) = (Some(Cause::Busy), Some(Cause::SensorUnreachable));
    let beats = [(0, None), (50, away), (60, away), (110, away), (120, busy), (200, busy), (290, None)];
    assert_eq!([100, 300].map(|lifetime| main_cause(&beats, lifetime, (0, 300))), [busy, None]);
}
