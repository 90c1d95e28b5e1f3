//! Commands that change one device.

use std::time::Duration;

use cba_proto::{Assurance, DeviceName, invite, wire::Secret};
use csi_match::Template;
use serde_json::json;
use zeroize::Zeroizing;

use super::{
    attestation, audit, fleet::OperatorKeyFile, lock_device, print, save, settle, tell, terms::Changes,
};
use crate::{
    clock,
    device::{Demand, Device, Invitation, SealedPairing, Settling, Terms},
    error::{Error, Result},
    home::Home,
    keys::random,
    store::{Store, Transaction},
};

#[derive(clap::Args)]
pub(super) struct Invite {
    /// The device's name, which its proofs will carry
    name: DeviceName,
    /// How long the invite can be redeemed
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = clock::parse_lifetime)]
    expires: Duration,
    /// Have it settle from its enrolment on, for 24h or as long as given; see `cba-server settle`
    #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = settle::USUAL_TIME)]
    #[arg(value_parser = parse_settle)]
    settle: Option<Duration>,
    #[command(flatten)]
    changes: Changes,
    #[command(flatten)]
    attestation: attestation::Options,
    #[command(flatten)]
    operator: OperatorKeyFile,
}

fn parse_settle(text: &str) -> Result<Duration, String> {
    let is_name = text.starts_with(char::is_alphabetic);
    let hint = if is_name { "; if this is the device's name, put it before --settle" } else { "" };
    settle::parse_time(text).map_err(|problem| problem + hint)
}

impl Invite {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let (name, operator) = (self.name, self.operator.read(home)?);
        let (pairing, attestation_key) = (self.changes.read_pairing(home)?, self.attestation.read_key()?);
        let (token, expires) = (Secret::new(random()?), clock::now() + self.expires.as_secs());
        let mut store = home.store()?;
        let (text, device, settling, demand, had_demand) = store.write(|tables| {
            // The lock keeps two invites from adding namesakes at once.
            let fleet = tables.lock_fleet()?;
            if tables.device(&name)?.is_none()
                && let Some(namesake) = tables.namesake(&name)?
            {
                return Err(Error::Namesake(namesake));
            }
            let mut device = tables.lock_or_add_device(&name)?;
            let mut terms = device.open_offer(clock::now()).unwrap_or(&device.terms).clone();
            self.changes.apply(&mut terms, pairing.as_ref())?;
            let sensor = terms.pairing.as_ref().map(|paired| paired.sensor.clone());
            let mut attestation = tables.attestation(&name)?;
            let had_demand = attestation.demand.is_some();
            attestation.demand =
                self.attestation.apply(name, attestation.demand, attestation_key.as_ref())?;
            if attestation.demand.is_some() && terms.assurance == Assurance::Software {
                return Err(Error::AttestedSoftware(name));
            }
            tables.save_attestation(&name, &attestation)?;
            let demand = attestation.demand.as_ref().map(Demand::to_json);
            let detail =
                json!({ "expires": clock::format(expires), "terms": terms.to_json(), "attestation": demand });
            audit(tables, Some(&name), "invite", detail)?;
            if device.key.is_none() {
                device.terms = terms.clone();
            }
            device.invite = Some(Invitation { digest: token.digest(), expires, offer: Some(terms) });
            let ended =
                settle::end(tables, &mut device, "invite")?.then(|| format!("{name} settles no longer"));
            let settling = self.settle.map(|time| {
                device.watch.offered_settling = Settling::FromEnrolment(time.as_secs());
                settle::announce(tables, &device, clock::now())
            });
            let settling = settling.transpose()?.or(ended);
            tables.index_invite(&device)?;
            save(home, tables, &mut device)?;
            let (servers, keys) = (fleet.servers.clone(), fleet.key_set()?);
            let invite = invite::Invite { device: name, token, expires, servers, keys, sensor };
            let text = Zeroizing::new(fleet.with_hand_overs(&fleet.sign_invite(invite, &operator)?)?);
            Ok((text, device, settling, attestation.demand, had_demand))
        })?;
        print(&text)?;
        tell(format_args!("the invite for {name} works once, until {}", clock::format(expires)));
        if let Some(demand) = demand {
            tell(format_args!(
                "only the device with the attestation key {} can redeem it, with the measurement {}",
                demand.fingerprint(),
                demand.listed_measurements().join(" or ")
            ));
        } else if had_demand {
            tell(format_args!("{name} need no longer be attested: whoever holds its invite can redeem it"));
        }
        attestation::warn_if_key_is_shared(&mut store, &name, attestation_key.as_ref())?;
        if let Some(settling) = settling {
            tell(settling);
        }
        let terms = device.offer().unwrap_or(&device.terms);
        if device.key.is_some() {
            let sensor = match &terms.pairing {
                _ if terms.sensor_key() == device.terms.sensor_key() => String::new(),
                Some(paired) => format!(" and another sensor, at {}", paired.sensor.address),
                None => " and no sensor".into(),
            };
            tell(format_args!(
                "warning: {name} exists; redeeming this invite replaces its key, with the assurance {}{sensor}, and \
                 enrolling then replaces its place",
                terms.assurance
            ));
        }
        if terms.pairing.is_none() {
            tell("without --sensor, the device can record only if its OP-TEE has a radio driver built in");
        }
        warn_if_shared(&mut store, &name, pairing.as_ref())
    }
}

