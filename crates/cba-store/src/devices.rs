//! Loading and locking devices, and applying the effects of their events.

use cba_policy::{Device, Effect, Step};
use cba_proto::DeviceName;

use crate::{
    Access, Result, StoreError, Subject, Transaction,
    driver::{
        Dialect, Row,
        Value::{Blob, Null},
        encode, slots,
    },
};

/// From the columns `name` and `record`, or else the name.
pub(crate) fn device(row: Row) -> Result<Device, String> {
    let name = row.text(0).unwrap_or("?");
    row.record(1).ok().filter(|device: &Device| device.name.as_str() == name).ok_or_else(|| name.into())
}

fn whole(row: Row) -> Result<Device> {
    device(row).map_err(StoreError::DamagedDevice)
}

impl Transaction<'_> {
    /// As it is stored. Unless the transaction only reads, that locks it.
    pub fn load(&mut self, name: &DeviceName) -> Result<Option<Device>> {
        if !self.devices.contains_key(name) {
            let found =
                self.one_locked("SELECT name, record FROM devices WHERE name = $1", &[name.into()], whole)?;
            self.devices.extend(found.map(|device| (*name, device)));
        }
        Ok(self.devices.get(name).cloned())
    }

    /// The same for a new name too.
    pub fn load_or_add(&mut self, name: &DeviceName) -> Result<Device> {
        let (new, sql) =
            (Device::new(*name), "INSERT INTO devices (name, record) VALUES ($1, $2) ON CONFLICT DO NOTHING");
        self.execute(sql, &[name.into(), Blob(&encode(&new)?)])?;
        Ok(self.load(name)?.unwrap_or(new))
    }

    /// The same for a damaged record too, of which it gives only that it may have been enrolled.
    pub fn load_or_salvage(&mut self, name: &DeviceName) -> Result<Option<Device>> {
        match self.load(name) {
            Err(StoreError::DamagedDevice(_)) => {
                Ok(Some(Device { has_enrolled: true, ..Device::new(*name) }))
            }
            loaded => loaded,
        }
    }

    /// Lets an event happen to a loaded device, and stores what comes of it.
    pub fn apply<T>(&mut self, device: &mut Device, event: impl FnOnce(&mut Step) -> T) -> Result<T> {
        let (name, now) = (device.name, self.now()?);
        let (answer, effects) = cba_policy::step(device, &self.database.rules, now, event);
        if self.devices.get(&name) != Some(device) {
            self.save(device)?;
        }
        for effect in effects {
            match effect {
                Effect::Audit(event, detail) => self.audit(Some(&name), event, detail),
                Effect::Alert(kind, data) => self.add_alert(&name, kind, data),
                Effect::Template(bytes) => self.replace("template", &name, bytes.as_deref()),
                Effect::Calibration(bytes) => self.replace("calibration", &name, bytes.as_deref()),
                Effect::Verdict(attempt, decision) => self.add_decision(&name, attempt, &decision),
                Effect::Refusal(decision, why) => self.save_refusal(&name, &decision, &why),
                Effect::Score(score) => self.add_score(&name, &score),
                Effect::Tally(cause) => self.tally(&name, cause),
                Effect::DropOldScores => self.drop_old_scores(&name),
                Effect::Delete => self.delete(&name),
            }?;
        }
        Ok(answer)
    }

    pub(crate) fn save(&mut self, device: &Device) -> Result<()> {
        let invite = device.invite.as_ref().map_or(Null, |invite| Blob(&invite.digest));
        let row = [(&device.name).into(), invite, Blob(&encode(device)?)];
        self.devices.insert(device.name, device.clone());
        self.execute("UPDATE devices SET invite = $2, record = $3 WHERE name = $1", &row)
    }

    fn delete(&mut self, name: &DeviceName) -> Result<()> {
        self.devices.remove(name);
        for table in ["templates", "verdicts", "refusals", "history", "scores", "tallies", "calibrations"] {
            self.execute(&format!("DELETE FROM {table} WHERE device = $1"), &[name.into()])?;
        }
        self.execute("DELETE FROM devices WHERE name = $1", &[name.into()])
    }

    pub fn rules(&self) -> cba_policy::Rules {
        self.database.rules
    }

    /// All devices as they are stored, and the names of those whose records are damaged. Both are in order.
    pub fn all_devices(&mut self) -> Result<(Vec<Device>, Vec<String>)> {
        let (mut devices, mut damaged) = (Vec::new(), Vec::new());
        for one in self.all("SELECT name, record FROM devices", &[], |row| Ok(device(row)))? {
            one.map_or_else(|name| damaged.push(name), |device| devices.push(device));
        }
        // The databases' own orders differ.
        devices.sort_by_key(|device| device.name);
        damaged.sort();
        Ok((devices, damaged))
    }

    /// The device whose latest invite has this digest.
    pub fn invited(&mut self, digest: &[u8; 32]) -> Result<Option<Device>> {
        self.one("SELECT name, record FROM devices WHERE invite = $1", &[Blob(digest)], whole)
    }

    /// A device whose name differs from this one only in capitals.
    pub fn namesake(&mut self, name: &DeviceName) -> Result<Option<String>> {
        // PostgreSQL's own `lower` depends on the database's locale.
        let is_alike = |other: &&str| other.eq_ignore_ascii_case(name.as_str()) && *other != name.as_str();
        let alike = |row: Row| Ok(row.text(0).ok().filter(is_alike).map(String::from));
        Ok(self.all("SELECT name FROM devices", &[], alike)?.into_iter().flatten().next())
    }

    /// Loads those of some devices that need no waiting, and says which. So work that shares a transaction can
    /// neither deadlock nor be held up by one device.
    pub(crate) fn load_free(&mut self, subjects: &[Subject]) -> Result<Vec<bool>> {
        let lock = match (self.driver.dialect(), self.access) {
            (Dialect::Sqlite, _) => return Ok(vec![true; subjects.len()]),
            (_, Access::Read) => "",
            _ => "FOR UPDATE SKIP LOCKED",
        };
        let names = Vec::from_iter(subjects.iter().map(|Subject(name, _)| name.into()));
        let sql =
            format!("SELECT name, record FROM devices WHERE name IN ({}) {lock}", slots(1..=names.len()));
        let found = self.all(&sql, &names, |row| Ok(device(row)))?;
        self.devices.extend(found.into_iter().flatten().map(|device| (device.name, device)));
        self.find_undecided(subjects)?;
        Ok(subjects.iter().map(|Subject(name, _)| self.devices.contains_key(name)).collect())
    }

    /// Its stored form, which is empty if it is missing.
    pub fn template(&mut self, name: &DeviceName) -> Result<Vec<u8>> {
        self.bytes("template", name)
    }

    /// The same.
    pub fn calibration(&mut self, name: &DeviceName) -> Result<Vec<u8>> {
        self.bytes("calibration", name)
    }

    fn bytes(&mut self, what: &str, name: &DeviceName) -> Result<Vec<u8>> {
        let sql = format!("SELECT {what} FROM {what}s WHERE device = $1");
        Ok(self
            .one(&sql, &[name.into()], |row| Ok(row.blob(0).unwrap_or_default().into()))?
            .unwrap_or_default())
    }

    pub(crate) fn replace(&mut self, what: &str, name: &DeviceName, bytes: Option<&[u8]>) -> Result<()> {
        let Some(bytes) = bytes else {
            return self.execute(&format!("DELETE FROM {what}s WHERE device = $1"), &[name.into()]);
        };
        let sql =
            format!("INSERT INTO {what}s VALUES ($1, $2) ON CONFLICT (device) DO UPDATE SET {what} = $2");
        self.execute(&sql, &[name.into(), Blob(bytes)])
    }
}
