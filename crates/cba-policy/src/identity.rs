//! Who may act as a device: invites, keys and revocation.

use std::net::SocketAddr;

use cba_proto::{Assurance, PublicKey, Release, server::Refusal};
use csi_match::Template;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    Attested, Demand, Denied, Device, Effect, MAX_MEASUREMENTS, RollingCode, Settling, Step, TemplateId,
    Terms, date,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Invitation {
    /// The hash of its token.
    pub digest: [u8; 32],
    pub expires: u64,
    /// By a restore or an upgrade, whatever the clock says.
    pub is_closed: bool,
    /// There is none once it is redeemed.
    pub offer: Option<Offer>,
}

/// What redeeming an invite brings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub terms: Terms,
    pub settling: Settling,
}

/// Whoever asks to redeem an invite.
pub struct Applicant {
    pub key: PublicKey,
    /// What its evidence is worth under the device's demand.
    pub shown: Result<Attested, Refusal>,
    /// The endorsement key of the TPM that has vouched for `key`.
    pub endorsed_by: Option<PublicKey>,
    pub is_software: bool,
    pub peer: SocketAddr,
}

impl Invitation {
    /// Unless it has been redeemed.
    pub fn close(&mut self, now: u64) {
        if self.offer.is_some() {
            (self.is_closed, self.expires) = (true, self.expires.min(now));
        }
    }
}

impl Device {
    /// That of an invite which is not yet redeemed.
    pub fn offer(&self) -> Option<&Offer> {
        self.invite.as_ref()?.offer.as_ref()
    }

    /// The same, while it can still be redeemed.
    pub fn open_offer(&self, now: u64) -> Option<&Offer> {
        self.invite.as_ref().filter(|invite| now <= invite.expires && !invite.is_closed)?.offer.as_ref()
    }

    /// Whether an invite has expired unredeemed, and the device has not shown since that it needs none.
    pub fn lacks_invite(&self, now: u64) -> bool {
        let last_heartbeat = self.place.as_ref().and_then(|place| Some(place.last_heartbeat?.0));
        let expires = self.invite.as_ref().map(|invite| invite.expires);
        self.offer().is_some()
            && self.open_offer(now).is_none()
            && self.last_proof.max(last_heartbeat) <= expires
    }

    /// The holder of a key that lost the reply may redeem its invite again.
    pub fn may_redeem(&self, digest: &[u8; 32], key: PublicKey, now: u64) -> Result<(), Refusal> {
        match self.invite.as_ref().filter(|invite| invite.digest == *digest).map(|invite| &invite.offer) {
            None => Err(Refusal::InviteUnknown),
            Some(None) if self.key != Some(key) => Err(Refusal::InviteUsed),
            Some(Some(_)) if self.open_offer(now).is_none() => Err(Refusal::InviteExpired),
            _ => Ok(()),
        }
    }
}

