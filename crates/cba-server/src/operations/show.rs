//! Commands that show devices and their verdicts.

use std::path::PathBuf;

use cba_policy::{ChannelChoice, Label};
use cba_proto::{Assurance, DeviceName};
use cba_store::clock;
use serde_json::Value;

use super::Desk;
use crate::{
    advice::{needed_steps, situation},
    error::{Error, Result},
    home::fleet_with_place_ca,
    keys::Fleet,
    overview::{Details, Filter, Listing},
    pages,
    table::{aligned, cell, table},
};

const LISTED: [&str; 13] = [
    "name",
    "state",
    "assurance",
    "last_proof",
    "recent_failures",
    "margin_percent",
    "presence",
    "last_contact",
    "cause",
    "unaccepted_attempts",
    "settling",
    "warnings",
    "labels",
];

#[derive(clap::Args)]
pub(crate) struct List {
    /// Only those that are in-place, unconfirmed, silent, settling or locked, or invited, registered,
    /// enrolled, revoked or damaged; give several with commas
    #[arg(long = "state", alias = "presence", value_name = "STATE", value_delimiter = ',', value_parser = Filter::parse_state)]
    states: Vec<&'static str>,
    /// Only those that have this label
    #[arg(long = "label", value_name = "KEY=VALUE")]
    labels: Vec<Label>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl List {
    pub(super) fn run(self, desk: &Desk) -> Result<()> {
        let filter = Filter { states: self.states, labels: self.labels, ..Filter::default() };
        let records = desk.store()?.read(|tables| Listing::read(tables, &filter, desk.scope()))?.summaries();
        desk.print(&if self.json {
            format!("{:#}\n", Value::from(records))
        } else {
            table(&records, &LISTED)
        })
    }
}

pub(super) fn keys(desk: &Desk, wants_place_ca: bool) -> Result<()> {
    desk.print(&match wants_place_ca {
        true => fleet_with_place_ca(&mut desk.store()?, || desk.sealer())?.place_ca_text()?,
        false => desk.store()?.read(Fleet::load)?.verifying_text()?,
    })
}

pub(super) fn show(desk: &Desk, name: &DeviceName, json: bool) -> Result<()> {
    let details = desk
        .store()?
        .read(|tables| Details::read(tables, name, desk.scope()))?
        .ok_or(Error::NoDevice(*name))?;
    let (device, mut record) = (&details.device, details.to_json());
    if json {
        return desk.print(&format!("{record:#}\n"));
    }
    record["assurance_basis"] =
        match (device.attested.map(|shown| shown.is_conclusive), device.terms.assurance) {
            (None, Assurance::Tpm) => "its TPM has vouched for its key",
            (None, _) => "only the operator's word",
            (Some(false), _) => {
                "only the operator's word, since others than the TA can sign with its attestation key"
            }
            (Some(true), Assurance::Isolated) => {
                "the TA was attested; the sensor's isolation is only the operator's word"
            }
            (Some(true), _) => "the TA was attested",
        }
        .into();
    // `channels` says it all.
    let others = details.fields().into_iter().map(|(field, _)| field).filter(|field| *field != "channel");
    let fields = LISTED
        .into_iter()
        .chain(["last_match", "last_heartbeat", "may_enrol_again_until", "allowed_until", "version"])
        .chain(others);
    let lines: Vec<_> =
        fields.map(|field| vec![field.replace('_', " ") + ":", cell(&record[field])]).collect();
    let mut text = aligned(&lines);
    if let Some(assessment) = record["assessment"].as_str() {
        text += &format!("\nAt its enrolment:\n{}\n", assessment.trim_end());
    }
    if let Some(links) = record["links"].as_array().filter(|links| !links.is_empty()) {
        text = text + "\n" + &table(links, &["transmitter", "last_heard", "score"]);
    }
    for step in situation(device, clock::now()).into_iter().chain(needed_steps(device, clock::now())) {
        text += &format!("\n{step}\n");
    }
    if let Some(flaw) = device.terms.flaw() {
        text += &format!(
            "\nNo recording can be accepted: {flaw}. Change that with `cba-server configure {name}`.\n"
        );
    }
    if device.place.is_some()
        && device.terms.channels != ChannelChoice::One
        && device.touring_radio().is_none()
    {
        text += "\nIt listens on one channel only. It was enrolled so, or its radio cannot be tuned.\n";
    }
    if device.valid_place().is_some_and(|place| place.margin.is_shrinking()) {
        text += "\nProofs gather evidence much more slowly than after enrolment. Check the device's place and its \
                 transmitters; if the room has become busier, settle it, and if they have changed for good, \
                 reset it and enrol again.\n";
    }
    if let Some(verdicts) = record["verdicts"].as_array().filter(|verdicts| !verdicts.is_empty()) {
        text =
            text + "\n" + &table(verdicts, &["time", "outcome", "score", "threshold", "seconds", "deferred"]);
    }
    desk.print(&text)
}

pub(super) fn explain(desk: &Desk, name: &DeviceName, output: Option<PathBuf>) -> Result<()> {
    let (decision, refused) = desk.store()?.read(|tables| {
        desk.load(tables, name)?;
        tables.refusal(name)?.ok_or(Error::NoRefusal(*name))
    })?;
    let page = pages::explain(name, &decision, &refused, false);
    match output.filter(|path| path.as_os_str() != "-") {
        Some(path) => {
            desk.home("--output writes a file; without it, the page goes to standard output")?;
            std::fs::write(&path, page).map_err(|error| Error::Write(path, error))
        }
        None => desk.print(&page),
    }
}
