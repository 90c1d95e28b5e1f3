//! `cba-server apply`: brings the fleet to what a file says, in one transaction.

use std::{
    collections::{BTreeMap, HashMap},
    io::Write,
    path::PathBuf,
    time::Duration,
};

use cba_policy::{Denied, Device, Offer, SealedPairing, Settling, Terms, date};
use cba_proto::{Assurance, DeviceName, invite::Invite};
use cba_store::{StoreError, Transaction, clock};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::{
    Desk, Files, OperatorKeyFile,
    configure::warn_of_change,
    desk::read_files,
    devices::{tell_of_certificate, tell_of_credential},
    invite,
    manifest::{self, Entry, Manifest},
    selection::parse_reason,
    sensors::{self, Swaps},
};
use crate::{
    duration::parse_lifetime,
    error::{Error, Result},
    keys::Fleet,
    table::cell,
    toml_file::TomlFile,
};

#[derive(clap::Args)]
pub(crate) struct Apply {
    /// The fleet, as TOML
    file: PathBuf,
    /// Only print the differences
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Where to write each new invite, as NAME.txt
    #[arg(long, value_name = "DIR", default_value = "invites")]
    invites: PathBuf,
    /// How long those can be redeemed
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = parse_lifetime)]
    expires: Duration,
    /// Invite this device again, even if it has been enrolled or revoked; whoever redeems that can enrol it anywhere
    #[arg(long, value_name = "NAME")]
    replace: Vec<DeviceName>,
    /// Delete the devices and the sensors' names that the file lacks; those that are revoked or seem stolen stay
    #[arg(long)]
    prune: bool,
    /// Why, for the audit log
    #[arg(long, value_name = "TEXT", value_parser = parse_reason)]
    reason: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    operator: OperatorKeyFile,
}

/// One run, and what it has found so far.
struct Run<'a> {
    options: &'a Apply,
    desk: &'a Desk<'a>,
    fleet: Fleet,
    sensors: BTreeMap<String, SealedPairing>,
    /// By their keys, before the run and after it.
    sensor_names: [HashMap<[u8; 65], String>; 2],
    expires: u64,
    differences: Vec<String>,
    remarks: Vec<String>,
    /// Each as it was and, unless it is deleted, as it is.
    changes: Vec<(Device, Option<Device>)>,
    invites: Vec<Invite>,
}

impl Apply {
    pub(super) fn files(&self) -> Result<Files> {
        let text = cba_cli::read_text(&self.file, manifest::MAX_LEN)?;
        let manifest = Manifest::parse(TomlFile { text: &text, path: &self.file })?;
        let keys = manifest.devices.values().flat_map(|(_, entry)| {
            entry.attestation.attestation_key.iter().chain(&entry.attestation.endorsement_key)
        });
        let mut files = read_files(manifest.sensors.values().map(|(_, path)| path).chain(keys))?;
        files.insert(self.file.display().to_string(), text.to_string());
        Ok(files)
    }

    pub(super) fn run(self, desk: &Desk) -> Result<()> {
        let text = desk.read(&self.file, manifest::MAX_LEN)?;
        let file = TomlFile { text: &text, path: &self.file };
        let manifest = Manifest::parse(file)?;
        if let Some(name) = self.replace.iter().find(|name| !manifest.devices.contains_key(name)) {
            return Err(Error::Usage(format!("--replace names {name}, which the file lacks")));
        }
        if manifest.devices.is_empty() && (self.prune || manifest.sensors.is_empty()) {
            return Err(Error::Usage("the file has no device; check that it is whole".into()));
        }
        let run = desk.store_for(self.reason.as_deref())?.write_if(!self.dry_run, |tables| {
            let mut run = Run {
                options: &self,
                desk,
                fleet: Fleet::lock(tables)?,
                sensors: tables.sensors()?,
                sensor_names: Default::default(),
                expires: clock::now() + self.expires.as_secs(),
                differences: Vec::new(),
                remarks: Vec::new(),
                changes: Vec::new(),
                invites: Vec::new(),
            };
            let swaps = run.bring_sensors(tables, &manifest, file)?;
            run.bring_devices(tables, &manifest, file, &swaps)?;
            // Before the commit, so that no device waits for an invite that is nowhere.
            run.write_invites().map(|()| run)
        })?;
        run.tell()
    }
}

/// A fault of the database is not the line's.
fn at(file: TomlFile<'_>, offset: usize) -> impl Fn(Error) -> Error {
    move |error| if matches!(error, Error::Store(_)) { error } else { file.error_at(offset, error) }
}

