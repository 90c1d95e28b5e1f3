//! `unlock`, `reset`, `revoke` and `delete`.

use cba_policy::{Denied, Device, Presence, Step, date};
use cba_proto::pairing::Holder;
use cba_store::clock;

use super::{Desk, Selection, settle};
use crate::error::Result;

fn tell_unless_revoked(desk: &Desk, device: &Device, words: std::fmt::Arguments) {
    let name = device.name;
    if device.revoked {
        desk.tell(format_args!(
            "{name} is still revoked; it returns with `cba-server invite {name} --replace`"
        ));
    } else {
        desk.tell(words);
    }
}

pub(super) fn tell_of_certificate(desk: &Desk, device: &Device) {
    if device.last_certified_second() >= clock::now() {
        desk.tell(format_args!(
            "TLS servers take its place certificate until {}",
            date(device.last_certified_second())
        ));
    }
}

/// The server never reaches a sensor, so it cannot take a credential back itself.
pub(super) fn tell_of_credential(desk: &Desk, device: &Device, who: &str) {
    if let Some((paired, key)) = device.terms.pairing.as_ref().zip(device.key) {
        let remedy = match device.release {
            Some(_) => format!("`cba-sensor revoke {} --dir DIR`", Holder::new(device.name, &key)),
            // Its last contact was under release 0.2, which gave it the sensor's own secret.
            None => "`cba-sensor pair`, and give the new pairing to the devices that stay".into(),
        };
        let address = &paired.sensor.address;
        desk.tell(format_args!(
            "{who} can still record from the sensor at {address}; to end that, run there {remedy}"
        ));
    }
}

pub(super) fn unlock(desk: &Desk, devices: &Selection) -> Result<()> {
    for ((), device) in
        devices.change(desk, |step| Ok(devices.may_vouch_for(desk, step).map(|()| step.unlock())?))?
    {
        tell_unless_revoked(
            desk,
            &device,
            format_args!("no attempt counts against {} any more", device.name),
        );
    }
    Ok(())
}

pub(super) fn reset(desk: &Desk, devices: &Selection, keep_place: bool) -> Result<()> {
    let reset = |step: &mut Step| {
        devices.may_vouch_for(desk, step)?;
        // One that was stolen and is kept off looks just so.
        if devices.name.is_none() && step.presence() == Some(Presence::Silent) {
            return Err(Denied::Unheard(step.device().name).into());
        }
        Ok(step.reset(keep_place))
    };
    for (was_settling, device) in devices.change(desk, reset)? {
        settle::tell_of(desk, &device, was_settling);
        let when = device
            .may_enrol_until()
            .map_or("once it has redeemed an invite".into(), |end| format!("again until {}", date(end)));
        let step = "run `cba enroll` on it, at its place; at a new site, run `cba calibrate` first";
        tell_unless_revoked(desk, &device, format_args!("{} can enrol {when}: {step}", device.name));
        if device.sealing.has_sealed {
            let name = device.name;
            desk.tell(format_args!("warning: its sealed secrets will open wherever it enrols; unless you know where it is, run `cba-server revoke {name}` now"));
        }
        if let Some(allowance) = &device.allowance {
            let (name, until) = (device.name, date(allowance.until));
            desk.tell(format_args!("it gets certificates on your word until {until}, unless you run `cba-server allow {name} --end`"));
        }
        if !keep_place {
            tell_of_certificate(desk, &device);
        }
    }
    Ok(())
}

/// A damaged record must not keep a device from being shut out. Says whether it met one.
fn shut_out(
    desk: &Desk,
    devices: &Selection,
    event: impl Fn(&mut Step) -> Result<(), Denied>,
    word: &str,
) -> Result<bool> {
    let done = devices.change_stored(
        desk,
        |tables, name| tables.load_or_salvage(name),
        |tables, device| {
            let (before, is_damaged) = (device.clone(), tables.load(&device.name).is_err());
            Ok(tables.apply(device, &event)?.map(|()| (before, is_damaged))?)
        },
    )?;
    for ((before, _), _) in &done {
        desk.tell(format_args!("{} is {word}", before.name));
        tell_of_certificate(desk, before);
        tell_of_credential(desk, before, "it");
    }
    Ok(done.iter().any(|&((_, is_damaged), _)| is_damaged))
}

pub(super) fn delete(desk: &Desk, devices: &Selection, destroys_secrets: bool) -> Result<()> {
    let delete = |step: &mut Step| {
        let device = step.device();
        if devices.name.is_none() && (device.revoked || device.seems_stolen()) {
            return Err(Denied::KeepsName(device.name));
        }
        if device.sealing.has_sealed && !destroys_secrets {
            return Err(Denied::HasSecrets(device.name));
        }
        step.delete();
        Ok(())
    };
    shut_out(desk, devices, delete, "deleted, and its name is free").map(drop)
}

pub(super) fn revoke(desk: &Desk, devices: &Selection) -> Result<()> {
    let revoke = |step: &mut Step| {
        step.revoke();
        Ok(())
    };
    if shut_out(desk, devices, revoke, "revoked")? {
        desk.tell(
            "its record was damaged, so a new invite must give all of its options again, and any attestation",
        );
    }
    Ok(())
}
