//! `cba-server invite`.

use std::{path::PathBuf, time::Duration};

use cba_policy::{Demand, Device, Label, Offer, Settling, date};
use cba_proto::{Assurance, DeviceName, PublicKey, invite, wire::Secret};
use cba_store::{Transaction, clock};
use zeroize::Zeroizing;

use super::{
    Desk, attestation, configure::warn_if_shared, devices::tell_of_credential, settle, terms::Changes,
};
use crate::{
    duration,
    error::{Error, Result},
    home::Home,
    keys::{Fleet, OperatorKey, random},
};

#[derive(clap::Args)]
pub(crate) struct OperatorKeyFile {
    /// The operator key, if it is kept outside the server's directory
    #[arg(long, value_name = "FILE", env = "CBA_SERVER_OPERATOR_KEY")]
    operator_key: Option<PathBuf>,
}

impl OperatorKeyFile {
    pub(crate) fn read(&self, home: &Home) -> Result<OperatorKey> {
        home.operator_key(self.operator_key.as_deref())
    }

    pub(super) fn read_at(&self, desk: &Desk) -> Result<OperatorKey> {
        self.read(desk.home("an invite needs the operator key")?)
    }
}

/// Gives the invite, still to be signed, and whether it has ended a settling. The fleet must be locked.
pub(super) fn issue(
    tables: &mut Transaction,
    fleet: &Fleet,
    device: &mut Device,
    (offer, demand): (Offer, (Option<Demand>, Option<PublicKey>)),
    expires: u64,
    may_replace: bool,
) -> Result<(invite::Invite, bool)> {
    let (token, sensor) =
        (Secret::new(random()?), offer.terms.pairing.as_ref().map(|paired| paired.sensor.clone()));
    let was_settling =
        tables.apply(device, |step| step.invite(token.digest(), expires, offer, demand, may_replace))??;
    let (servers, keys) = (fleet.servers.clone(), fleet.key_set()?);
    Ok((invite::Invite { device: device.name, token, expires, servers, keys, sensor }, was_settling))
}

pub(super) fn signed(
    fleet: &Fleet,
    invite: invite::Invite,
    operator: &OperatorKey,
) -> Result<Zeroizing<String>> {
    Ok(fleet.with_hand_overs(&fleet.sign_invite(invite, operator)?)?.into())
}

#[derive(clap::Args)]
pub(crate) struct Invite {
    /// The device's name, which its proofs will carry
    name: DeviceName,
    /// How long the invite can be redeemed
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = duration::parse_lifetime)]
    expires: Duration,
    /// Have it settle from its enrolment on, for 24h or as long as given; see `cba-server settle`
    #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = settle::USUAL_TIME)]
    #[arg(value_parser = parse_settle)]
    settle: Option<Duration>,
    /// Invite a name that has been enrolled or revoked; whoever redeems the invite can enrol it anywhere
    #[arg(long)]
    replace: bool,
    /// Give it this label
    #[arg(long = "label", value_name = "KEY=VALUE")]
    labels: Vec<Label>,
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
    pub(super) fn run(self, desk: &Desk) -> Result<()> {
        let (name, operator) = (self.name, self.operator.read_at(desk)?);
        let (pairing, attestation_key) = (self.changes.read_pairing(desk)?, self.attestation.read_key(desk)?);
        let expires = clock::now() + self.expires.as_secs();
        let settling = self.settle.map_or(Settling::Off, |time| Settling::FromEnrolment(time.as_secs()));
        let (text, device, terms, had_demand, was_settling) = desk.store()?.write(|tables| {
            // The lock keeps two invites from adding namesakes at once.
            let fleet = Fleet::lock(tables)?;
            if tables.load(&name)?.is_none()
                && let Some(namesake) = tables.namesake(&name)?
            {
                return Err(Error::Namesake(namesake));
            }
            let mut device = tables.load_or_add(&name)?;
            let mut terms = device.coming_terms(clock::now()).clone();
            if self.attestation.endorsement_key.is_some() {
                terms.assurance = Assurance::Tpm;
            }
            self.changes.apply(&mut terms, pairing.as_ref())?;
            let had_demand = device.demand.is_some() || device.endorsement_key.is_some();
            let demand = self.attestation.apply(name, device.demand.clone(), attestation_key.as_ref())?;
            let demand = (demand, self.attestation.endorsement(desk, device.endorsement_key)?);
            let offer = Offer { terms: terms.clone(), settling };
            let mut labels = device.labels.clone();
            labels.extend(self.labels.iter().cloned().map(|Label { key, value }| (key, value)));
            let (invite, was_settling) =
                issue(tables, &fleet, &mut device, (offer, demand), expires, self.replace)?;
            tables.apply(&mut device, |step| step.label(labels))??;
            let text = signed(&fleet, invite, &operator)?;
            Ok((text, device, terms, had_demand, was_settling))
        })?;
        desk.print(&text)?;
        desk.tell(format_args!("the invite for {name} works once, until {}", date(expires)));
        if let Some(demand) = &device.demand {
            desk.tell(format_args!(
                "only the device with the attestation key {} can redeem it, with the measurement {}",
                demand.fingerprint(),
                demand.listed_measurements().join(" or ")
            ));
            if demand.key.is_some_and(|key| key.is_public_knowledge()) {
                desk.tell(
                    "warning: that OP-TEE has no hardware unique key, so anyone can compute this key; it counts only as your word",
                );
            }
        } else if let Some(key) = device.endorsement_key {
            desk.tell(format_args!("only the TPM with the endorsement key {} can redeem it", key.id()));
        } else if had_demand {
            desk.tell(format_args!(
                "{name} need no longer be attested: whoever holds its invite can redeem it"
            ));
        }
        settle::tell_of(desk, &device, was_settling);
        if device.key.is_some() {
            let sensor = match &terms.pairing {
                _ if terms.sensor_key() == device.terms.sensor_key() => String::new(),
                Some(paired) => format!(" and another sensor, at {}", paired.sensor.address),
                None => " and no sensor".into(),
            };
            desk.tell(format_args!(
                "warning: {name} exists; redeeming this invite replaces its key, with the assurance {}{sensor}, and \
                 enrolling then replaces its place",
                terms.assurance
            ));
            tell_of_credential(desk, &device, "afterwards, whoever has its old key");
        }
        if terms.pairing.is_none() {
            desk.tell(
                "without --sensor, the device can record only if its OP-TEE has a radio driver built in",
            );
        }
        warn_if_shared(
            desk,
            &name,
            pairing.as_ref().filter(|_| self.changes.sensor.is_some()),
            attestation_key.as_ref(),
        )
    }
}
