//! What a token of the API lets its holder do.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString};

use crate::{Denied, Device, Label};

/// The longest allowance that a help desk may give.
pub const HELP_DESK_ALLOWANCE: Duration = Duration::from_hours(8);

/// Each may do all that those before it may.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize, Display, EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Role {
    Viewer,
    Helpdesk,
    Operator,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Token {
    pub name: String,
    pub role: Role,
    /// It reaches only the devices that have all of these.
    pub scope: Vec<Label>,
    pub expires: u64,
}

impl Role {
    /// A help desk must not cut a pilot short.
    pub fn may_change_allowance(self, device: &Device, now: u64) -> Result<(), Denied> {
        let is_long =
            device.allowance.as_ref().is_some_and(|one| one.until > now + HELP_DESK_ALLOWANCE.as_secs());
        if self < Self::Operator && is_long { Err(Denied::OperatorsAllowance(device.name)) } else { Ok(()) }
    }
}