impl Run<'_> {
    fn bring_sensors(
        &mut self,
        tables: &mut Transaction,
        manifest: &Manifest,
        file: TomlFile,
    ) -> Result<Swaps> {
        let (sealer, mut swaps, before) = (self.desk.sealer()?, Swaps::new(), self.sensors.clone());
        self.fleet.check_sealer(&sealer)?;
        for (name, (offset, path)) in &manifest.sensors {
            let pairing = sensors::read_pairing(self.desk, path).map_err(at(file, *offset))?;
            if sensors::set(tables, &sealer, (&mut self.sensors, &mut swaps), name, &pairing)
                .map_err(at(file, *offset))?
            {
                let (sign, what) =
                    if before.contains_key(name) { ('~', "another pairing, ") } else { ('+', "") };
                self.differences.push(format!("{sign} sensor {name}: {what}at {}", pairing.sensor.address));
            }
        }
        for name in before.keys().filter(|name| self.options.prune && !manifest.sensors.contains_key(*name)) {
            sensors::remove(tables, name)?;
            self.sensors.remove(name);
            self.differences.push(format!("- sensor {name}"));
        }
        self.sensor_names = [&before, &self.sensors].map(|all| {
            all.iter().map(|(name, paired)| (paired.sensor.key.to_sec1(), name.clone())).collect()
        });
        sensors::check_distinct(&self.sensors).map(|()| swaps).map_err(|error| {
            let Error::SameSensor(first, second) = &error else { return error };
            let offset =
                [first, second].into_iter().filter_map(|name| Some(manifest.sensors.get(name)?.0)).max();
            file.error_at(offset.unwrap_or(0), error)
        })
    }

    fn bring_devices(
        &mut self,
        tables: &mut Transaction,
        manifest: &Manifest,
        file: TomlFile,
        swaps: &Swaps,
    ) -> Result<()> {
        let (stored, damaged) = tables.all_devices()?;
        let spellings = HashMap::<_, _>::from_iter(
            stored.iter().map(|one| (one.name.as_str().to_ascii_lowercase(), one.name)),
        );
        let mut all = BTreeMap::from_iter(manifest.devices.keys().map(|&name| (name, None)));
        all.extend(stored.iter().map(|device| (device.name, Some(device))));
        // In one order with all other changes of several devices, which cannot then wait for each other's locks.
        for (name, seen) in all {
            match (manifest.devices.get(&name), seen) {
                _ if damaged.binary_search(&name.to_string()).is_ok() => {
                    self.remarks.push(format!("left alone: {}", StoreError::DamagedDevice(name.to_string())));
                }
                (Some(&(offset, _)), None)
                    if let Some(other) = spellings.get(&name.as_str().to_ascii_lowercase()) =>
                {
                    return Err(file.error_at(offset, Error::Namesake(other.to_string())));
                }
                (Some((offset, entry)), _) => {
                    self.bring_device(tables, name, seen, entry).map_err(at(file, *offset))?
                }
                (None, Some(seen)) => self.leave_or_prune(tables, seen, swaps)?,
                (None, None) => {}
            }
        }
        Ok(())
    }

    fn bring_device(
        &mut self,
        tables: &mut Transaction,
        name: DeviceName,
        seen: Option<&Device>,
        entry: &Entry,
    ) -> Result<()> {
        let (mut terms, labels, replaces) =
            (Terms::default(), entry.labels(), self.options.replace.contains(&name));
        if entry.attestation.endorsement_key.is_some() {
            terms.assurance = Assurance::Tpm;
        }
        entry
            .changes
            .apply(&mut terms, entry.changes.sensor_name.as_ref().and_then(|name| self.sensors.get(name)))?;
        let needs_invite = |device: &Device| {
            replaces
                || device.key.is_none()
                    && !device.has_enrolled
                    && !device.revoked
                    && device.open_offer(clock::now()).is_none()
        };
        if let Some(seen) = seen.filter(|seen| !needs_invite(seen)) {
            if seen.revoked || seen.key.is_none() && seen.open_offer(clock::now()).is_none() {
                let past =
                    if seen.revoked { "is revoked" } else { "may have been enrolled before a restore" };
                self.remarks.push(format!("{name} {past}, and gets no invite without --replace {name}"));
            } else if entry.attestation.attestation_key.is_some() && seen.demand.is_none() {
                self.remarks.push(format!(
                    "{name} was invited without attestation, and stays so without --replace {name}"
                ));
            }
            // Most devices are as the file says, and need no lock.
            if seen.labels == labels && *seen.coming_terms(clock::now()) == terms {
                return Ok(());
            }
            if seen.seems_stolen() {
                self.remarks.push(format!("left out: {}", Denied::SeemsStolen(name)));
                return Ok(());
            }
        }
        let mut device = tables.load_or_add(&name)?;
        let before = device.clone();
        if needs_invite(&device) {
            let key = entry.attestation.read_key(self.desk)?;
            let demand = entry.attestation.apply(name, device.demand.clone(), key.as_ref())?;
            let demand = (demand, entry.attestation.endorsement(self.desk, device.endorsement_key)?);
            let settling = entry.settle.map_or(Settling::Off, |time| Settling::FromEnrolment(time.as_secs()));
            let offer = (Offer { terms: terms.clone(), settling }, demand);
            self.invites
                .push(invite::issue(tables, &self.fleet, &mut device, offer, self.expires, replaces)?.0);
            self.differences.push(format!("+ {name}: invited{}", if seen.is_some() { " again" } else { "" }));
        } else {
            // The file speaks of whoever redeems a waiting invite, and not of the key that this is to replace.
            let is_awaited = device.key.is_some() && device.open_offer(clock::now()).is_some();
            let own = if is_awaited { device.terms.clone() } else { terms.clone() };
            tables.apply(&mut device, |step| step.configure(own, Some(terms)))??;
        }
        tables.apply(&mut device, |step| step.label(labels))??;
        if seen.is_some() {
            self.compare(&before, &device);
        }
        self.changes.push((before, Some(device)));
        Ok(())
    }

    fn leave_or_prune(&mut self, tables: &mut Transaction, seen: &Device, swaps: &Swaps) -> Result<()> {
        let name = seen.name;
        // A revoked name stays taken, or the next file that has it would hand a stolen device an invite.
        if self.options.prune
            && let Some(mut device) = tables
                .load(&name)?
                .filter(|device| !device.revoked && !device.seems_stolen() && !device.sealing.has_sealed)
        {
            self.changes.push((device.clone(), None));
            self.differences.push(format!("- {name}"));
            return Ok(tables.apply(&mut device, |step| step.delete())?);
        }
        let stays = if seen.seems_stolen() {
            "seems stolen, so revoke it"
        } else if seen.sealing.has_sealed {
            "has sealed secrets, so only `delete` deletes it"
        } else {
            "stays without --prune"
        };
        self.remarks.extend((!seen.revoked).then(|| format!("{name} is not in the file, and {stays}")));
        if let Some((before, after)) = sensors::swap(self.desk, tables, seen, swaps)? {
            self.compare(&before, &after);
            self.changes.push((before, Some(after)));
        }
        Ok(())
    }

    fn compare(&mut self, before: &Device, after: &Device) {
        let fields = |device: &Device, names: &HashMap<_, String>| {
            let terms = device.coming_terms(clock::now());
            let sensor = terms.pairing.as_ref().map(|SealedPairing { sensor, .. }| {
                names.get(&sensor.key.to_sec1()).cloned().unwrap_or_else(|| sensor.address.to_string())
            });
            let settings =
                terms.fields().into_iter().filter(|(field, _)| !["sensor", "channel"].contains(field));
            Vec::from_iter(
                [("labels", json!(device.labels)), ("sensor", json!(sensor))].into_iter().chain(settings),
            )
        };
        let changed = fields(before, &self.sensor_names[0])
            .into_iter()
            .zip(fields(after, &self.sensor_names[1]))
            .filter(|(old, new)| old != new);
        let mut lines = Vec::from_iter(
            changed.map(|((field, old), (_, new))| format!("{field}: {} -> {}", cell(&old), cell(&new))),
        );
        if lines.is_empty() && before.coming_terms(clock::now()) != after.coming_terms(clock::now()) {
            lines.push("its sensor's pairing".into());
        }
        self.differences.extend(lines.iter().map(|line| format!("~ {}: {line}", after.name)));
    }

    fn write_invites(&self) -> Result<()> {
        if self.invites.is_empty() || self.options.dry_run {
            return Ok(());
        }
        let (operator, folder) = (self.options.operator.read_at(self.desk)?, &self.options.invites);
        self.fleet.check_operator(&operator)?;
        cba_cli::create_private_dir(folder).map_err(|error| Error::Write(folder.clone(), error))?;
        for one in &self.invites {
            let (path, text) = (
                folder.join(format!("{}.txt", one.device)),
                invite::signed(&self.fleet, one.clone(), &operator)?,
            );
            let write = || {
                let mut file = NamedTempFile::new_in(folder)?;
                file.write_all(text.as_bytes()).and_then(|()| Ok(file.persist(&path)?))
            };
            write().map_err(|error| Error::Write(path, error))?;
        }
        // Once for them all, since thousands would each wait for the disk.
        rustix::fs::sync();
        Ok(())
    }

    fn tell(self) -> Result<()> {
        let (desk, is_change) = (self.desk, !self.differences.is_empty());
        desk.note_changed(&Vec::from_iter(self.changes.iter().map(|(before, _)| before.name)));
        desk.print(&match self.options.json {
            true => format!(
                "{:#}\n",
                json!({ "changed": is_change, "differences": Value::from(&self.differences[..]) })
            ),
            false => self.differences.iter().map(|line| format!("{line}\n")).collect(),
        })?;
        self.remarks.iter().for_each(|remark| desk.tell(remark));
        if !is_change {
            desk.tell("nothing changed");
        }
        for (before, after) in &self.changes {
            match after {
                Some(after) => warn_of_change(desk, before, after)?,
                None => {
                    tell_of_certificate(desk, before);
                    tell_of_credential(desk, before, before.name.as_str());
                }
            }
        }
        if self.options.dry_run {
            desk.tell("nothing is changed, since this is a dry run");
        } else if !self.invites.is_empty() {
            let (folder, until) = (self.options.invites.display(), date(self.expires));
            desk.tell(format_args!("the new invites are in {folder}, and each works once, until {until}"));
        }
        Ok(())
    }
}
