//! What the server knows of a device, and the rules for changing it. Nothing here does I/O.
//!
//! These types are stored as postcard, so a change to their fields needs a schema migration.

mod attestation;
mod calibration;
mod channels;
mod heartbeats;
mod ids;
mod liveness;
mod margin;
mod presence;
mod settling;
mod strikes;
mod terms;
mod verdict;

pub(crate) use attestation::{Attestation, Demand, MAX_MEASUREMENTS};
pub(crate) use calibration::Calibrated;
use cba_proto::{
    DeviceName, PublicKey,
    server::Refusal,
    settings::{Channels, Radio},
    wire::{MAX_TRANSMITTERS, Transmitters},
};
pub(crate) use channels::{ChannelChoice, MAX_CHANNELS};
use csi_match::Template;
pub(crate) use heartbeats::{Heartbeats, HourlyCount};
pub(crate) use ids::{AttemptId, ExchangeId, HistoryId, TemplateId};
use liveness::Undecided;
pub(crate) use liveness::is_late;
pub(crate) use margin::Margin;
use presence::Sightings;
pub(crate) use presence::{Patience, Presence};
use serde::{Deserialize, Serialize};
pub(crate) use settling::{MAX_SETTLING, Settling};
pub(crate) use strikes::{Limit, Strikes};
pub(crate) use terms::{SealedPairing, Terms};
pub(crate) use verdict::{Decision, Outcome, RefusalDetails, Score};

/// After so many unaccepted attempts, the matcher raises every threshold.
pub(crate) const FREE_ATTEMPTS: u32 = 4;
/// How long a device that keeps its old place may enrol a new one. It goes on proving meanwhile, so nobody
/// would notice a permission that stayed open for a thief.
const ENROL_AGAIN_SECONDS: u64 = 24 * 3600;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Device {
    pub(crate) name: DeviceName,
    /// None until the first invite is redeemed.
    pub(crate) key: Option<PublicKey>,
    pub(crate) revoked: bool,
    pub(crate) terms: Terms,
    /// The latest invite, unless the device was revoked since.
    pub(crate) invite: Option<Invitation>,
    pub(crate) enrolled: Option<Enrolled>,
    pub(crate) certificate_expires: Option<u64>,
    pub(crate) last_proof: Option<u64>,
    pub(crate) strikes: Strikes,
    pub(crate) margin: Margin,
    /// Stored with the [`Additions`].
    #[serde(skip)]
    pub(crate) watch: Watch,
    /// The presence that the operator was last told of. Stored with the [`Additions`].
    #[serde(skip)]
    pub(crate) announced: Option<Presence>,
    /// Stored with the [`Additions`].
    #[serde(skip)]
    pub(crate) history: Option<HistoryId>,
}

/// What schema 1's record of a device has no room for.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Additions {
    watch: Watch,
    channels: ChannelChoice,
    offered_channels: ChannelChoice,
    announced: Option<Presence>,
    history: Option<HistoryId>,
}

/// How a device's place is kept under watch.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Watch {
    /// The attempts that brought frames of enrolled transmitters since a live one was last accepted,
    /// those under way included. Their number raises the threshold, and time forgives none.
    pub(crate) guesses: u32,
    pub(crate) heartbeats: Heartbeats,
    pub(crate) settling: Settling,
    /// What redeeming the invite makes of `settling`.
    pub(crate) offered_settling: Settling,
    /// The template's [`Template::unconfirmed_since`], or the enrolment's date if that is later.
    pub(crate) unconfirmed_since: Option<u64>,
    /// When it was allowed to replace its place.
    pub(crate) enrol_again_from: Option<u64>,
    pub(crate) undecided: Undecided,
    /// The proofs that heard too little, and were put on record.
    pub(crate) silences: HourlyCount,
    /// The template's [`Template::is_unsafe`], as of the last attempt.
    pub(crate) has_unsafe_template: bool,
    /// What the TA said at its latest enrolment. An enrolment under schema 1 has none.
    pub(crate) radio: Option<Radio>,
    /// The template's [`Template::channels`], unless release 0.1 made it and it has not changed.
    pub(crate) channels: Vec<u8>,
    pub(crate) sightings: Sightings,
    pub(crate) place_certificate: Option<PlaceCertificate>,
}

