//! The time in which a device's heartbeats teach its template candidates, for the operator to confirm.

use std::time::Duration;

use csi_match::Template;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{Denied, Device, NewTemplate, Step, TemplateId, date};

/// Long enough for a room's whole week. The operator must be able to say that it stayed put all the while.
pub const MAX_SETTLING: Duration = Duration::from_hours(7 * 24);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Settling {
    #[default]
    Off,
    /// For so many seconds, once the device has enrolled.
    FromEnrolment(u64),
    Until(u64),
}

impl Settling {
    /// When it ends, if it is under way.
    pub fn end(self) -> Option<u64> {
        if let Self::Until(end) = self { Some(end) } else { None }
    }

    pub fn awaits_enrolment(self) -> bool {
        matches!(self, Self::FromEnrolment(_))
    }

    /// Words that follow "settles".
    pub fn describe(self) -> Option<String> {
        match self {
            Self::Off => None,
            Self::FromEnrolment(seconds) => Some(format!(
                "for {} from enrolment",
                humantime::format_duration(Duration::from_secs(seconds))
            )),
            Self::Until(end) => Some(format!("until {}", date(end))),
        }
    }
}

impl Device {
    /// The settling that is under way or to come, also by an invite, in words.
    pub fn settles(&self) -> Option<String> {
        self.settling.describe().or_else(|| self.offer()?.settling.describe())
    }

    /// The date of its oldest candidate.
    pub fn unconfirmed_since(&self) -> Option<u64> {
        self.valid_place()?.unconfirmed_since
    }
}

impl Step<'_> {
    /// Has the device settle from now on or, if it is about to enrol, from its enrolment.
    pub fn settle(&mut self, time: Duration) -> Result<(), Denied> {
        let (device, later) = (&mut *self.device, Settling::FromEnrolment(time.as_secs()));
        if device.key.is_none() || device.revoked {
            let offer = device.invite.as_mut().and_then(|invite| invite.offer.as_mut());
            offer.ok_or(Denied::Revoked(device.name))?.settling = later;
        } else if device.permit.is_some() || device.place.is_none() {
            device.settling = later;
        } else if let (Some(since), None) = (device.unconfirmed_since(), device.settling.end()) {
            // The word on this settling would cover those too.
            return Err(Denied::Unconfirmed { name: device.name, since });
        } else {
            self.begin_settling(time.as_secs());
            return Ok(());
        }
        self.audit("settle", json!({ "settles": later.describe() }));
        Ok(())
    }

    /// Ends any settling because of a command, and says whether there was one. Its candidates wait.
    pub fn end_settling(&mut self, command: &str) -> bool {
        let offer = self.device.invite.as_mut().and_then(|invite| invite.offer.as_mut());
        let offered = offer.map_or(Settling::Off, |offer| std::mem::take(&mut offer.settling));
        let was_on = [std::mem::take(&mut self.device.settling), offered] != [Settling::Off; 2];
        if was_on {
            self.audit("settle", json!({ "ended_by": command }));
        }
        was_on
    }

    /// Takes the operator's word that the device has not been moved. `template` is needed if it has candidates.
    pub fn confirm(&mut self, template: Option<&Template>, id: TemplateId) {
        self.conclude("confirmed_since", template.map(Template::confirmed), id);
        self.end_settling("settle");
        // Heartbeats that were refused while it settled have raised its threshold, also if they taught nothing.
        self.unlock();
    }

    /// Forgets what settling has taught, because of a command.
    pub fn discard(&mut self, template: Option<&Template>, id: TemplateId, command: &str) {
        self.conclude("discarded_since", template.map(Template::without_unconfirmed), id);
        self.end_settling(command);
    }

    fn conclude(&mut self, word: &str, template: Option<Template>, id: TemplateId) {
        if let Some((since, template)) =
            self.device.place.as_ref().and_then(|place| place.unconfirmed_since).zip(template)
        {
            self.revise(&NewTemplate::of(&template, id));
            self.audit("settle", json!({ word: date(since) }));
        }
    }

    pub(crate) fn begin_settling(&mut self, seconds: u64) {
        self.device.settling = Settling::Until(self.now.unix.saturating_add(seconds));
        self.device.settling_serial = self.device.settling_serial.wrapping_add(1);
        self.audit("settle", json!({ "settles": self.device.settling.describe() }));
    }

    /// Ends the device's own settling, and leaves an invite's.
    pub(crate) fn stop_settling(&mut self, cause: &str) {
        if std::mem::take(&mut self.device.settling) != Settling::Off {
            self.audit("settle", json!({ "ended_by": cause }));
        }
    }

    pub(crate) fn lapse_settling(&mut self) {
        // One that is too long was set by a clock that was far ahead. Replicas' clocks may differ by a little.
        let possible = self.now.unix + 1..=self.now.unix + MAX_SETTLING.as_secs() + 3600;
        if self.device.settling.end().is_some_and(|end| !possible.contains(&end)) {
            self.stop_settling("time");
        }
    }
}
