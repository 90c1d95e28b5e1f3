//! `cba-server configure`, and the warnings that any change of a device's terms may bring.

use std::path::Path;

use cba_policy::{Device, Label, SealedPairing, Step, Terms};
use cba_proto::{Assurance, DeviceName, attestation::Key};
use cba_store::clock;
use csi_match::Template;

use super::{Desk, Selection, devices::tell_of_credential, terms::Changes};
use crate::error::{Error, Result};

#[derive(clap::Args)]
#[command(mut_arg("labels", |option| option.help("With a name, give it this label. Without, every device that has the label")))]
pub(crate) struct Configure {
    #[command(flatten)]
    pub(super) devices: Selection,
    /// Give each of them this label
    #[arg(long, value_name = "KEY=VALUE")]
    set_label: Vec<Label>,
    /// Take the label with this key away
    #[arg(long, value_name = "KEY", value_parser = Label::parse_key)]
    remove_label: Vec<String>,
    #[command(flatten)]
    changes: Changes,
}

impl Configure {
    pub(super) fn file(&self) -> Option<&Path> {
        self.changes.sensor.as_deref()
    }

    pub(super) fn run(mut self, desk: &Desk) -> Result<()> {
        if self.devices.name.is_some() {
            self.set_label.append(&mut self.devices.labels);
        }
        let pairing = self.changes.read_pairing(desk)?;
        let configure = |step: &mut Step| {
            self.devices.may_vouch_for(desk, step)?;
            let before = step.device().clone();
            let mut labels = before.labels.clone();
            labels.retain(|key, _| !self.remove_label.contains(key));
            labels.extend(self.set_label.iter().cloned().map(|Label { key, value }| (key, value)));
            // A denial of either half fails the whole command, so that no device is left half changed.
            let is_relabelled = step.label(labels).map_err(|denial| Error::Usage(denial.to_string()))?;
            if !step.device().has_labels(desk.scope()) {
                return Err(Error::Scope);
            }
            let is_change = change_terms(step, |terms| self.changes.apply(terms, pairing.as_ref()))?;
            Ok((is_relabelled, is_change, before))
        };
        let configured = self.devices.change_or_rehearse(
            desk,
            |tables, name| tables.load(name),
            |tables, device| tables.apply(device, configure)?,
        )?;
        for ((is_relabelled, is_change, before), device) in &configured {
            let name = device.name;
            match (is_relabelled, is_change) {
                _ if self.devices.dry_run => {}
                (_, true) => desk.tell(format_args!("{name} gets the change at its next contact")),
                (true, _) => desk.tell(format_args!("the labels of {name} are changed")),
                _ => desk.tell(format_args!("nothing changed; `cba-server show {name}` lists the settings")),
            }
            warn_of_change(desk, before, device)?;
        }
        match (self.devices.name, &configured[..]) {
            (Some(name), [((_, true, _), _)]) => {
                warn_if_shared(desk, &name, pairing.as_ref().filter(|_| self.file().is_some()), None)
            }
            _ => Ok(()),
        }
    }
}

/// Changes a device's terms and those of its waiting invite, and says whether that is a change.
pub(super) fn change_terms(step: &mut Step, change: impl Fn(&mut Terms) -> Result<()>) -> Result<bool> {
    let changed = |mut terms: Terms| change(&mut terms).map(|()| terms);
    let offered = step.device().offer().map(|offer| changed(offer.terms.clone())).transpose()?;
    step.configure(changed(step.device().terms.clone())?, offered)
        .map_err(|denial| Error::Usage(denial.to_string()))
}

pub(super) fn warn_of_change(desk: &Desk, before: &Device, device: &Device) -> Result<()> {
    let name = device.name;
    if device.place.is_some() && !device.terms.hears_like(&before.terms) {
        desk.tell(format_args!(
                "warning: the template of {name} is useless on another channel, bandwidth or radio; \
                 if this changes one, run `cba-server reset {name} --keep-place`, then `cba enroll` on the device"
            ));
    }
    if !device.terms.hears_like(&before.terms) && before.calibration().is_some() {
        desk.tell(
            "warning: a calibration holds only for its own channels, bandwidth and sensor; if this changes \
                 one, run `cba calibrate` on the device again before it enrols",
        );
    }
    if device.place.is_some() && device.terms.strictness > before.terms.strictness {
        let template = Template::from_bytes(&desk.store()?.read(|tables| tables.template(&name))?);
        if template.is_ok_and(|template| !template.can_meet(device.terms.strictness)) {
            desk.tell(format_args!(
                    "warning: the links of {name} are too poor for this strictness, and its proofs will be refused; go back with \
                     `cba-server configure {name} --strictness {}`",
                    before.terms.strictness
                ));
        }
    }
    if device.key.is_some()
        && before.terms.assurance <= Assurance::Tpm
        && device.terms.assurance > Assurance::Tpm
    {
        desk.tell(format_args!("warning: this vouches for the key that {name} has now; if that was ever outside a TEE, invite it again"));
    }
    if device.terms.sensor_key() != before.terms.sensor_key() {
        tell_of_credential(desk, before, "it");
    }
    Ok(())
}

/// A sensor or an attestation key that a second device has too is likely a mix-up of files.
pub(super) fn warn_if_shared(
    desk: &Desk,
    name: &DeviceName,
    pairing: Option<&SealedPairing>,
    attestation_key: Option<&Key>,
) -> Result<()> {
    if pairing.is_none() && attestation_key.is_none() {
        return Ok(());
    }
    let (devices, _) = desk.store()?.read(|tables| tables.all_devices())?;
    let other = |has_it: &dyn Fn(&Device) -> bool| {
        devices
            .iter()
            .find(|other| other.name != *name && other.has_labels(desk.scope()) && has_it(other))
            .map(|other| other.name)
    };
    let uses_it = |terms: &Terms| pairing.is_some_and(|paired| terms.sensor_key() == Some(paired.sensor.key));
    let is_offered =
        |other: &Device| other.open_offer(clock::now()).is_some_and(|offer| uses_it(&offer.terms));
    if let Some(other) = other(&|other| !other.revoked && uses_it(&other.terms) || is_offered(other)) {
        desk.tell(format_args!(
            "warning: this sensor is already paired with {other}; both would prove the sensor's place"
        ));
    }
    if let Some(other) = other(&|other| {
        other
            .demand
            .as_ref()
            .is_some_and(|demand| attestation_key.is_some() && demand.key.as_ref() == attestation_key)
    }) {
        desk.tell(format_args!(
            "warning: {other} has the same attestation key; check that the file came from {name}"
        ));
    }
    Ok(())
}
