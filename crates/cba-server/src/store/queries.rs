//! Reading and writing the fleet, its devices and their proofs.

use cba_proto::{DeviceName, server::Attempt, wire};

use super::{
    Result, StoreError, Transaction,
    driver::{
        Row,
        Value::{Blob, Null, Text},
    },
};
use crate::{
    device::{Decision, Device, Grounds, Watch},
    keys::Fleet,
};

/// From the columns `record` and `watch`. A row that has not been saved since schema 1 lacks the second.
fn device(row: Row) -> Result<Device> {
    let watch = if row.is_null(1) { Watch::default() } else { row.record(1)? };
    Ok(Device { watch, ..row.record(0)? })
}

impl Transaction<'_> {
    /// Fails if the database's own structure is damaged.
    pub(crate) fn check(&mut self) -> Result<()> {
        self.driver.check()
    }

    pub(crate) fn add_fleet(&mut self, fleet: &Fleet) -> Result<()> {
        self.execute("INSERT INTO fleet VALUES (1, $1)", &[Blob(&wire::encode(fleet))])
    }

    pub(crate) fn fleet(&mut self) -> Result<Fleet> {
        self.one("SELECT record FROM fleet", &[], |row| row.record(0))?.ok_or_else(StoreError::lost_fleet)
    }

    /// The fleet and its revision, unless that is still `known`.
    pub(crate) fn changed_fleet(&mut self, known: u64) -> Result<Option<(u64, Fleet)>> {
        let sql = "SELECT revision, record FROM fleet WHERE revision != $1";
        self.one(sql, &[known.into()], |row| Ok((row.number(0)?, row.record(1)?)))
    }

    pub(crate) fn lock_fleet(&mut self) -> Result<Fleet> {
        self.one_locked("SELECT record FROM fleet", &[], |row| row.record(0))?
            .ok_or_else(StoreError::lost_fleet)
    }

    pub(crate) fn save_fleet(&mut self, fleet: &Fleet) -> Result<()> {
        self.execute("UPDATE fleet SET revision = revision + 1, record = $1", &[Blob(&wire::encode(fleet))])
    }

    pub(crate) fn device(&mut self, name: &DeviceName) -> Result<Option<Device>> {
        self.one("SELECT record, watch FROM devices WHERE name = $1", &[name.into()], device)
    }

    /// All devices, by name.
    pub(crate) fn devices(&mut self) -> Result<Vec<Device>> {
        let mut devices: Vec<Device> = self.all("SELECT record, watch FROM devices", &[], device)?;
        // The databases' own orders differ.
        devices.sort_by_key(|device| device.name);
        Ok(devices)
    }

    pub(crate) fn lock_device(&mut self, name: &DeviceName) -> Result<Option<Device>> {
        self.one_locked("SELECT record, watch FROM devices WHERE name = $1", &[name.into()], device)
    }

    pub(crate) fn lock_or_add_device(&mut self, name: &DeviceName) -> Result<Device> {
        let new = Device::new(*name);
        let sql = "INSERT INTO devices (name, record) VALUES ($1, $2) ON CONFLICT DO NOTHING";
        self.execute(sql, &[name.into(), Blob(&wire::encode(&new))])?;
        Ok(self.lock_device(name)?.unwrap_or(new))
    }

    /// The device whose latest invite has this digest.
    pub(crate) fn invited(&mut self, digest: &[u8; 32]) -> Result<Option<Device>> {
        self.one("SELECT record, watch FROM devices WHERE invite = $1", &[Blob(digest)], device)
    }

    /// Saves a locked device.
    pub(crate) fn save_device(&mut self, device: &Device) -> Result<()> {
        let sql = "UPDATE devices SET record = $2, watch = $3 WHERE name = $1";
        let (record, watch) = (wire::encode(device), wire::encode(&device.watch));
        self.execute(sql, &[(&device.name).into(), Blob(&record), Blob(&watch)])
    }

    /// Saves a locked device that has a new invite.
    pub(crate) fn save_invited(&mut self, device: &Device) -> Result<()> {
        let digest = device.invite.as_ref().map_or(Null, |invite| Blob(&invite.digest));
        self.execute("UPDATE devices SET invite = $2 WHERE name = $1", &[(&device.name).into(), digest])?;
        self.save_device(device)
    }

    pub(crate) fn template(&mut self, name: &DeviceName) -> Result<Vec<u8>> {
        self.one("SELECT template FROM templates WHERE device = $1", &[name.into()], |row| {
            Ok(row.blob(0)?.into())
        })?
        .ok_or_else(|| StoreError::Damaged(format!("the template of {name} is missing")))
    }

    pub(crate) fn save_template(&mut self, name: &DeviceName, template: &[u8]) -> Result<()> {
        let sql = "INSERT INTO templates VALUES ($1, $2)
                   ON CONFLICT (device) DO UPDATE SET template = excluded.template";
        self.execute(sql, &[name.into(), Blob(template)])
    }

    pub(crate) fn delete_template(&mut self, name: &DeviceName) -> Result<()> {
        self.execute("DELETE FROM templates WHERE device = $1", &[name.into()])
    }

    pub(crate) fn decision(&mut self, name: &DeviceName, attempt: &Attempt) -> Result<Option<Decision>> {
        let sql = "SELECT record FROM verdicts WHERE device = $1 AND attempt = $2";
        self.one(sql, &[name.into(), Blob(attempt)], |row| row.record(0))
    }

    /// The latest decisions, newest first.
    pub(crate) fn decisions(&mut self, name: &DeviceName, count: u64) -> Result<Vec<Decision>> {
        let sql = "SELECT record FROM verdicts WHERE device = $1 ORDER BY time DESC LIMIT $2";
        self.all(sql, &[name.into(), count.into()], |row| row.record(0))
    }

    pub(crate) fn add_decision(
        &mut self,
        name: &DeviceName,
        attempt: &Attempt,
        decision: &Decision,
    ) -> Result<()> {
        let record = wire::encode(decision);
        let row = [name.into(), Blob(attempt), crate::clock::now_micros().into(), Blob(&record)];
        self.execute("INSERT INTO verdicts VALUES ($1, $2, $3, $4)", &row)
    }

    /// The device's latest refused proof or heartbeat.
    pub(crate) fn refusal(&mut self, name: &DeviceName) -> Result<Option<(Decision, Grounds)>> {
        self.one("SELECT record, grounds FROM refusals WHERE device = $1", &[name.into()], |row| {
            let grounds = serde_json::from_str(row.text(1)?);
            Ok((row.record(0)?, grounds.map_err(|error| StoreError::Damaged(error.to_string()))?))
        })
    }

    pub(crate) fn save_refusal(
        &mut self,
        name: &DeviceName,
        decision: &Decision,
        why: &Grounds,
    ) -> Result<()> {
        let why = serde_json::to_string(why).map_err(|error| StoreError::Other(error.to_string()))?;
        let sql = "INSERT INTO refusals VALUES ($1, $2, $3)
                   ON CONFLICT (device) DO UPDATE SET record = excluded.record, grounds = excluded.grounds";
        self.execute(sql, &[name.into(), Blob(&wire::encode(decision)), Text(&why)])
    }

    /// Writes bytes that nobody reads, in place of the last ones.
    pub(super) fn write_probe(&mut self, filler: &[u8]) -> Result<()> {
        self.execute("DELETE FROM probe", &[])?;
        self.execute("INSERT INTO probe VALUES ($1)", &[Blob(filler)])
    }
}
