//! `cba-server allow`.

use std::time::Duration;

use cba_policy::{MAX_ALLOWANCE, date};
use cba_proto::DeviceName;

use super::{change, devices::tell_of_certificate, tell};
use crate::{duration::parse_lifetime, error::Result, home::Home};

const MAX_REASON_LEN: usize = 200;

#[derive(clap::Args)]
pub(super) struct Allow {
    /// The device
    name: DeviceName,
    /// How long from now, up to 90d; it replaces any earlier allowance
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_time, required_unless_present = "end")]
    time: Option<Duration>,
    /// Why, for the audit log and the device's page
    #[arg(long, value_name = "TEXT", value_parser = parse_reason, required_unless_present = "end")]
    reason: Option<String>,
    /// End its allowance now
    #[arg(long, conflicts_with_all = ["time", "reason"])]
    end: bool,
}

fn parse_time(text: &str) -> Result<Duration, String> {
    Some(parse_lifetime(text)?).filter(|time| *time <= MAX_ALLOWANCE).ok_or_else(|| "the most is 90d".into())
}

fn parse_reason(text: &str) -> Result<String, String> {
    let is_sound = |text: &&str| {
        (1..=MAX_REASON_LEN).contains(&text.chars().count()) && !text.contains(char::is_control)
    };
    Some(text.trim())
        .filter(is_sound)
        .map(Into::into)
        .ok_or_else(|| format!("a reason is one line of up to {MAX_REASON_LEN} characters"))
}

impl Allow {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let name = self.name;
        let Some((time, reason)) = self.time.zip(self.reason) else {
            let (had_one, device) = change(home, &name, |step| Ok(step.end_allowance("allow")))?;
            tell(format_args!(
                "{name} {}",
                if had_one { "must match again to get certificates" } else { "had no allowance" }
            ));
            tell_of_certificate(&device);
            return Ok(());
        };
        let (until, _) = change(home, &name, |step| Ok(step.allow(time, &reason)?))?;
        tell(format_args!(
            "{name} gets place certificates until {}, wherever it is, from its next heartbeat on; \
             `cba-server allow {name} --end` ends that",
            date(until)
        ));
        Ok(())
    }
}
