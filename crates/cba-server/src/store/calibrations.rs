//! Each device's latest calibration.

use cba_proto::DeviceName;

use super::{
    Result, Transaction,
    driver::{Value::Blob, encode},
};
use crate::device::{Calibrated, Device};

impl Transaction<'_> {
    /// With its stored form. There is none if it was made with another radio than the device has now.
    pub(crate) fn calibration(&mut self, device: &Device) -> Result<Option<(Calibrated, Vec<u8>)>> {
        let sql = "SELECT record, calibration FROM calibrations WHERE device = $1";
        let found = self.one(sql, &[(&device.name).into()], |row| {
            Ok((row.record::<Calibrated>(0)?, row.blob(1)?.into()))
        });
        Ok(found?.filter(|(calibrated, _)| calibrated.radio == device.radio_key()))
    }

    /// Replaces that of a locked device.
    pub(crate) fn save_calibration(
        &mut self,
        name: &DeviceName,
        calibrated: &Calibrated,
        bytes: &[u8],
    ) -> Result<()> {
        let sql = "INSERT INTO calibrations VALUES ($1, $2, $3)
                   ON CONFLICT (device) DO UPDATE SET record = excluded.record, calibration = excluded.calibration";
        self.execute(sql, &[name.into(), Blob(&encode(calibrated)?), Blob(bytes)])
    }

    pub(crate) fn delete_calibration(&mut self, name: &DeviceName) -> Result<()> {
        self.execute("DELETE FROM calibrations WHERE device = $1", &[name.into()])
    }
}
