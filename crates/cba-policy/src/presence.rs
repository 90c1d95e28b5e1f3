//! What a device's heartbeats say of where it is.

use serde::{Deserialize, Serialize};
use serde_json::json;
use strum::{EnumIter, IntoStaticStr};

use crate::{Cause, Now, Step, date};

/// The gravest first.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, EnumIter, IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
pub enum Presence {
    Unconfirmed,
    Locked,
    Silent,
    Settling,
    InPlace,
}

impl Presence {
    pub fn name(self) -> &'static str {
        self.into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sightings {
    /// The Unix times of the latest attempt, and of the latest live one that was accepted.
    pub last_contact: u64,
    pub last_match: u64,
    /// The listening times of that match, and of the latest heartbeat that has ended. A silent device has none.
    pub matched: u64,
    pub heard: Option<u64>,
    /// That of a heartbeat without a verdict. It counts once the next shows that none will come, or a device
    /// would pass through "unconfirmed" on its way back from silence.
    pub begun: Option<u64>,
    /// Whether anything since the match speaks against it.
    pub is_doubted: bool,
}

impl Sightings {
    pub(crate) fn at_enrolment(Now { unix, listened }: Now) -> Self {
        let (matched, heard) = (listened, Some(listened));
        Self { last_contact: unix, last_match: unix, matched, heard, begun: None, is_doubted: false }
    }

    /// Says whether the one before was cut off.
    pub(crate) fn begin_heartbeat(&mut self, now: Now) -> bool {
        let unjudged = self.begun.replace(now.listened);
        unjudged.inspect(|&time| (self.heard, self.is_doubted) = (Some(time), true)).is_some()
    }

    /// [`Self::note_match`] follows if it was accepted.
    pub(crate) fn end_heartbeat(&mut self, now: Now) {
        (self.last_contact, self.heard, self.begun, self.is_doubted) =
            (now.unix, Some(now.listened), None, true);
    }

    pub(crate) fn note_match(&mut self, now: Now) {
        (self.last_match, self.matched, self.is_doubted) = (now.unix, now.listened, false);
    }
}

impl Step<'_> {
    /// Only time has passed. No other event announces a silence, since the caller knows whether its clock has jumped.
    pub fn tick(&mut self) {
        let (presence, listened) = (self.presence(), self.now.listened);
        if let Some(Sightings { matched, heard, begun, .. }) = self.sightings() {
            // The listening time steps back with the clock, and at the end of an outage.
            let times = heard.iter_mut().chain(begun).chain([matched]);
            times.filter(|time| **time > listened + 60).for_each(|time| *time = listened);
            heard.take_if(|_| presence == Some(Presence::Silent));
        }
        self.announce(presence, self.device.state());
        self.warn_of_lapse();
    }

    pub(crate) fn sightings(&mut self) -> Option<&mut Sightings> {
        self.device.place.as_mut().map(|place| &mut place.sightings)
    }

    pub(crate) fn doubt(&mut self) {
        self.sightings().into_iter().for_each(|sightings| sightings.is_doubted = true);
    }

    pub fn presence(&self) -> Option<Presence> {
        let (device, rules, place) = (&self.device, self.rules, self.device.valid_place()?);
        let Sightings { matched, heard, is_doubted, .. } = place.sightings;
        let age = |since: u64| self.now.listened.saturating_sub(since);
        // A lock lifts for one more failure at a time, and that is no news.
        let most_failures = if device.presence == Some(Presence::Locked) { 1 } else { rules.failures.most };
        let quiet = if device.settling.end().is_some() { Presence::Settling } else { Presence::InPlace };
        // Someone who stands in the way may cost a few heartbeats. But only a match brings a device back.
        let is_spared = [Some(quiet), Some(Presence::InPlace)].contains(&device.presence)
            && !place.diagnosis.was_gone
            && age(matched) <= rules.unconfirmed_after.as_secs();
        Some(if device.attempts.failures(rules, self.now.unix) >= most_failures {
            Presence::Locked
        } else if heard.is_none_or(|heard| age(heard) > rules.silent_after.as_secs()) {
            Presence::Silent
        } else if place.is_unsafe || is_doubted && !is_spared {
            Presence::Unconfirmed
        } else {
            quiet
        })
    }

    pub(crate) fn announce_unless_silent(&mut self) {
        let presence = self.presence();
        if presence != Some(Presence::Silent) {
            self.announce(presence, self.device.state());
        }
    }

    pub(crate) fn announce(&mut self, presence: Option<Presence>, state: &str) {
        let previous = std::mem::replace(&mut self.device.presence, presence);
        if previous == presence {
            return;
        }
        let mut data =
            json!({ "presence": presence.map(Presence::name), "previous": previous.map(Presence::name) });
        data["cause"] = json!(self.device.cause().map(Cause::name));
        self.audit("presence", data.clone());
        let sightings = self.sightings().copied();
        data["state"] = json!(state);
        data["last_contact"] = json!(sightings.map(|seen| date(seen.last_contact)));
        data["last_match"] = json!(sightings.map(|seen| date(seen.last_match)));
        self.alert("device.presence", data);
    }
}
