//! The conversion of the devices that earlier schemas stored.

mod appended;
mod first;
mod sixth;

use cba_policy::{Calibrated, Device, Listening, NewTemplate};
use cba_proto::DeviceName;
use csi_match::Template;
use serde::de::DeserializeOwned;

use crate::{Result, StoreError, Transaction, clock, devices, schema};

impl Transaction<'_> {
    /// Rewrites each device and its template, in the tables of schema 5. A damaged one stays as it is.
    pub(crate) fn convert_devices(&mut self) -> Result<()> {
        self.script(
            "CREATE TABLE listening (id BIGINT PRIMARY KEY, listened BIGINT NOT NULL, noted BIGINT NOT NULL,
                 steady BIGINT NOT NULL)",
        )?;
        self.script(
            "CREATE TABLE place_keys (point BLOB PRIMARY KEY, device TEXT NOT NULL, time BIGINT NOT NULL)",
        )?;
        let mut last_heard = None;
        for name in self.device_names()? {
            match self.convert_device(&name) {
                Ok(heard) => last_heard = last_heard.max(heard),
                Err(StoreError::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
        }
        // So their Unix times are listening times, and the time without a server is left out.
        last_heard.map_or(Ok(()), |time| self.save_listening(Listening::beginning(time)))
    }

    /// Gives its last contact.
    fn convert_device(&mut self, name: &DeviceName) -> Result<Option<u64>> {
        let record =
            self.earlier("record FROM devices WHERE name", name)?.ok_or_else(StoreError::lost_fleet)?;
        let watch = self.earlier("watch FROM devices WHERE watch IS NOT NULL AND name", name)?;
        let attestation = self.earlier("record FROM attestations WHERE device", name)?;
        let mut device = first::convert(record, watch.unwrap_or_default(), attestation.unwrap_or_default());
        let calibrated = self.earlier("record FROM calibrations WHERE device", name)?;
        device.calibrated = calibrated.map(|(time, radio, has_surveyed)| Calibrated {
            time,
            radio,
            has_surveyed,
            may_have_moved: true,
        });
        let sql = "SELECT serial FROM history WHERE device = $1 AND shelf = 0";
        device.has_enrolled |= self.one(sql, &[name.into()], |_| Ok(()))?.is_some();
        // Such an invite needed no word that the device is to be replaced.
        let would_replace = device.has_enrolled || device.revoked;
        device.invite.iter_mut().filter(|_| would_replace).for_each(|invite| invite.close(clock::now()));
        self.convert_template(&mut device)?;
        device.place_certificate.map(|issued| self.claim_place_key(name, &issued.key)).transpose()?;
        self.save(&device)?;
        Ok(device.place.map(|place| place.sightings.last_contact.min(clock::now())))
    }

    /// Rewrites each device of schema 6. A damaged one stays as it is.
    pub(crate) fn widen_devices(&mut self) -> Result<()> {
        let widened = |row: crate::driver::Row| Ok(row.blob(0).ok().and_then(sixth::convert));
        for mut device in self.all("SELECT record FROM devices", &[], widened)?.into_iter().flatten() {
            self.convert_template(&mut device)?;
            self.save(&device)?;
        }
        Ok(())
    }

    /// The same for schema 7 or 8.
    pub(crate) fn lengthen_devices(&mut self, version: usize) -> Result<()> {
        let lengthened = |row: crate::driver::Row| {
            Ok(row.blob(0).ok().and_then(|record| appended::convert(record, version)))
        };
        self.all("SELECT record FROM devices", &[], lengthened)?
            .iter()
            .flatten()
            .try_for_each(|device| self.save(device))
    }

    fn convert_template(&mut self, device: &mut Device) -> Result<()> {
        if let Some(place) = &mut device.place
            && let Ok(template) = Template::from_bytes(&self.template(&device.name)?)
        {
            let template = NewTemplate::of(&template, place.template);
            place.take(&template);
            self.replace("template", &device.name, Some(&template.bytes))?;
        }
        Ok(())
    }

    fn earlier<T: DeserializeOwned>(&mut self, selection: &str, name: &DeviceName) -> Result<Option<T>> {
        self.one(&format!("SELECT {selection} = $1"), &[name.into()], |row| row.record(0))
    }

    /// In order, and in any schema.
    pub fn device_names(&mut self) -> Result<Vec<DeviceName>> {
        let names = self.all("SELECT name FROM devices", &[], |row| {
            Ok(row.text(0).ok().and_then(|name| name.parse().ok()))
        })?;
        let mut names = Vec::from_iter(names.into_iter().flatten());
        names.sort();
        Ok(names)
    }

    /// In any schema, the template of a device that is enrolled and not revoked, and that device.
    pub fn template_in_use(&mut self, name: &DeviceName) -> Result<Option<(Vec<u8>, Device)>> {
        let version = schema::version(self)?;
        let found = self.one("SELECT name, record FROM devices WHERE name = $1", &[name.into()], |row| {
            let device = match version {
                ..6 => {
                    row.record(1).map(|record| first::convert(record, Default::default(), (None, None))).ok()
                }
                6 => row.blob(1).ok().and_then(sixth::convert),
                7 | 8 => row.blob(1).ok().and_then(|record| appended::convert(record, version)),
                _ => devices::device(row).ok(),
            };
            device.ok_or_else(|| StoreError::DamagedDevice(name.to_string()))
        });
        let in_use = found?.filter(|device| device.valid_place().is_some());
        in_use.map(|device| Ok((self.template(name)?, device))).transpose()
    }
}
