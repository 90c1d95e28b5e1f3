//! Starting, ending and confirming a device's settling.

use std::time::Duration;

use cba_proto::DeviceName;
use csi_match::Template;
use serde_json::json;

use super::{audit, lock_device, save, tell};
use crate::{
    clock,
    device::{Converted, Device, MAX_SETTLING, NewTemplate, TemplateId},
    error::{Error, Result},
    home::Home,
    keys::random,
    overview::confirming,
    store::{Store, Transaction},
};

pub(super) const USUAL_TIME: &str = "24h";

#[derive(clap::Args)]
pub(super) struct Settle {
    /// The device
    name: DeviceName,
    /// How long it stays put, at most 7d: from now, or from its enrolment if that is still to come
    #[arg(long = "for", value_name = "DURATION", default_value = USUAL_TIME, value_parser = parse_time)]
    time: Duration,
    /// End its settling now; what it has taught waits for --confirm or --discard
    #[arg(long, conflicts_with = "time")]
    end: bool,
    /// Give your word that it has not been moved: end its settling, and let what that has taught count
    #[arg(long, conflicts_with_all = ["time", "end"])]
    confirm: bool,
    /// It may have been moved: end its settling, and forget what that has taught
    #[arg(long, conflicts_with_all = ["time", "end", "confirm"])]
    discard: bool,
}

pub(super) fn parse_time(text: &str) -> Result<Duration, String> {
    let time = Some(clock::parse_lifetime(text)?).filter(|time| *time <= MAX_SETTLING);
    time.ok_or_else(|| "the most is 7d; settle again if the room needs longer".into())
}

impl Settle {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let (name, mut store) = (self.name, home.store()?);
        convert_template(&mut store, &name)?;
        let told = store.write(|tables| {
            let (mut device, now) = (lock_device(tables, &name)?, clock::now());
            let told = if self.confirm || self.discard {
                conclude(tables, &mut device, self.confirm)?
            } else if self.end {
                let was_on = end(tables, &mut device, "settle")?;
                let ended =
                    format!("{name} {}", if was_on { "settles no longer" } else { "was not settling" });
                Vec::from_iter([ended].into_iter().chain(confirming(&device))).join("\n")
            } else if let Some(since) = left_over(&device, now) {
                return Err(Error::Unconfirmed(name, clock::format(since)));
            } else if device.settle(self.time.as_secs(), now) {
                announce(tables, &device, now)?
            } else {
                return Err(Error::Revoked(name));
            };
            save(home, tables, &mut device)?;
            Ok(told)
        })?;
        tell(told);
        Ok(())
    }
}

/// The record knows of an earlier release's candidates only once its template is converted. That takes too long
/// for a transaction.
fn convert_template(store: &mut Store, name: &DeviceName) -> Result<()> {
    let stored = store.read(|tables| {
        let enrolled = tables.device(name)?.and_then(|device| device.enrolled);
        enrolled.map(|enrolled| tables.template(name).map(|bytes| (enrolled.template, bytes))).transpose()
    })?;
    let converted =
        stored.and_then(|(id, bytes)| Converted::of(&Template::from_bytes(&bytes).ok()?, id, &bytes));
    converted.map_or(Ok(()), |converted| Ok(store.write(|tables| tables.save_converted(name, &converted))?))
}

/// The date of candidates that the word on a new settling would cover too.
fn left_over(device: &Device, now: u64) -> Option<u64> {
    let is_new = !device.revoked && !device.may_enrol(now) && device.watch.settling.end(now).is_none();
    device.watch.unconfirmed_since.filter(|_| is_new)
}

/// Ends the settling, and lets the candidates count or forgets them. Gives the words for the operator.
fn conclude(tables: &mut Transaction, device: &mut Device, is_confirmed: bool) -> Result<String> {
    let name = device.name;
    let mut told = vec![decide_on_candidates(tables, device, is_confirmed)?];
    if end(tables, device, "settle")? {
        told.push(format!("{name} settles no longer"));
    }
    // Heartbeats that were refused while it settled have raised its threshold, also if they taught nothing.
    if is_confirmed {
        super::devices::clear_attempts(tables, device)?;
    }
    Ok(told.join("\n"))
}

fn decide_on_candidates(tables: &mut Transaction, device: &mut Device, is_confirmed: bool) -> Result<String> {
    let name = device.name;
    let Some(since) = device.watch.unconfirmed_since.map(clock::format) else {
        return Ok(format!("{name} has learnt nothing that is unconfirmed"));
    };
    let template =
        Template::from_bytes(&tables.template(&name)?).map_err(|error| Error::Template(name, error))?;
    let (template, word) = match is_confirmed {
        true => (template.confirmed(), "confirmed"),
        false => (template.without_unconfirmed(), "discarded"),
    };
    let template = NewTemplate::of(&template, TemplateId(random()?));
    tables.save_template(&name, &template.bytes)?;
    device.revise(&template);
    audit(tables, Some(&name), "settle", json!({ format!("{word}_since"): since }))?;
    Ok(format!("what settling has taught {name} since {since} is {word}"))
}

/// Audits a settling that was just asked for, and gives the words for the operator.
pub(super) fn announce(tables: &mut Transaction, device: &Device, now: u64) -> Result<String> {
    let (name, settles) = (device.name, device.settling(now).unwrap_or_default());
    audit(tables, Some(&name), "settle", json!({ "settles": settles }))?;
    Ok(format!(
        "{name} settles {settles}; run `cba watch` on it, and make sure that nobody moves it meanwhile\n\
         afterwards, if it has not been moved, run `cba-server settle {name} --confirm`: nothing that it \
         learns counts before that"
    ))
}

/// Ends any settling because of `command`, and says whether there was one. The caller saves the device.
pub(super) fn end(tables: &mut Transaction, device: &mut Device, command: &str) -> Result<bool> {
    let was_on = device.end_settling(clock::now());
    if was_on {
        audit(tables, Some(&device.name), "settle", json!({ "ended_by": command }))?;
    }
    Ok(was_on)
}
