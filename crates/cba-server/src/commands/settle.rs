//! Starting, ending and confirming a device's settling.

use std::time::Duration;

use cba_policy::{Device, MAX_SETTLING, TemplateId, date};
use cba_proto::DeviceName;
use cba_store::Transaction;
use csi_match::Template;

use super::{change, load, tell};
use crate::{
    advice::confirming,
    duration,
    error::{Error, Result},
    home::Home,
    keys::random,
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
    let time = Some(duration::parse_lifetime(text)?).filter(|time| *time <= MAX_SETTLING);
    time.ok_or_else(|| "the most is 7d; settle again if the room needs longer".into())
}

impl Settle {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let name = self.name;
        if self.confirm || self.discard {
            return conclude(home, &name, self.confirm);
        }
        if self.end {
            let (was_on, device) = change(home, &name, |step| Ok(step.end_settling("settle")))?;
            tell(format_args!("{name} {}", if was_on { "settles no longer" } else { "was not settling" }));
            confirming(&device).into_iter().for_each(tell);
        } else {
            tell_of(&change(home, &name, |step| Ok(step.settle(self.time)?))?.1, false);
        }
        Ok(())
    }
}

/// The template of a device, if it has candidates.
pub(super) fn with_candidates(tables: &mut Transaction, device: &Device) -> Result<Option<Template>> {
    let has_some = device.place.as_ref().is_some_and(|place| place.unconfirmed_since.is_some());
    let bytes = has_some.then(|| tables.template(&device.name)).transpose()?;
    bytes
        .map(|bytes| Template::from_bytes(&bytes).map_err(|error| Error::Template(device.name, error)))
        .transpose()
}

fn conclude(home: &Home, name: &DeviceName, is_confirmed: bool) -> Result<()> {
    let id = TemplateId(random()?);
    let before = home.store()?.write(|tables| {
        let mut device = load(tables, name)?;
        let template = with_candidates(tables, &device)?;
        Ok::<_, Error>(tables.apply(&mut device, |step| {
            let (before, template) = (step.device().clone(), template.as_ref());
            if is_confirmed {
                step.confirm(template, id)
            } else {
                step.discard(template, id, "settle")
            }
            before
        })?)
    })?;
    let word = if is_confirmed { "confirmed" } else { "discarded" };
    match before.place.as_ref().and_then(|place| place.unconfirmed_since) {
        Some(since) => tell(format_args!("what settling has taught {name} since {} is {word}", date(since))),
        None => tell(format_args!("{name} has learnt nothing that is unconfirmed")),
    }
    if before.settles().is_some() {
        tell(format_args!("{name} settles no longer"));
    }
    Ok(())
}

/// Tells of a settling that was just asked for, or else of one that has ended.
pub(super) fn tell_of(device: &Device, has_ended: bool) {
    let name = device.name;
    match device.settles() {
        Some(settles) => tell(format_args!(
            "{name} settles {settles}; run `cba watch` on it, and make sure that nobody moves it meanwhile\n\
             afterwards, if it has not been moved, run `cba-server settle {name} --confirm`: nothing that it \
             learns counts before that"
        )),
        None if has_ended => tell(format_args!("{name} settles no longer")),
        None => {}
    }
}
