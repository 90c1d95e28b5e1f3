//! Starting, ending and confirming a device's settling.

use std::time::Duration;

use cba_policy::{Device, MAX_SETTLING, TemplateId, date};
use cba_store::Transaction;
use csi_match::Template;

use super::{Desk, Selection};
use crate::{
    advice::confirming,
    duration,
    error::{Error, Result},
    keys::random,
};

pub(super) const USUAL_TIME: &str = "24h";

#[derive(clap::Args)]
pub(crate) struct Settle {
    #[command(flatten)]
    pub(super) devices: Selection,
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
    duration::parse_up_to(text, MAX_SETTLING, "the most is 7d; settle again if the room needs longer")
}

impl Settle {
    pub(super) fn run(self, desk: &Desk) -> Result<()> {
        if self.confirm || self.discard {
            return conclude(desk, &self.devices, self.confirm);
        }
        if self.end {
            for (was_on, device) in self.devices.change(desk, |step| Ok(step.end_settling("settle")))? {
                desk.tell(format_args!(
                    "{} {}",
                    device.name,
                    if was_on { "settles no longer" } else { "was not settling" }
                ));
                confirming(&device).into_iter().for_each(|step| desk.tell(step));
            }
        } else {
            let settling = self.devices.change(desk, |step| {
                self.devices.may_vouch_for(desk, step)?;
                Ok(step.settle(self.time)?)
            })?;
            settling.iter().for_each(|(_, device)| tell_of(desk, device, false));
        }
        Ok(())
    }
}

/// The template of a device, if it has candidates.
pub(crate) fn with_candidates(tables: &mut Transaction, device: &Device) -> Result<Option<Template>> {
    let has_some = device.place.as_ref().is_some_and(|place| place.unconfirmed_since.is_some());
    let bytes = has_some.then(|| tables.template(&device.name)).transpose()?;
    bytes
        .map(|bytes| Template::from_bytes(&bytes).map_err(|error| Error::Template(device.name, error)))
        .transpose()
}

fn conclude(desk: &Desk, devices: &Selection, is_confirmed: bool) -> Result<()> {
    let concluded = devices.change_stored(
        desk,
        |tables, name| tables.load(name),
        |tables, device| {
            let (template, id) = (with_candidates(tables, device)?, TemplateId(random()?));
            tables.apply(device, |step| {
                let (before, template) = (step.device().clone(), template.as_ref());
                if is_confirmed {
                    devices.may_vouch_for(desk, step)?;
                    step.confirm(template, id);
                } else {
                    step.discard(template, id, "settle");
                }
                Ok(before)
            })?
        },
    )?;
    let word = if is_confirmed { "confirmed" } else { "discarded" };
    for (before, Device { name, .. }) in concluded {
        match before.place.as_ref().and_then(|place| place.unconfirmed_since) {
            Some(since) => {
                desk.tell(format_args!("what settling has taught {name} since {} is {word}", date(since)))
            }
            None => desk.tell(format_args!("{name} has learnt nothing that is unconfirmed")),
        }
        if before.settles().is_some() {
            desk.tell(format_args!("{name} settles no longer"));
        }
    }
    Ok(())
}

/// Tells of a settling that was just asked for, or else of one that has ended.
pub(super) fn tell_of(desk: &Desk, device: &Device, has_ended: bool) {
    let name = device.name;
    match device.settles() {
        Some(settles) => desk.tell(format_args!(
            "{name} settles {settles}; run `cba watch` on it, and make sure that nobody moves it meanwhile\n\
             afterwards, if it has not been moved, run `cba-server settle {name} --confirm`: nothing that it \
             learns counts before that"
        )),
        None if has_ended => desk.tell(format_args!("{name} settles no longer")),
        None => {}
    }
}