/// The latest that was issued.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PlaceCertificate {
    pub(crate) key: PublicKey,
    pub(crate) expires: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Invitation {
    /// The hash of its token.
    pub(crate) digest: [u8; 32],
    pub(crate) expires: u64,
    /// The terms that redeeming it brings; none once it is redeemed.
    pub(crate) offer: Option<Terms>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Enrolled {
    pub(crate) attempt: AttemptId,
    pub(crate) time: u64,
    pub(crate) transmitters: Transmitters,
    pub(crate) template: TemplateId,
}

/// A template, ready to store.
pub(crate) struct NewTemplate {
    pub(crate) id: TemplateId,
    pub(crate) bytes: Vec<u8>,
    pub(crate) transmitters: Transmitters,
    pub(crate) channels: Vec<u8>,
    unconfirmed_since: Option<u64>,
}

impl NewTemplate {
    pub(crate) fn of(template: &Template, id: TemplateId) -> Self {
        let mut transmitters = template.transmitters();
        transmitters.truncate(MAX_TRANSMITTERS);
        Self {
            id,
            bytes: template.to_bytes(),
            transmitters: transmitters.try_into().unwrap_or_default(),
            channels: template.channels(),
            unconfirmed_since: template.unconfirmed_since(),
        }
    }
}

/// A stored template of an earlier release, in the present form. It is the same template, and keeps its id.
pub(crate) struct Converted {
    pub(crate) id: TemplateId,
    pub(crate) bytes: Vec<u8>,
    pub(crate) unconfirmed_since: Option<u64>,
}

impl Converted {
    /// There is none if the bytes that `template` was read from are in the present form.
    pub(crate) fn of(template: &Template, id: TemplateId, stored: &[u8]) -> Option<Self> {
        let bytes = template.to_bytes();
        (bytes != stored).then(|| Self { id, bytes, unconfirmed_since: template.unconfirmed_since() })
    }
}

/// A successful redemption.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Redeemed {
    Now,
    /// By the same key, whose holder lost the reply.
    Before,
}

impl Device {
    pub(crate) fn new(name: DeviceName) -> Self {
        Self {
            name,
            key: None,
            revoked: false,
            terms: Terms::default(),
            invite: None,
            enrolled: None,
            certificate_expires: None,
            last_proof: None,
            strikes: Strikes::default(),
            margin: Margin::default(),
            watch: Watch::default(),
            announced: None,
            history: None,
        }
    }

    pub(crate) fn additions(&self) -> Additions {
        let offered_channels = self.offer().map(|offer| offer.channels.clone()).unwrap_or_default();
        let (watch, channels) = (self.watch.clone(), self.terms.channels.clone());
        Additions { watch, channels, offered_channels, announced: self.announced, history: self.history }
    }

    pub(crate) fn with(mut self, additions: Additions) -> Self {
        let Additions { watch, channels, offered_channels, announced, history } = additions;
        (self.watch, self.terms.channels, self.announced, self.history) =
            (watch, channels, announced, history);
        if let Some(offer) = self.invite.as_mut().and_then(|invite| invite.offer.as_mut()) {
            offer.channels = offered_channels;
        }
        self
    }

    /// Its radio, if its recordings go from channel to channel.
    pub(crate) fn touring_radio(&self) -> Option<&Radio> {
        self.watch.radio.as_ref().filter(|radio| match self.terms.channels {
            ChannelChoice::One => false,
            ChannelChoice::Several(_) => true,
            ChannelChoice::Auto => !radio.channels.is_empty(),
        })
    }

    /// The channels that its proofs visit in turn. With none, they stay on that of the settings.
    pub(crate) fn tour(&self) -> Channels {
        self.touring_radio().and_then(|_| self.watch.channels.clone().try_into().ok()).unwrap_or_default()
    }