fn warn_if_shared(store: &mut Store, name: &DeviceName, pairing: Option<&SealedPairing>) -> Result<()> {
    let Some(key) = pairing.map(|paired| paired.sensor.key) else { return Ok(()) };
    let uses_it = |terms: &Terms| terms.sensor_key() == Some(key);
    let devices = store.read(|tables| tables.devices())?;
    let mut others = devices.iter().filter(|other| other.name != *name);
    if let Some(other) = others.find(|other| {
        !other.revoked && uses_it(&other.terms) || other.open_offer(clock::now()).is_some_and(uses_it)
    }) {
        let other = other.name;
        tell(format_args!(
            "warning: this sensor is already paired with {other}; both would prove the sensor's place"
        ));
    }
    Ok(())
}

#[derive(clap::Args)]
pub(super) struct Configure {
    /// The device
    name: DeviceName,
    #[command(flatten)]
    changes: Changes,
}

impl Configure {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let (name, pairing) = (self.name, self.changes.read_pairing(home)?);
        let mut store = home.store()?;
        let (before, device) = store.write(|tables| {
            let mut device = lock_device(tables, &name)?;
            let before = device.clone();
            let offer = device.invite.as_mut().and_then(|invite| invite.offer.as_mut());
            for terms in offer.into_iter().chain([&mut device.terms]) {
                self.changes.apply(terms, pairing.as_ref())?;
            }
            let next_terms = device.offer().unwrap_or(&device.terms);
            if next_terms.assurance == Assurance::Software && tables.attestation(&name)?.demand.is_some() {
                return Err(Error::AttestedSoftware(name));
            }
            if device != before {
                tables.save_device(&device)?;
                audit(tables, Some(&name), "configure", json!({ "terms": device.terms.to_json() }))?;
            }
            Ok::<_, Error>((before, device))
        })?;
        if device == before {
            tell(format_args!("nothing changed; `cba-server show {name}` lists the settings"));
            return Ok(());
        }
        tell(format_args!("{name} gets the change at its next contact"));
        if device.enrolled.is_some() && !device.terms.hears_like(&before.terms) {
            tell(format_args!(
                "warning: a template is useless on another channel, bandwidth or radio; \
                 if this changes one, run `cba-server reset {name} --keep-place`, then `cba enroll` on the device"
            ));
        }
        if !device.terms.hears_like(&before.terms)
            && store.read(|tables| tables.calibration(&before))?.is_some()
        {
            tell(
                "warning: a calibration holds only for its own channels, bandwidth and sensor; if this changes \
                 one, run `cba calibrate` on the device again before it enrols",
            );
        }
        if device.enrolled.is_some() && device.terms.strictness > before.terms.strictness {
            let template = Template::from_bytes(&store.read(|tables| tables.template(&name))?);
            if template.is_ok_and(|template| !template.can_meet(device.terms.strictness)) {
                tell(format_args!(
                    "warning: its links are too poor for this strictness, and its proofs will be refused; go back with \
                     `cba-server configure {name} --strictness {}`",
                    before.terms.strictness
                ));
            }
        }
        if before.terms.assurance == Assurance::Software && device.terms.assurance > Assurance::Software {
            tell(
                "warning: this vouches for the key that it has now; if that was ever outside a TEE, invite it again",
            );
        }
        warn_if_shared(&mut store, &name, pairing.as_ref())
    }
}

