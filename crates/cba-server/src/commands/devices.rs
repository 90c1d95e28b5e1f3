//! Commands that change one device.

use std::{path::PathBuf, time::Duration};

use cba_proto::{Assurance, DeviceName, invite, text::Block, wire::Secret};
use serde_json::json;
use zeroize::Zeroizing;

use super::{
    audit,
    fleet::OperatorKeyFile,
    lock_device, print, settle, tell,
    terms::{Changes, read_pairing},
};
use crate::{
    clock,
    device::{Invitation, SealedPairing, Settling, Terms},
    error::{Error, Result},
    home::Home,
    keys::random,
    store::Store,
};

#[derive(clap::Args)]
pub(super) struct Invite {
    /// The device's name, which its proofs will carry
    name: DeviceName,
    /// What `cba-sensor init` printed. Leave it out for CROSSCON's pseudo TA
    #[arg(long, value_name = "FILE")]
    sensor: Option<PathBuf>,
    /// How well the device protects its key and measurements: software, tee or isolated
    #[arg(long, value_name = "LEVEL", default_value = "software")]
    assurance: Assurance,
    /// How long the invite can be redeemed
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = clock::parse_lifetime)]
    expires: Duration,
    /// Have it settle from its enrolment on, for 24h or as long as given; see `cba-server settle`
    #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = settle::USUAL_TIME)]
    #[arg(value_parser = settle::parse_time)]
    settle: Option<Duration>,
    #[command(flatten)]
    changes: Changes,
    #[command(flatten)]
    operator: OperatorKeyFile,
}

impl Invite {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let (name, operator) = (self.name, self.operator.read(home)?);
        let pairing = read_pairing(home, self.sensor.as_deref())?;
        let (token, expires) = (Secret::new(random()?), clock::now() + self.expires.as_secs());
        let mut store = home.store()?;
        let (signed, returns, settling) = store.write(|tables| {
            let (fleet, mut device) = (tables.fleet()?, tables.lock_or_add_device(&name)?);
            let earlier = device.offer().unwrap_or(&device.terms).clone();
            let mut terms = Terms { assurance: self.assurance, pairing: pairing.clone(), ..earlier };
            self.changes.apply(&mut terms);
            audit(
                tables,
                Some(&name),
                "invite",
                json!({ "expires": clock::format(expires), "terms": terms.to_json() }),
            )?;
            if device.key.is_none() {
                device.terms = terms.clone();
            }
            device.invite = Some(Invitation { digest: token.digest(), expires, offer: Some(terms) });
            settle::end(tables, &mut device, "invite")?;
            let settling = self.settle.map(|time| {
                device.watch.offered_settling = Settling::FromEnrolment(time.as_secs());
                settle::announce(tables, &device, clock::now())
            });
            let settling = settling.transpose()?;
            tables.save_invited(&device)?;
            let (servers, keys) = (fleet.servers.clone(), fleet.key_set()?);
            let sensor = pairing.as_ref().map(|paired| paired.sensor.clone());
            let invite = invite::Invite { device: name, token, expires, servers, keys, sensor };
            Ok::<_, Error>((fleet.sign_invite(invite, &operator)?, device.key.is_some(), settling))
        })?;
        print(&Zeroizing::new(signed.to_text()))?;
        tell(format_args!("the invite for {name} works once, until {}", clock::format(expires)));
        if let Some(settling) = settling {
            tell(settling);
        }
        if returns {
            tell(format_args!(
                "warning: {name} exists; redeeming this invite replaces its key and forgets its place"
            ));
        }
        if pairing.is_none() {
            tell("without --sensor, the device needs CROSSCON's pseudo TA");
        }
        warn_if_shared(&mut store, &name, pairing.as_ref())
    }
}

fn warn_if_shared(store: &mut Store, name: &DeviceName, pairing: Option<&SealedPairing>) -> Result<()> {
    let Some(key) = pairing.map(|paired| paired.sensor.key) else { return Ok(()) };
    let uses_it = |terms: &Terms| terms.sensor_key() == Some(key);
    let devices = store.read(|tables| tables.devices())?;
    let mut others = devices.iter().filter(|other| other.name != *name);
    if let Some(other) =
        others.find(|other| !other.revoked && uses_it(&other.terms) || other.offer().is_some_and(uses_it))
    {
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
    /// Pair it with this sensor: what `cba-sensor init` or `cba-sensor pair` printed
    #[arg(long, value_name = "FILE")]
    sensor: Option<PathBuf>,
    /// Pair it with no sensor, for CROSSCON's pseudo TA
    #[arg(long, conflicts_with = "sensor")]
    no_sensor: bool,
    #[command(flatten)]
    changes: Changes,
}

impl Configure {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let (name, pairing) = (self.name, read_pairing(home, self.sensor.as_deref())?);
        let mut store = home.store()?;
        let (before, device) = store.write(|tables| {
            let mut device = lock_device(tables, &name)?;
            let before = device.clone();
            let offer = device.invite.as_mut().and_then(|invite| invite.offer.as_mut());
            for terms in offer.into_iter().chain([&mut device.terms]) {
                self.changes.apply(terms);
                if pairing.is_some() || self.no_sensor {
                    terms.pairing.clone_from(&pairing);
                }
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
                 if this changes one, run `cba-server reset {name}`, then `cba enroll` on the device"
            ));
        }
        warn_if_shared(&mut store, &name, pairing.as_ref())
    }
}

pub(super) fn reset(home: &Home, name: &DeviceName) -> Result<()> {
    let device = home.store()?.write(|tables| {
        let mut device = lock_device(tables, name)?;
        settle::end(tables, &mut device, "reset")?;
        device.reset();
        tables.save_device(&device)?;
        tables.delete_template(name)?;
        audit(tables, Some(name), "reset", json!({})).map(|()| device)
    })?;
    if device.revoked {
        tell(format_args!("{name} is still revoked; it returns with `cba-server invite {name}`"));
    } else {
        tell(format_args!("{name} can enrol again: run `cba enroll` on it, at its place"));
    }
    Ok(())
}

pub(super) fn revoke(home: &Home, name: &DeviceName) -> Result<()> {
    home.store()?.write(|tables| {
        let mut device = lock_device(tables, name)?;
        settle::end(tables, &mut device, "revoke")?;
        device.revoke();
        tables.save_invited(&device)?;
        audit(tables, Some(name), "revoke", json!({}))
    })?;
    tell(format_args!("{name} is revoked"));
    Ok(())
}
