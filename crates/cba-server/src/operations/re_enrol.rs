//! `cba-server re-enrol`.

use std::time::Duration;

use cba_policy::{MAX_ORDER, date};

use super::{Desk, Selection};
use crate::{duration::parse_up_to, error::Result};

#[derive(clap::Args)]
pub(crate) struct ReEnrol {
    #[command(flatten)]
    pub(super) devices: Selection,
    /// For how long from now it may, up to 24h; choose a time in which the room is empty
    #[arg(long = "for", value_name = "DURATION", default_value = "1h", value_parser = parse_time)]
    time: Duration,
    /// Call it off
    #[arg(long, conflicts_with = "time")]
    end: bool,
}

fn parse_time(text: &str) -> Result<Duration, String> {
    parse_up_to(text, MAX_ORDER, "the most is 24h")
}

impl ReEnrol {
    pub(super) fn run(self, desk: &Desk) -> Result<()> {
        if self.end {
            for (had_one, device) in self.devices.change(desk, |step| Ok(step.end_order("re-enrol")))? {
                let state = if had_one { "keeps its place" } else { "had no order to enrol again" };
                desk.tell(format_args!("{} {state}", device.name));
            }
            return Ok(());
        }
        for (until, device) in self.devices.change(desk, |step| Ok(step.order_enrolment(self.time)?))? {
            desk.tell(format_args!(
                "{} enrols again at its next heartbeat, if that comes by {} and from its own site",
                device.name,
                date(until)
            ));
        }
        Ok(())
    }
}