/// The caller saves the device.
pub(super) fn clear_attempts(tables: &mut Transaction, device: &mut Device) -> Result<()> {
    let detail = json!({ "unaccepted_attempts": device.watch.guesses });
    device.unlock();
    audit(tables, Some(&device.name), "unlock", detail)
}

pub(super) fn unlock(home: &Home, name: &DeviceName) -> Result<()> {
    let device = home.store()?.write(|tables| {
        let mut device = lock_device(tables, name)?;
        clear_attempts(tables, &mut device)?;
        save(home, tables, &mut device).map(|()| device)
    })?;
    if device.revoked {
        tell(format_args!("{name} is still revoked; it returns with `cba-server invite {name}`"));
    } else {
        tell(format_args!("no attempt counts against {name} any more"));
    }
    Ok(())
}

pub(super) fn delete(home: &Home, name: &DeviceName) -> Result<()> {
    home.store()?.write(|tables| {
        let mut device = lock_device(tables, name)?;
        let key = device.key.map(|key| key.id().to_string());
        tables.announce(&mut device, None, "deleted")?;
        tables.delete_device(name)?;
        audit(tables, Some(name), "delete", json!({ "key": key }))
    })?;
    tell(format_args!("{name} is deleted, and its name is free"));
    Ok(())
}

pub(super) fn reset(home: &Home, name: &DeviceName, keep_place: bool) -> Result<()> {
    let (device, was_settling) = home.store()?.write(|tables| {
        let mut device = lock_device(tables, name)?;
        let was_settling = settle::end(tables, &mut device, "reset")?;
        if keep_place {
            device.allow_enrolment(clock::now());
        } else {
            device.reset();
            tables.delete_template(name)?;
        }
        audit(tables, Some(name), "reset", json!({ "keeps_place": keep_place }))?;
        save(home, tables, &mut device).map(|()| (device, was_settling))
    })?;
    if was_settling {
        tell(format_args!("{name} settles no longer"));
    }
    if device.revoked {
        tell(format_args!("{name} is still revoked; it returns with `cba-server invite {name}`"));
    } else {
        let until =
            device.enrol_again_until(clock::now()).map(|end| format!(" until {}", clock::format(end)));
        let until = until.unwrap_or_default();
        tell(format_args!(
            "{name} can enrol again{until}: run `cba enroll` on it, at its place, after any `cba calibrate`"
        ));
    }
    Ok(())
}

pub(super) fn revoke(home: &Home, name: &DeviceName) -> Result<()> {
    let certificate = home.store()?.write(|tables| {
        let mut device = lock_device(tables, name)?;
        settle::end(tables, &mut device, "revoke")?;
        device.revoke();
        tables.index_invite(&device)?;
        // Whoever had its key may have made it, to weaken the next enrolment.
        tables.delete_calibration(name)?;
        audit(tables, Some(name), "revoke", json!({}))?;
        save(home, tables, &mut device).map(|()| device.watch.place_certificate)
    })?;
    tell(format_args!("{name} is revoked"));
    if let Some(issued) = certificate.filter(|issued| issued.expires >= clock::now()) {
        tell(format_args!("TLS servers take its place certificate until {}", clock::format(issued.expires)));
    }
    Ok(())
}
