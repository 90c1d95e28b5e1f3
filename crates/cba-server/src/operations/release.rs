//! `cba-server release`.

use std::time::Duration;

use cba_policy::{MAX_RELEASE, date};

use super::{Desk, Selection};
use crate::{
    duration::parse_up_to,
    error::{Error, Result},
};

#[derive(clap::Args)]
#[command(mut_arg("reason", |option| option.required_unless_present("end")), mut_arg("labels", |option| option.hide(true)))]
pub(crate) struct Release {
    #[command(flatten)]
    pub(super) devices: Selection,
    /// For how long from now, up to 24h
    #[arg(long = "for", value_name = "DURATION", default_value = "15m", value_parser = parse_time)]
    time: Duration,
    /// End its release now
    #[arg(long, conflicts_with = "time")]
    end: bool,
}

fn parse_time(text: &str) -> Result<Duration, String> {
    parse_up_to(text, MAX_RELEASE, "the most is 24h")
}

impl Release {
    pub(super) fn run(self, desk: &Desk) -> Result<()> {
        let name = self
            .devices
            .name
            .ok_or_else(|| Error::Usage("secrets are released for one device at a time; name it".into()))?;
        if self.end {
            for (had_one, _) in self.devices.change(desk, |step| Ok(step.end_release("release")))? {
                desk.tell(format_args!(
                    "{name} {}",
                    if had_one { "must match again to open its secrets" } else { "had no release" }
                ));
            }
            return Ok(());
        }
        for (until, device) in self.devices.change(desk, |step| Ok(step.release(self.time)?))? {
            desk.tell(format_args!(
                "whoever has {name} can open its secrets until {}, wherever it is; `cba-server release {name} --end` ends that",
                date(until)
            ));
            if device.seems_stolen() {
                desk.tell(format_args!("warning: {name} seems to be stolen; see `cba-server show {name}`"));
            }
        }
        Ok(())
    }
}
