//! Reading for many exchanges at once, since a statement costs PostgreSQL far more than a row.

use std::collections::HashMap;

use cba_proto::DeviceName;

use super::{
    Result, Transaction,
    driver::{
        Access,
        Value::{self, Blob, List, Null},
    },
    queries::{device, revision_of},
};
use crate::device::{AttemptId, Decision, Device};

/// The one device that a piece of work is about, and the attempt whose verdict it may look for.
#[derive(Clone, Copy)]
pub(crate) struct Subject {
    pub(crate) device: DeviceName,
    pub(crate) attempt: Option<AttemptId>,
}

impl Subject {
    fn key(&self) -> Option<(DeviceName, AttemptId)> {
        Some((self.device, self.attempt?))
    }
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
    /// held up by one device. It must come first in its transaction, or it would miss changes that are not yet sent.
    pub(super) fn prefetch(&mut self, access: Access, subjects: &[Subject]) -> Result<()> {
        let names: Vec<Value> = subjects.iter().map(|subject| (&subject.device).into()).collect();
        let attempts = subjects.iter().map(|subject| subject.attempt.as_ref().map_or(Null, |id| Blob(&id.0)));
        let attempts: Vec<_> = attempts.collect();
        let parameters = [List(&names), List(&attempts), u64::from(access != Access::Read).into()];
        let Fetched { devices, decisions, fleet_revision } = &mut self.fetched;
        // Each row has a device's columns, or the fleet's record, or a verdict and which subject's it is.
        self.driver.query("SELECT * FROM cba_fetch($1, $2, $3)", &parameters, &mut |row| {
            if row.is_null(2) {
                return device(row).map(|device| _ = devices.insert(device.name, device));
            }
            match usize::try_from(row.number(2)?).ok().and_then(|place| subjects.get(place.checked_sub(1)?)) {
                Some(subject) => decisions.extend(subject.key().zip(Some(Some(row.record(0)?)))),
                None => *fleet_revision = Some(revision_of(row.blob(0)?)),
            }
            Ok(())
        })?;
        subjects.iter().filter_map(Subject::key).for_each(|key| _ = decisions.entry(key).or_default());
        Ok(())
    }

    pub(super) fn has_fetched(&self, subject: Subject) -> bool {
        self.fetched.devices.contains_key(&subject.device)
    }
}
