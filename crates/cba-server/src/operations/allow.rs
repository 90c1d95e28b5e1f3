//! `cba-server allow`.

use std::time::Duration;

use cba_policy::{HELP_DESK_ALLOWANCE, MAX_ALLOWANCE, Role, Step, date};

use super::{Desk, Selection, devices::tell_of_certificate};
use crate::{duration::parse_up_to, error::Result};

#[derive(clap::Args)]
#[command(mut_arg("reason", |option| option.required_unless_present("end")))]
pub(crate) struct Allow {
    #[command(flatten)]
    pub(super) devices: Selection,
    /// How long from now, up to 90d; it replaces any earlier allowance
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_time, required_unless_present = "end")]
    time: Option<Duration>,
    /// End its allowance now
    #[arg(long, conflicts_with = "time")]
    end: bool,
}

fn parse_time(text: &str) -> Result<Duration, String> {
    parse_up_to(text, MAX_ALLOWANCE, "the most is 90d")
}

impl Allow {
    pub(super) fn least_role(&self) -> Role {
        if self.time > Some(HELP_DESK_ALLOWANCE) { Role::Operator } else { Role::Helpdesk }
    }

    pub(super) fn run(self, desk: &Desk) -> Result<()> {
        let may_change = |step: &Step| desk.role().may_change_allowance(step.device(), step.now());
        let Some((time, reason)) = self.time.zip(self.devices.reason.as_deref()) else {
            let end = |step: &mut Step| Ok(may_change(step).map(|()| step.end_allowance("allow"))?);
            for (had_one, device) in self.devices.change(desk, end)? {
                let state = if had_one { "must match again to get certificates" } else { "had no allowance" };
                desk.tell(format_args!("{} {state}", device.name));
                tell_of_certificate(desk, &device);
            }
            return Ok(());
        };
        let allow = |step: &mut Step| {
            may_change(step).and(self.devices.may_vouch_for(desk, step))?;
            Ok(step.allow(time, reason)?)
        };
        for (until, device) in self.devices.change(desk, allow)? {
            let name = device.name;
            desk.tell(format_args!(
                "{name} gets place certificates until {}, wherever it is, from its next heartbeat on; \
                 `cba-server allow {name} --end` ends that",
                date(until)
            ));
            if device.seems_stolen() {
                desk.tell(format_args!("warning: {name} seems to be stolen; see `cba-server show {name}`"));
            }
        }
        Ok(())
    }
}
