//! The replay check of one recording, against the history in the cache or else in the store.

use std::{mem, sync::Arc};

use cba_policy::{Device, HistoryId, Purpose};
use cba_store::{RecordingKind, StoreError, Transaction};
use csi_match::replay::Recording;

use crate::serve::replica::Replica;

pub(super) struct SentFrames {
    recording: Recording,
    fingerprints: Vec<u8>,
    /// How they are kept if they get no verdict.
    pub(super) undecided: RecordingKind,
    /// A history that they were checked against, and whether they were in it.
    checked: Option<(HistoryId, bool)>,
}

impl SentFrames {
    /// It does the check now if the history is at hand, since others wait for the verdict's transaction.
    pub(super) fn take(
        recording: &mut Recording,
        purpose: Purpose,
        replica: &Replica,
        device: &Device,
    ) -> Self {
        let undecided = match purpose {
            Purpose::Proof { attempt, nonce, .. } => RecordingKind::CutOff(attempt, nonce),
            Purpose::Heartbeat(_) => RecordingKind::Refused,
        };
        let (fingerprints, recording) = (recording.fingerprints(), mem::take(recording));
        let check = |id| Some((id, replica.histories.get(&device.name, id)?.contains(&recording, undecided)));
        Self { checked: device.history.and_then(check), recording, fingerprints, undecided }
    }

    /// Says whether they are a replay, and else adds them to the history. The caller applies an event afterwards.
    pub(super) fn remember(
        &self,
        kind: RecordingKind,
        replica: &Replica,
        tables: &mut Transaction,
        device: &mut Device,
    ) -> Result<bool, StoreError> {
        let (name, cache) = (device.name, &replica.histories);
        let cached = device.history.and_then(|id| cache.take(&name, id));
        let mut history = cached.map_or_else(|| tables.history(&name).map(Arc::new), Ok)?;
        let is_replay = match self.checked {
            Some((id, is_replay)) if device.history == Some(id) => is_replay,
            _ => history.contains(&self.recording, self.undecided),
        };
        if !is_replay {
            tables.extend_history(device, Arc::make_mut(&mut history), kind, &self.fingerprints)?;
        }
        // If the transaction fails, no record will ever have this id.
        if let Some(id) = device.history {
            let bytes = history.memory();
            cache.put(name, id, history, bytes);
        }
        Ok(is_replay)
    }
}
