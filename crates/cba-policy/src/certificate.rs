//! Place certificates: for a match, or without one on the operator's word. Nothing here signs a proof or teaches.

use std::time::Duration;

use cba_proto::{Assurance, DeviceName, PublicKey, server::Refusal};
use serde::{Deserialize, Serialize};
use serde_json::json;
use strum::IntoStaticStr;

use crate::{Cause, Denied, Device, Rules, Ruling, Step, date};

pub const MAX_ALLOWANCE: Duration = Duration::from_hours(90 * 24);
/// A shorter one would only hurry the device's heartbeats.
const SHORTEST_EXCUSED_SECONDS: u64 = 60;
/// A certificate ages through an outage of the servers too. Afterwards its device gets so long to renew it.
const RETURN_SECONDS: u64 = 60;
/// How far a clock may be set back before an allowance ends.
const SET_BACK_SECONDS: u64 = 3600;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PlaceCertificate {
    pub key: PublicKey,
    pub expires: u64,
    pub basis: Basis,
    /// The listening time at which the operator is to hear that it has not been renewed, until they have.
    pub warn_at: Option<u64>,
}

/// Why a certificate was issued.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Basis {
    Match,
    Grace,
    Allowance,
}

impl Basis {
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// The operator's word that a device gets certificates, whatever its heartbeats show.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Allowance {
    pub from: u64,
    pub until: u64,
    pub reason: String,
}

/// The right to issue a place certificate. Only an accepted live heartbeat makes one, or [`Step::excuse`].
#[derive(Debug)]
pub struct PlaceGrant {
    subject: (DeviceName, Assurance, PublicKey),
    validity: (u64, u64),
    basis: Basis,
}

impl PlaceGrant {
    pub fn subject(&self) -> (DeviceName, Assurance, PublicKey) {
        self.subject
    }

    /// Its first and last Unix second.
    pub fn validity(&self) -> (u64, u64) {
        self.validity
    }

    pub fn basis(&self) -> Basis {
        self.basis
    }
}

impl Device {
    pub fn certificate_lifetime(&self, rules: &Rules) -> u64 {
        self.terms.certificate_seconds.unwrap_or(rules.place_certificate_lifetime.as_secs())
    }

    /// Until then, TLS servers take some place certificate of it.
    pub fn last_certified_second(&self) -> u64 {
        self.place_certificate.map_or(0, |latest| latest.expires).max(self.certified_until)
    }

    /// The grounds on which a heartbeat that has just been refused so gets a certificate, and when they end.
    pub fn excuse(&self, refusal: &Refusal, now: u64) -> Option<(Basis, u64)> {
        use Refusal::*;
        let is_mismatch = matches!(refusal, Mismatch | StillSettling);
        let is_about_the_place = is_mismatch
            || matches!(
                refusal,
                TooLittleEvidence | Replayed | Late | TooFar | NoMeasurement | NotEnrolled | UnsafeTemplate
            );
        let allowance =
            self.allowance.as_ref().filter(|_| is_about_the_place).map(|one| (Basis::Allowance, one.until));
        let busy = self.place.as_ref().filter(|place| {
            is_mismatch
                && place.diagnosis.cause == Some(Cause::Busy)
                && !place.diagnosis.was_gone
                && place.sightings.last_match <= now
        });
        let grace = busy.map(|place| (Basis::Grace, place.sightings.last_match + self.terms.grace_seconds));
        [allowance, grace].into_iter().flatten().find(|&(_, end)| now < end && !self.revoked)
    }
}

impl Step<'_> {
    pub fn allow(&mut self, time: Duration, reason: &str) -> Result<u64, Denied> {
        if self.device.revoked {
            return Err(Denied::Revoked(self.device.name));
        }
        let (from, until) = (self.now.unix, self.now.unix + time.min(MAX_ALLOWANCE).as_secs());
        self.device.allowance = Some(Allowance { from, until, reason: reason.into() });
        self.audit("allow", json!({ "until": date(until), "reason": reason }));
        Ok(until)
    }

    /// Says whether there was one.
    pub fn end_allowance(&mut self, by: &'static str) -> bool {
        self.device.allowance.take().inspect(|_| self.audit("allow", json!({ "ended_by": by }))).is_some()
    }

    pub(crate) fn lapse_allowance(&mut self) {
        let (allowance, now) = (self.device.allowance.as_ref(), self.now.unix);
        if allowance.is_some_and(|one| now >= one.until || now + SET_BACK_SECONDS < one.from) {
            self.end_allowance("time");
        }
    }

    /// The ruling on a heartbeat that asked for a certificate for `key`, and has just been refused.
    pub fn excuse(&mut self, key: PublicKey, refusal: Refusal, rival: Option<DeviceName>) -> Ruling {
        let (now, assurance) = (self.now.unix, self.device.terms.assurance);
        let Some((basis, end)) = self.device.excuse(&refusal, now) else { return Ruling::Refused(refusal) };
        // It replaces the last one, so it must not end sooner.
        let last = self.device.place_certificate.map_or(0, |last| last.expires);
        self.certify(key, (basis, assurance), (now, end.max(last).max(now + SHORTEST_EXCUSED_SECONDS)), rival)
    }

    /// The audit log gets the first certificate for a key, on a basis or after a gap. `rival` is another device that
    /// has had one for the key.
    pub(crate) fn certify(
        &mut self,
        key: PublicKey,
        (basis, assurance): (Basis, Assurance),
        (from, latest): (u64, u64),
        rival: Option<DeviceName>,
    ) -> Ruling {
        let id = key.id().to_string();
        if std::mem::replace(&mut self.device.shares_key_with, rival) != rival && rival.is_some() {
            self.report("key-in-use", "device.key_in_use", json!({ "key": id, "other": rival }));
        }
        if rival.is_some() {
            return Ruling::Refused(Refusal::KeyInUse);
        }
        let (lifetime, before) =
            (self.device.certificate_lifetime(self.rules), self.device.place_certificate);
        let expires = latest.min(from + lifetime);
        // Towards the end of an excuse, each is shorter than the last. They neither put the warning off nor repeat it.
        let warn_in = (expires - from).saturating_sub(lifetime / 2);
        let ending = before.filter(|before| warn_in == 0 && before.basis == basis);
        let warn_at = ending.map_or(Some(self.now.listened + warn_in), |before| before.warn_at);
        self.device.certified_until = self.device.last_certified_second().max(expires);
        self.device.half_spent = Some(from + warn_in);
        self.device.place_certificate = Some(PlaceCertificate { key, expires, basis, warn_at });
        if before.is_none_or(|before| (before.key, before.basis) != (key, basis) || before.expires < from) {
            self.audit(
                "certificate",
                json!({ "key": id, "assurance": assurance.to_string(), "basis": basis.name() }),
            );
        }
        Ruling::Certificate(PlaceGrant {
            subject: (self.device.name, assurance, key),
            validity: (from, expires),
            basis,
        })
    }

    pub(crate) fn warn_of_lapse(&mut self) {
        let (cause, listened) = (self.device.cause(), self.now.listened);
        let Some(issued) = &mut self.device.place_certificate else { return };
        if self.device.half_spent.is_some_and(|time| self.now.unix > time) {
            issued.warn_at = issued.warn_at.map(|due| due.min(listened + RETURN_SECONDS));
        }
        if issued.warn_at.take_if(|due| listened > *due).is_some() && !self.device.revoked {
            let detail = json!({ "expires": date(issued.expires), "cause": cause.map(Cause::name) });
            self.report("certificate-expiring", "device.certificate_expiring", detail);
        }
    }
}