impl Step<'_> {
    /// Replaces any earlier invite, and the demand. Says whether that has ended a settling.
    pub fn invite(
        &mut self,
        digest: [u8; 32],
        expires: u64,
        offer: Offer,
        (demand, endorsement_key): (Option<Demand>, Option<PublicKey>),
        may_replace: bool,
    ) -> Result<bool, Denied> {
        let Device { name, key, revoked, has_enrolled, .. } = *self.device;
        if (revoked || has_enrolled) && !may_replace {
            let past = match key {
                _ if revoked => "is revoked",
                Some(_) => "has been enrolled",
                None => "may have been enrolled after the backup that was restored",
            };
            return Err(Denied::NeedsReplace(name, past));
        }
        let assurance = offer.terms.assurance;
        if endorsement_key
            .map_or(assurance == Assurance::Tpm, |_| assurance > Assurance::Tpm || demand.is_some())
        {
            return Err(Denied::Endorsement(name));
        }
        match &demand {
            Some(_) if offer.terms.assurance == Assurance::Software => {
                return Err(Denied::AttestedSoftware(name));
            }
            Some(demand) if demand.measurements.len() > MAX_MEASUREMENTS => {
                return Err(Denied::TooManyMeasurements(name));
            }
            _ => {}
        }
        let (terms, attestation) = (offer.terms.to_json(), demand.as_ref().map(Demand::to_json));
        let replaces = revoked || has_enrolled;
        self.audit(
            "invite",
            json!({ "expires": date(expires), "terms": terms, "attestation": attestation, "endorsement_key": endorsement_key.map(|key| key.id().to_string()), "replaces": replaces }),
        );
        let was_settling = self.end_settling("invite");
        if let Some(settles) = offer.settling.describe() {
            self.audit("settle", json!({ "settles": settles }));
        }
        if key.is_none() && !has_enrolled {
            self.device.sealing.salt.get_or_insert(digest);
        }
        if self.device.key.is_none() {
            self.device.terms = offer.terms.clone();
        }
        self.device.invite = Some(Invitation { digest, expires, is_closed: false, offer: Some(offer) });
        (self.device.demand, self.device.endorsement_key) = (demand, endorsement_key);
        Ok(was_settling)
    }

    /// Gives the name to the applicant, who may then enrol: the place may have changed with the key.
    pub fn redeem(
        &mut self,
        digest: &[u8; 32],
        Applicant { key, shown, endorsed_by, is_software, peer }: Applicant,
        certificate_expires: u64,
    ) -> Result<(), Refusal> {
        self.device.may_redeem(digest, key, self.now.unix)?;
        let allowed = |demand: &Demand| match shown? {
            shown if demand.measurements.contains(&shown.measurement) => Ok(shown),
            shown => Err(Refusal::MeasurementNotAllowed(shown.measurement)),
        };
        let attested = self.device.demand.as_ref().map(allowed).transpose()?;
        if self.device.endorsement_key.is_some() && self.device.endorsement_key != endorsed_by {
            return Err(Refusal::WrongTpm);
        }
        if is_software && self.device.offer().is_some_and(|offer| offer.terms.assurance > Assurance::Tpm) {
            return Err(Refusal::SoftwareTee);
        }
        self.device.certificate_expires = Some(certificate_expires);
        let Some(offer) = self.device.invite.as_mut().and_then(|invite| invite.offer.take()) else {
            return Ok(());
        };

        let mut detail =
            json!({ "key": key.id().to_string(), "replaced": self.device.key.is_some(), "peer": peer });
        if let Some(Attested { fingerprint, measurement, .. }) = attested {
            detail["attested"] =
                json!({ "key": hex::encode(fingerprint), "measurement": measurement.to_string() });
        }
        self.audit("register", detail);
        self.stop_settling("register");
        self.end_order("register");
        self.end_release("register");
        if self.device.key.is_some() {
            self.end_allowance("register");
        }
        let device = &mut *self.device;
        (device.key, device.revoked, device.attested) = (Some(key), false, attested);
        (device.terms, device.settling, device.permit) = (offer.terms, offer.settling, Some(self.now.unix));
        (device.is_software, device.rolling_code) = (is_software, RollingCode::default());
        device.is_in_tpm = device.endorsement_key.is_some();
        device.attempts.forgive();
        self.doubt_site();
        Ok(())
    }

    /// A request of its TA has told that.
    pub fn note_release(&mut self, release: Release) {
        self.device.release = Some(release);
    }

    pub fn renew(&mut self, expires: u64, had_lapsed: bool) {
        self.device.certificate_expires = Some(expires);
        self.audit("renew", json!({ "expires": date(expires), "lapsed": had_lapsed }));
    }

    /// Takes new terms for the device and for its waiting invite, and says whether they are a change.
    pub fn configure(&mut self, terms: Terms, offered: Option<Terms>) -> Result<bool, Denied> {
        if offered.as_ref().unwrap_or(&terms).assurance == Assurance::Software && self.device.demand.is_some()
        {
            return Err(Denied::AttestedSoftware(self.device.name));
        }
        let (device, is_endorsed) = (&*self.device, self.device.endorsement_key.is_some());
        let is_unfounded = |terms: &Terms, is_in_tpm: bool| terms.assurance == Assurance::Tpm && !is_in_tpm;
        if is_unfounded(&terms, if device.key.is_some() { device.is_in_tpm } else { is_endorsed })
            || device.offer().and(offered.as_ref()).is_some_and(|terms| is_unfounded(terms, is_endorsed))
        {
            return Err(Denied::Endorsement(device.name));
        }
        if self.device.is_software && terms.assurance > self.device.terms.assurance.max(Assurance::Tpm) {
            return Err(Denied::SoftwareTee(self.device.name));
        }
        let before = self.device.clone();
        self.device.terms = terms;
        let offer = self.device.invite.as_mut().and_then(|invite| invite.offer.as_mut());
        offer.zip(offered).into_iter().for_each(|(offer, terms)| offer.terms = terms);
        let is_change = *self.device != before;
        if is_change {
            self.audit("configure", json!({ "terms": self.device.terms.to_json() }));
        }
        Ok(is_change)
    }

    /// Shuts the device out, and with it whoever holds an invite for its name.
    pub fn revoke(&mut self) {
        self.end_settling("revoke");
        self.end_allowance("revoke");
        self.end_order("revoke");
        self.end_release("revoke");
        self.doubt();
        let device = &mut *self.device;
        // Whoever had its key may have made the calibration, to weaken the next enrolment.
        (device.revoked, device.invite, device.permit, device.calibrated) = (true, None, None, None);
        self.effects.push(Effect::Calibration(None));
        self.audit("revoke", json!({ "key": self.device.key.map(|key| key.id().to_string()) }));
    }

    pub fn delete(&mut self) {
        self.announce(None, "deleted");
        self.audit("delete", json!({ "key": self.device.key.map(|key| key.id().to_string()) }));
        *self.device = Device::new(self.device.name);
        self.effects.push(Effect::Delete);
    }

    /// Closes all that was open in a backup, since it may have been spent or withdrawn since. Gives that in words.
    /// `template` is needed if it has candidates.
    pub fn restore(&mut self, template: Option<&Template>, id: TemplateId) -> Vec<&'static str> {
        let (now, device) = (self.now.unix, &mut *self.device);
        let open = [
            ("its invite", device.open_offer(now).is_some()),
            ("its permission to enrol", device.permit.take().is_some()),
            ("its order to enrol again", device.order.take().is_some()),
            ("the release of its secrets", device.sealing.release.take().is_some()),
            ("its allowance", device.allowance.take().is_some()),
            ("its settling", device.settles().is_some()),
            ("what settling had taught it", template.is_some()),
        ];
        device.has_enrolled |= open[..2].iter().any(|&(_, was_open)| was_open);
        device.invite.iter_mut().for_each(|invite| invite.close(now));
        self.doubt();
        self.discard(template, id, "restore");
        let closed = Vec::from_iter(open.into_iter().filter_map(|(what, was_open)| was_open.then_some(what)));
        if !closed.is_empty() {
            self.audit("restore", json!({ "closed": closed }));
        }
        closed
    }
}
