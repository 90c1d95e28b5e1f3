//! Reading a database of any schema, and leaving it as it is. Only the columns of schema 1 are used.

use cba_proto::DeviceName;
use csi_match::Strictness;

use super::{Location, Result, Store, StoreError, Transaction, driver::Row, schema, sqlite::Sqlite};
use crate::device::Device;

/// A device's record is damaged.
pub(crate) struct Unreadable;

/// A template's stored form, which is empty if it is missing, and the strictness that it must meet.
type InUse = (Vec<u8>, Strictness);

impl Store {
    /// Opens a fleet's database for the queries here. It neither migrates nor writes.
    pub(crate) fn inspect(location: &Location) -> Result<Self> {
        let mut store = match location {
            Location::Sqlite(path) => Self { driver: Box::new(Sqlite::open_untouched(path)?) },
            Location::Postgres(_) => Self::connect(location)?,
        };
        schema::check_known(&mut store, location).map(|()| store)
    }
}

impl Transaction<'_> {
    /// In order.
    pub(crate) fn device_names(&mut self) -> Result<Vec<DeviceName>> {
        let name =
            |row: Row| row.text(0)?.parse().map_err(|_| StoreError::Damaged("a name is invalid".into()));
        let mut names = self.all("SELECT name FROM devices", &[], name)?;
        names.sort();
        Ok(names)
    }

    /// There is none unless the device is enrolled and not revoked.
    pub(crate) fn template_in_use(&mut self, name: &DeviceName) -> Result<Result<Option<InUse>, Unreadable>> {
        let sql = "SELECT record, template FROM devices LEFT JOIN templates ON device = name WHERE name = $1";
        let found = self.one(sql, &[name.into()], |row| {
            let Ok(device) = row.record::<Device>(0) else { return Ok(Err(Unreadable)) };
            let in_use = || (row.blob(1).unwrap_or_default().into(), device.terms.strictness);
            Ok(Ok((device.enrolled.is_some() && !device.revoked).then(in_use)))
        });
        Ok(found?.unwrap_or(Ok(None)))
    }
}
