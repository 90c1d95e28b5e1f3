//! Reading for many exchanges at once, since a statement costs PostgreSQL far more than a row.

use std::collections::HashMap;

use cba_proto::DeviceName;

use super::{
    Result, Transaction,
    driver::{Access, Row, Value, placeholders},
    queries::{device, revision_of},
};
use crate::device::{AttemptId, Decision, Device};

/// The one device that a piece of work is about, and the attempt whose verdict it may look for.
#[derive(Clone, Copy)]
pub(crate) struct Subject {
    pub(crate) device: DeviceName,
    pub(crate) attempt: Option<AttemptId>,
}

impl From<DeviceName> for Subject {
    fn from(device: DeviceName) -> Self {
        Self { device, attempt: None }
    }
}

/// What a transaction need not ask for again. Its own changes keep this current.
#[derive(Default)]
pub(super) struct Fetched {
    /// Locked, unless the transaction only reads.
    pub(super) devices: HashMap<DeviceName, Device>,
    pub(super) decisions: HashMap<(DeviceName, AttemptId), Option<Decision>>,
    pub(super) fleet_revision: Option<u64>,
}

impl Transaction<'_> {
    /// Fetches what the subjects' work will ask for. It waits for no lock, so it can neither deadlock nor be
    /// held up by one device.
    pub(super) fn prefetch(&mut self, access: Access, subjects: &[Subject]) -> Result<()> {
        let names: Vec<Value> = subjects.iter().map(|subject| (&subject.device).into()).collect();
        let lock = if access == Access::Read { "" } else { "FOR UPDATE SKIP LOCKED" };
        let of_devices = format!(
            "SELECT record, watch FROM devices WHERE name IN {} {lock}",
            placeholders(0, names.len())
        );

        // A statement of its own, which sees all that was committed before the locks were taken.
        let attempts: Vec<_> =
            subjects.iter().filter_map(|subject| Some((subject.device, subject.attempt?))).collect();
        let keys: Vec<_> =
            attempts.iter().flat_map(|(name, attempt)| [name.into(), Value::Blob(&attempt.0)]).collect();
        let rows: Vec<_> = (0..attempts.len()).map(|row| placeholders(2 * row, 2)).collect();
        let mut of_others = String::from("SELECT record, NULL::text, NULL::bytea FROM fleet");
        if !attempts.is_empty() {
            of_others += &format!(
                " UNION ALL SELECT (SELECT record FROM verdicts WHERE device = column1 AND attempt = column2), column1, column2
                  FROM (VALUES {}) wanted",
                rows.join(", ")
            );
        }
        let Fetched { devices, decisions, fleet_revision } = &mut self.fetched;
        let mut keep_device = |row: Row| device(row).map(|device| _ = devices.insert(device.name, device));
        let mut keep_other = |row: Row| {
            if row.is_null(1) {
                *fleet_revision = Some(revision_of(row.blob(0)?));
                return Ok(());
            }
            let (name, attempt) = (row.text(1)?, row.blob(2)?);
            let key = attempts.iter().find(|key| key.0.as_str() == name && key.1.0 == attempt).copied();
            decisions.extend(key.zip(Some(if row.is_null(0) { None } else { Some(row.record(0)?) })));
            Ok(())
        };
        self.driver
            .queries(&mut [(&of_devices, &names, &mut keep_device), (&of_others, &keys, &mut keep_other)])
    }

    pub(super) fn has_fetched(&self, subject: Subject) -> bool {
        self.fetched.devices.contains_key(&subject.device)
    }
}
