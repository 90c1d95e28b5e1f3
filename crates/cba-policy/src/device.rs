//! What the server knows of a device.

use cba_proto::{
    Assurance, DeviceName, PublicKey, Release,
    csi::Mac,
    distance::RoundTrip,
    server::Refusal,
    settings::{Channels, Radio},
    wire::Transmitters,
};
use serde::{Deserialize, Serialize};

use crate::{
    Allowance, AttemptId, Attempts, Attested, Calibrated, Cause, ChannelChoice, Demand, Diagnosis, HistoryId,
    Invitation, Labels, Margin, Order, Outcome, PlaceCertificate, Presence, RollingCode, Sealing, Settling,
    Sightings, TemplateId, Terms, Undecided,
};

/// Times are Unix seconds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Device {
    pub name: DeviceName,
    /// None until the first invite is redeemed.
    pub key: Option<PublicKey>,
    pub revoked: bool,
    pub terms: Terms,
    /// The latest invite, unless the device was revoked since.
    pub invite: Option<Invitation>,
    /// It holds for every invite, until the operator lifts it.
    pub demand: Option<Demand>,
    /// What its present key came with.
    pub attested: Option<Attested>,
    /// That of its TA, at its latest registration, enrolment or attempt.
    pub release: Option<Release>,
    /// Whether the holder of its present key has ever said that it is the software TEE.
    pub is_software: bool,
    pub rolling_code: RollingCode,
    pub certificate_expires: Option<u64>,
    /// The latest that was issued. Nothing takes it back.
    pub place_certificate: Option<PlaceCertificate>,
    /// The device that had the key first, if its latest request for a place certificate was refused for that.
    pub shares_key_with: Option<DeviceName>,
    pub allowance: Option<Allowance>,
    /// When it was allowed to calibrate and to enrol.
    pub permit: Option<u64>,
    pub calibrated: Option<Calibrated>,
    pub place: Option<Place>,
    /// Whether it has ever had a place, or may have had one that a restore has forgotten.
    pub has_enrolled: bool,
    pub settling: Settling,
    /// Changes with each settling, so that a recording teaches only the one in which it began.
    pub settling_serial: u32,
    pub attempts: Attempts,
    pub undecided: Undecided,
    pub last_proof: Option<u64>,
    /// As the operator was last told. There is none unless it has a place and is not revoked.
    pub presence: Option<Presence>,
    /// The store's, which no rule reads.
    pub history: Option<HistoryId>,
    pub labels: Labels,
    pub order: Option<Order>,
    /// The end of whichever of its place certificates lasts longest, which need not be the latest.
    pub certified_until: u64,
    /// When the operator is to hear that the latest has not been renewed, by the clock.
    pub half_spent: Option<u64>,
    /// Whether a heartbeat since its last match was a replay.
    pub has_replayed: bool,
    pub sealing: Sealing,
    /// That of the TPM in which the key of each invite must be, until the operator lifts that.
    pub endorsement_key: Option<PublicKey>,
    /// Whether its present key was shown to be in one.
    pub is_in_tpm: bool,
}

/// An enrolment, and what has been seen of it since.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub attempt: AttemptId,
    pub time: u64,
    /// What the TA said at the enrolment. Release 0.1 stored none.
    pub radio: Option<Radio>,
    /// The shortest of the enrolment. A built-in radio has none, and release 0.2 measured none.
    pub round_trip: Option<RoundTrip>,
    /// The latest that was over the limit, until the device matches again.
    pub too_far: Option<RoundTrip>,
    pub template: TemplateId,
    // These five are the template's.
    pub layout: Vec<(Mac, u8)>,
    pub transmitters: Transmitters,
    pub channels: Vec<u8>,
    pub unconfirmed_since: Option<u64>,
    pub is_unsafe: bool,
    /// When the layout last changed.
    pub rearranged: u64,
    pub margin: Margin,
    pub diagnosis: Diagnosis,
    /// The last one that got a verdict.
    pub last_heartbeat: Option<(u64, Outcome)>,
    pub sightings: Sightings,
}

impl Device {
    pub fn new(name: DeviceName) -> Self {
        Self {
            name,
            key: None,
            revoked: false,
            terms: Terms::default(),
            invite: None,
            demand: None,
            attested: None,
            release: None,
            is_software: false,
            rolling_code: RollingCode::default(),
            certificate_expires: None,
            place_certificate: None,
            shares_key_with: None,
            allowance: None,
            permit: None,
            calibrated: None,
            place: None,
            has_enrolled: false,
            settling: Settling::Off,
            settling_serial: 0,
            attempts: Attempts::default(),
            undecided: Undecided::default(),
            last_proof: None,
            presence: None,
            history: None,
            labels: Labels::new(),
            order: None,
            certified_until: 0,
            half_spent: None,
            has_replayed: false,
            sealing: Sealing::default(),
            endorsement_key: None,
            is_in_tpm: false,
        }
    }

    pub fn state(&self) -> &'static str {
        match self {
            Self { revoked: true, .. } => "revoked",
            Self { key: None, .. } => "invited",
            Self { place: None, .. } => "registered",
            _ => "enrolled",
        }
    }

    /// Whether the holder of `key` may act as this device.
    pub fn authorise(&self, key: &PublicKey) -> Result<(), Refusal> {
        match self.key {
            Some(own) if own == *key && self.revoked => Err(Refusal::Revoked),
            Some(own) if own == *key && self.is_overrated() => Err(Refusal::SoftwareTee),
            Some(own) if own == *key => Ok(()),
            _ => Err(Refusal::UnknownDevice),
        }
    }

    /// Whether the operator has vouched for a TEE that it does not have.
    pub fn is_overrated(&self) -> bool {
        self.is_software
            && self.terms.assurance > if self.is_in_tpm { Assurance::Tpm } else { Assurance::Software }
    }

    pub fn round_trip_limit(&self) -> RoundTrip {
        RoundTrip::limit(self.place.as_ref().and_then(|place| place.round_trip))
    }

    /// Those of its waiting invite, or else its own.
    pub fn coming_terms(&self, now: u64) -> &Terms {
        self.open_offer(now).map_or(&self.terms, |offer| &offer.terms)
    }

    pub fn cause(&self) -> Option<Cause> {
        self.valid_place()?.diagnosis.cause
    }

    /// The place that it may prove.
    pub fn valid_place(&self) -> Option<&Place> {
        self.place.as_ref().filter(|_| !self.revoked)
    }

    /// Its radio, if its recordings go from channel to channel.
    pub fn touring_radio(&self) -> Option<&Radio> {
        self.place.as_ref()?.radio.as_ref().filter(|radio| match self.terms.channels {
            ChannelChoice::One => false,
            ChannelChoice::Several(_) => true,
            ChannelChoice::Auto => !radio.channels.is_empty(),
        })
    }

    /// The channels that its proofs visit in turn. With none, they stay on that of the settings.
    pub fn tour(&self) -> Channels {
        let place = self.touring_radio().and(self.place.as_ref());
        place.and_then(|place| place.channels.clone().try_into().ok()).unwrap_or_default()
    }

    /// Where its heartbeats look for an access point that has changed its channel.
    pub fn searchable_channels(&self) -> Vec<u8> {
        let tunable = self.touring_radio().map(|radio| radio.channels.to_vec());
        tunable.filter(|channels| !channels.is_empty()).unwrap_or_else(|| self.terms.listed_channels())
    }
}
