//! Starting and ending a device's settling.

use std::time::Duration;

use cba_proto::DeviceName;
use serde_json::json;

use super::{audit, lock_device, tell};
use crate::{
    clock,
    device::{Device, MAX_SETTLING},
    error::{Error, Result},
    home::Home,
    store::Transaction,
};

pub(super) const USUAL_TIME: &str = "24h";

#[derive(clap::Args)]
pub(super) struct Settle {
    /// The device
    name: DeviceName,
    /// How long it stays put, at most 7d: from now, or from its enrolment if that is still to come
    #[arg(long = "for", value_name = "DURATION", default_value = USUAL_TIME, value_parser = parse_time)]
    time: Duration,
    /// End its settling now
    #[arg(long, conflicts_with = "time")]
    end: bool,
}

pub(super) fn parse_time(text: &str) -> Result<Duration, String> {
    let time = Some(clock::parse_lifetime(text)?).filter(|time| *time <= MAX_SETTLING);
    time.ok_or_else(|| "the most is 7d; settle again if the room needs longer".into())
}

impl Settle {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let name = self.name;
        let told = home.store()?.write(|tables| {
            let (mut device, now) = (lock_device(tables, &name)?, clock::now());
            let told = if self.end {
                let was_on = end(tables, &mut device, "settle")?;
                format!("{name} {}", if was_on { "settles no longer" } else { "was not settling" })
            } else if device.settle(self.time.as_secs(), now) {
                announce(tables, &device, now)?
            } else {
                return Err(Error::Revoked(name));
            };
            tables.save_device(&device)?;
            Ok(told)
        })?;
        tell(told);
        Ok(())
    }
}

/// Audits a settling that was just asked for, and gives the words for the operator.
pub(super) fn announce(tables: &mut Transaction, device: &Device, now: u64) -> Result<String> {
    let (name, settles) = (device.name, device.settling(now).unwrap_or_default());
    audit(tables, Some(&name), "settle", json!({ "settles": settles }))?;
    Ok(format!(
        "{name} settles {settles}; run `cba watch` on it, and make sure that nobody moves it meanwhile"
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
