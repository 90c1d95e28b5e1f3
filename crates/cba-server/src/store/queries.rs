//! Reading and writing the fleet, its devices and their proofs.

use cba_proto::DeviceName;

use super::{
    Result, StoreError, Transaction,
    driver::{
        Change, Row,
        Value::{Blob, Null, Text},
        encode,
    },
};
use crate::{
    device::{Additions, AttemptId, Attestation, Converted, Decision, Device, RefusalDetails},
    keys::{Fleet, hash},
};

/// How far the clocks of a fleet's hosts may be apart.
const CLOCK_SPREAD_MICROS: u64 = 60_000_000;

const SAVE_DEVICE: Change = Change {
    first_argument: 0,
    table: "devices",
    sql: "INSERT INTO devices (name, record, watch) VALUES ($1, $2, $3)
          ON CONFLICT (name) DO UPDATE SET record = excluded.record, watch = excluded.watch",
    key_len: 1,
};
const SAVE_TEMPLATE: Change = Change {
    first_argument: 3,
    table: "templates",
    sql: "INSERT INTO templates VALUES ($1, $2) ON CONFLICT (device) DO UPDATE SET template = excluded.template",
    key_len: 1,
};
const SAVE_REFUSAL: Change = Change {
    first_argument: 5,
    table: "refusals",
    sql: "INSERT INTO refusals VALUES ($1, $2, $3)
          ON CONFLICT (device) DO UPDATE SET record = excluded.record, grounds = excluded.grounds",
    key_len: 1,
};
const ADD_DECISION: Change = Change {
    first_argument: 8,
    table: "verdicts",
    sql: "INSERT INTO verdicts VALUES ($1, $2, $3, $4)",
    key_len: 0,
};

/// From the columns `record` and `watch`. A row that has not been saved since schema 1 lacks the second.
pub(super) fn device(row: Row) -> Result<Device> {
    let additions = if row.is_null(1) { Additions::default() } else { row.record(1)? };
    Ok(row.record::<Device>(0)?.with(additions))
}

/// From the columns `record` and `hand_overs`.
fn fleet(row: Row) -> Result<Fleet> {
    let mut fleet: Fleet = row.record(0)?;
    if !row.is_null(1) {
        fleet.hand_overs = row.record(1)?;
    }
    Ok(fleet)
}

/// A hash, and never 0: the stored count comes round again after an old dump is loaded.
pub(super) fn revision_of(fleet_record: &[u8]) -> u64 {
    u64::from_le_bytes(hash(fleet_record)).max(1)
}

/// What finds an invite that needs evidence. A replica of schema 2 that still runs would ask for none, so it
/// must not find the invite. Hashing no token gives this, since a token is shorter than what is hashed here.
fn attested_index(digest: &[u8; 32]) -> [u8; 32] {
    hash(&[b"attested", &digest[..]].concat())
}

