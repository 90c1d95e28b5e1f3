//! Commands that change one device.

use cba_policy::{Device, SealedPairing, Step, Terms, date};
use cba_proto::{Assurance, DeviceName, attestation::Key, pairing::Holder};
use cba_store::{Store, clock};
use csi_match::Template;

use super::{change, settle, tell, terms::Changes};
use crate::{
    error::{Error, Result},
    home::Home,
};

/// A sensor or an attestation key that a second device has too is likely a mix-up of files.
pub(super) fn warn_if_shared(
    store: &mut Store,
    name: &DeviceName,
    pairing: Option<&SealedPairing>,
    attestation_key: Option<&Key>,
) -> Result<()> {
    if pairing.is_none() && attestation_key.is_none() {
        return Ok(());
    }
    let (devices, _) = store.read(|tables| tables.all_devices())?;
    let other = |has_it: &dyn Fn(&Device) -> bool| {
        devices.iter().find(|other| other.name != *name && has_it(other)).map(|other| other.name)
    };
    let uses_it = |terms: &Terms| pairing.is_some_and(|paired| terms.sensor_key() == Some(paired.sensor.key));
    let is_offered =
        |other: &Device| other.open_offer(clock::now()).is_some_and(|offer| uses_it(&offer.terms));
    if let Some(other) = other(&|other| !other.revoked && uses_it(&other.terms) || is_offered(other)) {
        tell(format_args!(
            "warning: this sensor is already paired with {other}; both would prove the sensor's place"
        ));
    }
    if let Some(other) = other(&|other| {
        other
            .demand
            .as_ref()
            .is_some_and(|demand| attestation_key.is_some() && demand.key.as_ref() == attestation_key)
    }) {
        tell(format_args!(
            "warning: {other} has the same attestation key; check that the file came from {name}"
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
        let changed = |mut terms: Terms| self.changes.apply(&mut terms, pairing.as_ref()).map(|()| terms);
        let ((is_change, before), device) = change(home, &name, |step| {
            let before = step.device().clone();
            let offered = before.offer().map(|offer| changed(offer.terms.clone())).transpose()?;
            Ok((step.configure(changed(before.terms.clone())?, offered)?, before))
        })?;
        if !is_change {
            tell(format_args!("nothing changed; `cba-server show {name}` lists the settings"));
            return Ok(());
        }
        tell(format_args!("{name} gets the change at its next contact"));
        let mut store = home.store()?;
        if device.place.is_some() && !device.terms.hears_like(&before.terms) {
            tell(format_args!(
                "warning: a template is useless on another channel, bandwidth or radio; \
                 if this changes one, run `cba-server reset {name} --keep-place`, then `cba enroll` on the device"
            ));
        }
        if !device.terms.hears_like(&before.terms) && before.calibration().is_some() {
            tell(
                "warning: a calibration holds only for its own channels, bandwidth and sensor; if this changes \
                 one, run `cba calibrate` on the device again before it enrols",
            );
        }
        if device.place.is_some() && device.terms.strictness > before.terms.strictness {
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
        if device.terms.sensor_key() != before.terms.sensor_key() {
            tell_of_credential(&before, "it");
        }
        warn_if_shared(&mut store, &name, pairing.as_ref().filter(|_| !self.changes.shares_sensor()), None)
    }
}

fn tell_unless_revoked(device: &Device, words: std::fmt::Arguments) {
    let name = device.name;
    if device.revoked {
        tell(format_args!("{name} is still revoked; it returns with `cba-server invite {name} --replace`"));
    } else {
        tell(words);
    }
}

pub(super) fn tell_of_certificate(device: &Device) {
    if let Some(issued) = device.place_certificate.filter(|issued| issued.expires >= clock::now()) {
        tell(format_args!("TLS servers take its place certificate until {}", date(issued.expires)));
    }
}

/// The server never reaches a sensor, so it cannot take a credential back itself.
pub(super) fn tell_of_credential(device: &Device, who: &str) {
    if let Some((paired, key)) = device.terms.pairing.as_ref().zip(device.key) {
        let remedy = match device.release {
            Some(_) => format!("`cba-sensor revoke {} --dir DIR`", Holder::new(device.name, &key)),
            // Its last contact was under release 0.2, which gave it the sensor's own secret.
            None => "`cba-sensor pair`, and give the new pairing to the devices that stay".into(),
        };
        let address = &paired.sensor.address;
        tell(format_args!(
            "{who} can still record from the sensor at {address}; to end that, run there {remedy}"
        ));
    }
}

pub(super) fn unlock(home: &Home, name: &DeviceName) -> Result<()> {
    let ((), device) = change(home, name, |step| {
        step.unlock();
        Ok(())
    })?;
    tell_unless_revoked(&device, format_args!("no attempt counts against {name} any more"));
    Ok(())
}

pub(super) fn reset(home: &Home, name: &DeviceName, keep_place: bool) -> Result<()> {
    let (was_settling, device) = change(home, name, |step| Ok(step.reset(keep_place)))?;
    settle::tell_of(&device, was_settling);
    let when = device
        .may_enrol_until()
        .map_or("once it has redeemed an invite".into(), |end| format!("again until {}", date(end)));
    let step = "run `cba enroll` on it, at its place; at a new site, run `cba calibrate` first";
    tell_unless_revoked(&device, format_args!("{name} can enrol {when}: {step}"));
    if !keep_place {
        tell_of_certificate(&device);
    }
    Ok(())
}

/// A damaged record must not keep a device from being shut out. Says whether it was one.
fn shut_out(home: &Home, name: &DeviceName, event: fn(&mut Step), word: &str) -> Result<bool> {
    let (before, is_damaged) = home.store()?.write(|tables| {
        let before = tables.load_or_salvage(name)?.ok_or(Error::NoDevice(*name))?;
        let is_damaged = tables.load(name).is_err();
        tables.apply(&mut before.clone(), event)?;
        Ok::<_, Error>((before, is_damaged))
    })?;
    tell(format_args!("{name} is {word}"));
    tell_of_certificate(&before);
    tell_of_credential(&before, "it");
    Ok(is_damaged)
}

pub(super) fn delete(home: &Home, name: &DeviceName) -> Result<()> {
    shut_out(home, name, |step| step.delete(), "deleted, and its name is free").map(drop)
}

pub(super) fn revoke(home: &Home, name: &DeviceName) -> Result<()> {
    if shut_out(home, name, |step| step.revoke(), "revoked")? {
        tell(
            "its record was damaged, so a new invite must give all of its options again, and any attestation",
        );
    }
    Ok(())
}
