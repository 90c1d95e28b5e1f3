//! Choosing what a device must show in order to register.

use std::path::PathBuf;

use cba_policy::{Demand, Denied, Label};
use cba_proto::{
    DeviceName, PublicKey,
    attestation::{FormerKey, Key, Measurement},
    text::{Block, MAX_TEXT_LEN, public_keys_from_pem},
};

use super::Desk;
use crate::{
    error::{Error, Result},
    keys::curve_point,
};

fn parse_measurement(text: &str) -> Result<Measurement, &'static str> {
    let digest = hex::FromHex::from_hex(text.trim());
    digest.map(Measurement).map_err(|_| "a measurement is 64 hex digits, as `cargo xtask dist` prints")
}

/// The options of `invite`. One that is left out keeps the device's value.
#[derive(clap::Args)]
pub(super) struct Options {
    /// Only this device may redeem it and its later invites: what `cba attestation-key` printed there
    #[arg(long, value_name = "FILE")]
    pub(super) attestation_key: Option<PathBuf>,
    /// Only a TA with this measurement may; give up to 8, which replace the device's
    #[arg(long = "measurement", value_name = "HEX", value_parser = parse_measurement)]
    measurements: Vec<Measurement>,
    /// Only a key in this TPM may, which gives the assurance tpm: what `cba --tee tpm:DIR attestation-key` printed
    #[arg(long, value_name = "FILE", conflicts_with_all = ["attestation_key", "measurements", "no_attestation"])]
    pub(super) endorsement_key: Option<PathBuf>,
    /// Let whoever holds the invite redeem it [as at first]
    #[arg(long, conflicts_with_all = ["attestation_key", "measurements"])]
    no_attestation: bool,
}

impl Options {
    pub(super) fn read_key(&self, desk: &Desk) -> Result<Option<Key>> {
        let Some(path) = &self.attestation_key else { return Ok(None) };
        let text = desk.read(path, MAX_TEXT_LEN)?;
        match Key::from_text(&text) {
            Err(_) if FormerKey::from_text(&text).is_ok() => {
                Err(Error::FormerAttestationKey(path.display().to_string()))
            }
            read => read.map(Some).map_err(|error| Error::Block(path.clone(), error)),
        }
    }

    /// What these make of the device's endorsement key.
    pub(super) fn endorsement(&self, desk: &Desk, former: Option<PublicKey>) -> Result<Option<PublicKey>> {
        let Some(path) = &self.endorsement_key else { return Ok(former.filter(|_| !self.no_attestation)) };
        match public_keys_from_pem(&desk.read(path, MAX_TEXT_LEN)?).as_deref() {
            Ok(&[key]) if curve_point(&key).is_some() => Ok(Some(key)),
            _ => Err(Error::Usage(format!(
                "{} is not one P-256 key in PEM; give what `cba --tee tpm:DIR attestation-key` prints",
                path.display()
            ))),
        }
    }

    /// What these make of the device's demand. `key` is what [`Self::read_key`] gave.
    pub(super) fn apply(
        &self,
        name: DeviceName,
        former: Option<Demand>,
        key: Option<&Key>,
    ) -> Result<Option<Demand>> {
        let former = former.filter(|_| !self.no_attestation);
        let (former_key, mut measurements) =
            former.map_or_else(Default::default, |former| (Some(former.key), former.measurements));
        if !self.measurements.is_empty() {
            measurements.clear();
        }
        for one in &self.measurements {
            measurements.extend((!measurements.contains(one)).then_some(one));
        }
        match (key.map(|key| Some(*key)).or(former_key), measurements.is_empty()) {
            (Some(None), _) => Err(Error::FormerAttestationKey(name.to_string())),
            (Some(Some(key)), false) => Ok(Some(Demand::new(key, measurements))),
            (Some(_), true) => Err(Error::NoMeasurement(name)),
            (None, false) => Err(Denied::NotAttested(name).into()),
            (None, true) => Ok(None),
        }
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Lets a TA with this measurement register too, also with an invite that is out
    Allow(Change),
    /// Lets it register no more; devices that have registered stay
    Withdraw(Change),
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("devices").required(true)))]
pub(crate) struct Change {
    /// The TA's measurement: 64 hex digits
    #[arg(value_name = "HEX", value_parser = parse_measurement)]
    measurement: Measurement,
    /// For this device
    #[arg(long, value_name = "NAME", group = "devices")]
    device: Option<DeviceName>,
    /// For every device that has an attestation key now
    #[arg(long, group = "devices")]
    all: bool,
    /// For those of them that have this label
    #[arg(long = "label", value_name = "KEY=VALUE", group = "devices")]
    labels: Vec<Label>,
    /// Only say which devices would change
    #[arg(long)]
    pub(super) dry_run: bool,
}

impl Command {
    /// Changes all of the devices, or none.
    pub(super) fn run(self, desk: &Desk) -> Result<()> {
        let (Self::Allow(change) | Self::Withdraw(change)) = &self;
        let (measurement, allows) = (change.measurement, matches!(self, Self::Allow(_)));
        let action = if allows { "allowed" } else { "withdrawn" };
        let (attested, changed, emptied, registered) = desk.store()?.write_if(!change.dry_run, |tables| {
            // The lock keeps an invite from adding a device that this would miss.
            tables.lock_fleet()?;
            let names = match change.device {
                Some(name) => vec![name],
                None => tables
                    .all_devices()?
                    .0
                    .iter()
                    .filter(|one| {
                        one.demand.is_some() && one.has_labels(&change.labels) && one.has_labels(desk.scope())
                    })
                    .map(|one| one.name)
                    .collect(),
            };
            let (mut changed, mut emptied, mut registered) = (Vec::new(), 0, Vec::new());
            for name in &names {
                let mut device = desk.load(tables, name)?;
                if tables.apply(&mut device, |step| step.measurement(measurement, allows))?? {
                    changed.push(*name);
                    emptied +=
                        usize::from(device.demand.is_some_and(|demand| demand.measurements.is_empty()));
                }
                if !device.revoked && device.attested.is_some_and(|shown| shown.measurement == measurement) {
                    registered.push(name.to_string());
                }
            }
            Ok::<_, Error>((names.len(), changed, emptied, registered))
        })?;
        desk.note_changed(&changed);
        if change.dry_run || change.device.is_none() {
            desk.print(&changed.iter().map(|name| format!("{name}\n")).collect::<String>())?;
        }
        let (changed, newly) =
            (changed.len(), if change.dry_run { "nothing is changed; it would be" } else { "newly" });
        desk.tell(format_args!("{newly} {action} for {changed} of {attested} with an attestation key"));
        if !allows && changed == 0 {
            desk.tell(
                "warning: that measurement was not allowed; compare it with what `cba-server show NAME` lists",
            );
        }
        if !allows && !registered.is_empty() {
            desk.tell(format_args!(
                "these have registered with it, and stay unless you revoke them: {}",
                registered.join(" ")
            ));
        }
        if emptied > 0 {
            desk.tell(format_args!(
                "warning: that leaves {emptied} unable to register, until `cba-server measurement allow`"
            ));
        }
        Ok(())
    }
}