    /// Where its heartbeats look for an access point that has changed its channel.
    pub(crate) fn searchable_channels(&self) -> Vec<u8> {
        let tunable = self.touring_radio().map(|radio| radio.channels.to_vec());
        tunable.filter(|channels| !channels.is_empty()).unwrap_or_else(|| self.terms.listed_channels())
    }

    pub(crate) fn state(&self) -> &'static str {
        match self {
            Self { revoked: true, .. } => "revoked",
            Self { key: None, .. } => "invited",
            Self { enrolled: None, .. } => "registered",
            _ => "enrolled",
        }
    }

    /// The terms of an invite that is not yet redeemed.
    pub(crate) fn offer(&self) -> Option<&Terms> {
        self.invite.as_ref()?.offer.as_ref()
    }

    /// The same, while it can still be redeemed.
    pub(crate) fn open_offer(&self, now: u64) -> Option<&Terms> {
        self.invite.as_ref().filter(|invite| now <= invite.expires)?.offer.as_ref()
    }

    /// Whether an invite has expired unredeemed, and the device has not shown since that it needs none.
    pub(crate) fn lacks_invite(&self, now: u64) -> bool {
        let last_heard = self.last_proof.max(self.watch.heartbeats.last.map(|(time, _)| time));
        self.invite.as_ref().is_some_and(|invite| {
            invite.offer.is_some() && now > invite.expires && last_heard <= Some(invite.expires)
        })
    }

    /// Whether the holder of `key` may act as this device.
    pub(crate) fn authorise(&self, key: &PublicKey) -> Result<(), Refusal> {
        match self.key {
            Some(own) if own == *key && self.revoked => Err(Refusal::Revoked),
            Some(own) if own == *key => Ok(()),
            _ => Err(Refusal::UnknownDevice),
        }
    }

    /// Gives the name to the holder of `key`, who may then enrol: the place may have changed with the key.
    pub(crate) fn redeem(
        &mut self,
        digest: &[u8; 32],
        key: PublicKey,
        now: u64,
    ) -> Result<Redeemed, Refusal> {
        let invite = self.invite.as_mut().filter(|invite| invite.digest == *digest);
        let invite = invite.ok_or(Refusal::InviteUnknown)?;
        if invite.offer.is_some() && now > invite.expires {
            return Err(Refusal::InviteExpired);
        }
        let Some(terms) = invite.offer.take() else {
            return if self.key == Some(key) { Ok(Redeemed::Before) } else { Err(Refusal::InviteUsed) };
        };
        (self.key, self.revoked, self.terms) = (Some(key), false, terms);
        self.watch.settling = std::mem::take(&mut self.watch.offered_settling);
        self.watch.radio = None;
        self.allow_enrolment(now);
        self.unlock();
        Ok(Redeemed::Now)
    }

    /// Lets it enrol again for a time. Its place stays until that has succeeded.
    pub(crate) fn allow_enrolment(&mut self, now: u64) {
        self.watch.enrol_again_from = self.enrolled.as_ref().map(|_| now);
    }

    pub(crate) fn enrol_again_until(&self, now: u64) -> Option<u64> {
        let from = self.watch.enrol_again_from.filter(|&from| now.abs_diff(from) < ENROL_AGAIN_SECONDS)?;
        Some(from + ENROL_AGAIN_SECONDS)
    }

    pub(crate) fn may_enrol(&self, now: u64) -> bool {
        self.enrolled.is_none() || self.enrol_again_until(now).is_some()
    }

    /// Forgets the permissions that do not hold now, so that no step of the clock brings them back.
    pub(crate) fn drop_lapsed_permissions(&mut self, now: u64) {
        self.watch.settling.drop_if_lapsed(now);
        if self.enrol_again_until(now).is_none() {
            self.watch.enrol_again_from = None;
        }
    }

    /// Takes a new place, in place of any old one.
    pub(crate) fn enrol(
        &mut self,
        attempt: AttemptId,
        template: &NewTemplate,
        radio: Option<Radio>,
        now: u64,
    ) {
        let Watch { settling, offered_settling, .. } = self.watch;
        self.reset();
        (self.watch.radio, self.watch.channels) = (radio, template.channels.clone());
        let transmitters = template.transmitters.clone();
        self.enrolled = Some(Enrolled { attempt, time: now, transmitters, template: template.id });
        (self.watch.settling, self.watch.offered_settling) = (settling.begun(now), offered_settling);
    }

    /// Takes another template of the same place.
    pub(crate) fn revise(&mut self, template: &NewTemplate) {
        if let Some(enrolled) = &mut self.enrolled {
            (enrolled.template, enrolled.transmitters) = (template.id, template.transmitters.clone());
            self.watch.channels.clone_from(&template.channels);
            self.date_candidates(template.unconfirmed_since);
        }
    }

    /// Takes the date of its template's oldest candidate. Release 0.2 did not date all, but none precedes the enrolment.
    pub(crate) fn date_candidates(&mut self, since: Option<u64>) {
        self.watch.unconfirmed_since =
            since.zip(self.enrolled.as_ref()).map(|(since, enrolled)| since.max(enrolled.time));
    }

    /// Forgets the place and the failures. Recordings stay seen.
    pub(crate) fn reset(&mut self) {
        (self.enrolled, self.strikes, self.margin) = Default::default();
        self.watch = Watch::default();
    }

    /// Takes a live recording's word, or the operator's, that the device is in its place.
    pub(crate) fn unlock(&mut self) {
        self.watch.guesses = 0;
        self.strikes.forgive();
    }

    /// Has the device settle from now on or, if it is about to enrol, from its enrolment. Says whether it can.
    pub(crate) fn settle(&mut self, seconds: u64, now: u64) -> bool {
        let wanted = Settling::FromEnrolment(seconds);
        match (self.key.is_some() && !self.revoked, self.may_enrol(now)) {
            (true, false) => self.watch.settling = wanted.begun(now),
            (true, true) => self.watch.settling = wanted,
            (false, _) if self.offer().is_some() => self.watch.offered_settling = wanted,
            (false, _) => return false,
        }
        true
    }

    /// The settling that is under way or to come, in words.
    pub(crate) fn settling(&self, now: u64) -> Option<String> {
        let is_stale = self.watch.settling.awaits_enrolment() && !self.may_enrol(now);
        self.watch
            .settling
            .describe(now)
            .filter(|_| !is_stale)
            .or_else(|| self.watch.offered_settling.describe(now))
    }

    /// Says whether there was any to end.
    pub(crate) fn end_settling(&mut self, now: u64) -> bool {
        let was_on = self.settling(now).is_some();
        (self.watch.settling, self.watch.offered_settling) = Default::default();
        was_on
    }

    /// Shuts the device out, and with it whoever holds an invite for its name.
    pub(crate) fn revoke(&mut self) {
        (self.revoked, self.invite, self.watch.enrol_again_from) = (true, None, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 24 * 3600;

    pub(super) fn enrolled() -> Device {
        let (attempt, template) = (AttemptId([1; 16]), TemplateId([2; 16]));
        let enrolled = Enrolled { attempt, time: 0, transmitters: Transmitters::default(), template };
        Device { enrolled: Some(enrolled), ..Device::new("door".parse().unwrap()) }
    }

    #[test]
    fn the_permission_to_enrol_again_ends_whatever_the_clock_does() {
        let mut device = enrolled();
        assert!(!device.may_enrol(10 * DAY));
        device.allow_enrolment(10 * DAY);
        let times = [10 * DAY, 11 * DAY - 1, 11 * DAY, DAY];
        assert_eq!(times.map(|now| device.may_enrol(now)), [true, true, false, false]);
    }

    #[test]
    fn a_settling_from_a_clock_that_was_years_ahead_does_not_last_for_years() {
        let mut settling = Settling::FromEnrolment(DAY).begun(800 * DAY);
        assert_eq!(settling.end(70 * DAY), None);
        settling.drop_if_lapsed(70 * DAY);
        assert_eq!(settling.end(800 * DAY), None);
    }
}