impl Transaction<'_> {
    /// Fails if the database's own structure is damaged.
    pub(crate) fn check(&mut self) -> Result<()> {
        self.driver.check()
    }

    pub(crate) fn add_fleet(&mut self, fleet: &Fleet) -> Result<()> {
        self.execute("INSERT INTO fleet (revision, record) VALUES (1, $1)", &[Blob(&encode(fleet)?)])
    }

    pub(crate) fn fleet(&mut self) -> Result<Fleet> {
        self.one("SELECT record, hand_overs FROM fleet", &[], fleet)?.ok_or_else(StoreError::lost_fleet)
    }

    /// The fleet and its revision, unless that is still `known`.
    pub(crate) fn changed_fleet(&mut self, known: u64) -> Result<Option<(u64, Fleet)>> {
        if self.fetched.fleet_revision == Some(known) {
            return Ok(None);
        }
        let found = self.one("SELECT record, hand_overs FROM fleet", &[], |row| {
            let revision = revision_of(row.blob(0)?);
            Ok((revision, (revision != known).then(|| fleet(row)).transpose()?))
        });
        let (revision, changed) = found?.ok_or_else(StoreError::lost_fleet)?;
        self.fetched.fleet_revision = Some(revision);
        Ok(changed.map(|fleet| (revision, fleet)))
    }

    pub(crate) fn lock_fleet(&mut self) -> Result<Fleet> {
        self.one_locked("SELECT record, hand_overs FROM fleet", &[], fleet)?
            .ok_or_else(StoreError::lost_fleet)
    }

    pub(crate) fn save_fleet(&mut self, fleet: &Fleet) -> Result<()> {
        let (record, hand_overs) = (encode(fleet)?, encode(&fleet.hand_overs)?);
        self.fetched.fleet_revision = None;
        let sql = "UPDATE fleet SET revision = revision + 1, record = $1, hand_overs = $2";
        self.execute(sql, &[Blob(&record), Blob(&hand_overs)])
    }

    pub(crate) fn device(&mut self, name: &DeviceName) -> Result<Option<Device>> {
        if let Some(device) = self.fetched.devices.get(name) {
            return Ok(Some(device.clone()));
        }
        self.one("SELECT record, watch FROM devices WHERE name = $1", &[name.into()], device)
    }

    /// All devices, with an error in place of each whose record is damaged.
    pub(crate) fn each_device(&mut self) -> Result<Vec<Result<Device>>> {
        self.all("SELECT record, watch, name FROM devices", &[], |row| {
            let name = row.text(2)?;
            Ok(device(row).map_err(|_| StoreError::Damaged(format!("the record of {name} cannot be read"))))
        })
    }

    /// All devices, by name.
    pub(crate) fn devices(&mut self) -> Result<Vec<Device>> {
        let mut devices = self.each_device()?.into_iter().collect::<Result<Vec<_>>>()?;
        // The databases' own orders differ.
        devices.sort_by_key(|device| device.name);
        Ok(devices)
    }

    pub(crate) fn lock_device(&mut self, name: &DeviceName) -> Result<Option<Device>> {
        if let Some(device) = self.fetched.devices.get(name) {
            return Ok(Some(device.clone()));
        }
        self.one_locked("SELECT record, watch FROM devices WHERE name = $1", &[name.into()], device)
    }

    pub(crate) fn lock_or_add_device(&mut self, name: &DeviceName) -> Result<Device> {
        let new = Device::new(*name);
        let sql = "INSERT INTO devices (name, record) VALUES ($1, $2) ON CONFLICT DO NOTHING";
        self.execute(sql, &[name.into(), Blob(&encode(&new)?)])?;
        Ok(self.lock_device(name)?.unwrap_or(new))
    }

    /// A device whose name differs from this one only in capitals.
    pub(crate) fn namesake(&mut self, name: &DeviceName) -> Result<Option<String>> {
        // PostgreSQL's own `lower` depends on the database's locale.
        let is_alike = |other: &&str| other.eq_ignore_ascii_case(name.as_str()) && *other != name.as_str();
        let alike = |row: Row| Ok(Some(row.text(0)?).filter(is_alike).map(String::from));
        Ok(self.all("SELECT name FROM devices", &[], alike)?.into_iter().flatten().next())
    }

    /// Deletes all of a locked device but its audit entries and the alerts that are on their way.
    pub(crate) fn delete_device(&mut self, name: &DeviceName) -> Result<()> {
        self.fetched = Default::default();
        for table in
            ["templates", "verdicts", "refusals", "history", "scores", "attestations", "calibrations"]
        {
            self.execute(&format!("DELETE FROM {table} WHERE device = $1"), &[name.into()])?;
        }
        self.execute("DELETE FROM devices WHERE name = $1", &[name.into()])
    }

    /// The device whose latest invite has this digest.
    pub(crate) fn invited(&mut self, digest: &[u8; 32]) -> Result<Option<Device>> {
        let sql = "SELECT record, watch FROM devices WHERE invite IN ($1, $2)";
        self.one(sql, &[Blob(digest), Blob(&attested_index(digest))], device)
    }

    /// Saves a locked device.
    pub(crate) fn save_device(&mut self, device: &Device) -> Result<()> {
        if let Some(fetched) = self.fetched.devices.get_mut(&device.name) {
            fetched.clone_from(device);
        }
        let (record, watch) = (encode(device)?, encode(&device.additions())?);
        self.driver.change(&SAVE_DEVICE, &[(&device.name).into(), Blob(&record), Blob(&watch)])
    }

    /// Makes a locked device's invite the one that [`Self::invited`] finds it by. Save its attestation first.
    pub(crate) fn index_invite(&mut self, device: &Device) -> Result<()> {
        let is_attested = self.attestation(&device.name)?.demand.is_some();
        let digest = device.invite.as_ref().map(|invite| invite.digest);
        let index = digest.map(|digest| if is_attested { attested_index(&digest) } else { digest });
        let digest = index.as_ref().map_or(Null, |index| Blob(index));
        self.execute("UPDATE devices SET invite = $2 WHERE name = $1", &[(&device.name).into(), digest])
    }

    pub(crate) fn attestation(&mut self, name: &DeviceName) -> Result<Attestation> {
        let sql = "SELECT record FROM attestations WHERE device = $1";
        Ok(self.one(sql, &[name.into()], |row| row.record(0))?.unwrap_or_default())
    }

    /// Each with its device's name.
    pub(crate) fn attestations(&mut self) -> Result<Vec<(String, Attestation)>> {
        self.all("SELECT device, record FROM attestations", &[], |row| {
            Ok((row.text(0)?.into(), row.record(1)?))
        })
    }

    /// Saves that of a locked device.
    pub(crate) fn save_attestation(&mut self, name: &DeviceName, attestation: &Attestation) -> Result<()> {
        if *attestation == Attestation::default() {
            return self.execute("DELETE FROM attestations WHERE device = $1", &[name.into()]);
        }
        let sql = "INSERT INTO attestations VALUES ($1, $2)
                   ON CONFLICT (device) DO UPDATE SET record = excluded.record";
        self.execute(sql, &[name.into(), Blob(&encode(attestation)?)])
    }

    pub(crate) fn template(&mut self, name: &DeviceName) -> Result<Vec<u8>> {
        self.one("SELECT template FROM templates WHERE device = $1", &[name.into()], |row| {
            Ok(row.blob(0)?.into())
        })?
        .ok_or_else(|| StoreError::Damaged(format!("the template of {name} is missing")))
    }

    pub(crate) fn save_template(&mut self, name: &DeviceName, template: &[u8]) -> Result<()> {
        self.driver.change(&SAVE_TEMPLATE, &[name.into(), Blob(template)])
    }

    /// Spares later readers the conversion, unless the device's template has changed meanwhile.
    pub(crate) fn save_converted(&mut self, name: &DeviceName, converted: &Converted) -> Result<()> {
        let has_it =
            |device: &Device| device.enrolled.as_ref().is_some_and(|one| one.template == converted.id);
        let Some(mut device) = self.lock_device(name)?.filter(has_it) else { return Ok(()) };
        device.date_candidates(converted.unconfirmed_since);
        self.save_template(name, &converted.bytes)?;
        self.save_device(&device)
    }

    pub(crate) fn delete_template(&mut self, name: &DeviceName) -> Result<()> {
        self.execute("DELETE FROM templates WHERE device = $1", &[name.into()])
    }

    pub(crate) fn decision(&mut self, name: &DeviceName, attempt: AttemptId) -> Result<Option<Decision>> {
        if let Some(fetched) = self.fetched.decisions.get(&(*name, attempt)) {
            return Ok(*fetched);
        }
        let sql = "SELECT record FROM verdicts WHERE device = $1 AND attempt = $2";
        self.one(sql, &[name.into(), Blob(&attempt.0)], |row| row.record(0))
    }

    /// The latest decisions, newest first. Those from a clock that was far ahead come last, or they would
    /// hide all others until their time.
    pub(crate) fn decisions(&mut self, name: &DeviceName, count: u64) -> Result<Vec<Decision>> {
        let sql = "SELECT record FROM verdicts WHERE device = $1 ORDER BY time > $3, time DESC LIMIT $2";
        let future = crate::clock::now_micros() + CLOCK_SPREAD_MICROS;
        self.all(sql, &[name.into(), count.into(), future.into()], |row| row.record(0))
    }

    pub(crate) fn add_decision(
        &mut self,
        name: &DeviceName,
        attempt: AttemptId,
        decision: &Decision,
    ) -> Result<()> {
        let record = encode(decision)?;
        let row = [name.into(), Blob(&attempt.0), crate::clock::now_micros().into(), Blob(&record)];
        self.fetched.decisions.remove(&(*name, attempt));
        self.driver.change(&ADD_DECISION, &row)
    }

    /// The device's latest refused proof or heartbeat.
    pub(crate) fn refusal(&mut self, name: &DeviceName) -> Result<Option<(Decision, RefusalDetails)>> {
        self.one("SELECT record, grounds FROM refusals WHERE device = $1", &[name.into()], |row| {
            let grounds = serde_json::from_str(row.text(1)?);
            Ok((row.record(0)?, grounds.map_err(|error| StoreError::Damaged(error.to_string()))?))
        })
    }

    pub(crate) fn save_refusal(
        &mut self,
        name: &DeviceName,
        decision: &Decision,
        why: &RefusalDetails,
    ) -> Result<()> {
        let why = serde_json::to_string(why).map_err(|error| StoreError::Other(error.to_string()))?;
        self.driver.change(&SAVE_REFUSAL, &[name.into(), Blob(&encode(decision)?), Text(&why)])
    }

    /// Writes bytes that nobody reads, in place of the last ones.
    pub(super) fn write_probe(&mut self, filler: &[u8]) -> Result<()> {
        self.execute("DELETE FROM probe", &[])?;
        self.execute("INSERT INTO probe VALUES ($1)", &[Blob(filler)])
    }
}
