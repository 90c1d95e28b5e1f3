//! Fingerprints of the frames that each device has sent, in chunks of about a page.

use cba_proto::{DeviceName, Nonce};
use csi_match::replay::{CHUNK_LEN, MAX_CHUNKS, Recording};

use super::{
    Result, StoreError, Transaction,
    driver::{
        Insert,
        Value::{Blob, Null},
    },
};
use crate::{
    device::{AttemptId, Device, HistoryId},
    keys::random,
};

const SAVE_CHUNK: Insert = Insert {
    table: "history",
    sql: "INSERT INTO history VALUES ($1, $2, $3, $4, $5)
          ON CONFLICT (device, shelf, serial) DO UPDATE SET fingerprints = excluded.fingerprints",
    key_len: 3,
};

/// Each kind of recording has a quota of its own, so that junk cannot push out what is worth replaying.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RecordingKind {
    Enrolled,
    Accepted,
    Refused,
    /// Undecided. This attempt alone, for this nonce alone, may send the frames again.
    CutOff(AttemptId, Nonce),
    /// Those that were accepted or may have taught. They are so many that they would push out the proofs.
    Heartbeats,
}

impl RecordingKind {
    /// Its stored number, and how many chunks it holds.
    fn number_and_quota(self) -> (u64, u64) {
        match self {
            Self::Enrolled => (0, 8),
            Self::Accepted => (1, MAX_CHUNKS as u64),
            Self::Refused => (2, 16),
            Self::CutOff(..) => (3, 32),
            Self::Heartbeats => (4, 32),
        }
    }

    fn resumable(self) -> Option<Vec<u8>> {
        if let Self::CutOff(attempt, nonce) = self { Some([attempt.0, nonce].concat()) } else { None }
    }
}

#[derive(Clone)]
struct Chunk {
    /// The column is called `shelf`.
    kind: u64,
    serial: u64,
    resumable: Option<Vec<u8>>,
    fingerprints: Vec<u8>,
}

/// All that one locked device has sent.
#[derive(Clone)]
pub(crate) struct History {
    chunks: Vec<Chunk>,
}

impl History {
    pub(crate) fn memory(&self) -> usize {
        self.chunks.iter().map(|chunk| size_of::<Chunk>() + chunk.fingerprints.capacity()).sum()
    }

    /// Whether a recording repeats any but its own earlier starts, which were kept as `cut_off`.
    pub(crate) fn contains(&self, recording: &Recording, cut_off: RecordingKind) -> Result<bool> {
        let own = cut_off.resumable();
        let others = self.chunks.iter().filter(|chunk| own.is_none() || chunk.resumable != own);
        let replayed = recording.is_replay(others.map(|chunk| &chunk.fingerprints));
        replayed.map_err(|error| StoreError::Damaged(error.to_string()))
    }
}

impl Transaction<'_> {
    pub(crate) fn history(&mut self, device: &DeviceName) -> Result<History> {
        let sql = "SELECT shelf, serial, resumable, fingerprints FROM history WHERE device = $1";
        let chunks = self.all(sql, &[device.into()], |row| {
            let resumable = if row.is_null(2) { None } else { Some(row.blob(2)?.into()) };
            Ok(Chunk {
                kind: row.number(0)?,
                serial: row.number(1)?,
                resumable,
                fingerprints: row.blob(3)?.into(),
            })
        })?;
        Ok(History { chunks })
    }

    /// Gives the history a new id in the device's record, which the caller must save.
    pub(crate) fn extend_history(
        &mut self,
        device: &mut Device,
        History { chunks }: &mut History,
        kind: RecordingKind,
        fingerprints: &[u8],
    ) -> Result<()> {
        device.history = Some(HistoryId(random().map_err(|error| StoreError::Other(error.to_string()))?));
        let (name, (number, quota), resumable) = (&device.name, kind.number_and_quota(), kind.resumable());
        let newest = chunks.iter_mut().filter(|chunk| chunk.kind == number).max_by_key(|chunk| chunk.serial);
        let serial = match newest {
            Some(chunk) if chunk.resumable == resumable && chunk.fingerprints.len() < CHUNK_LEN => {
                chunk.fingerprints = [&chunk.fingerprints, fingerprints].concat();
                return self.save_chunk(name, chunk);
            }
            newest => newest.map_or(0, |chunk| chunk.serial + 1),
        };
        if let Some(oldest) = serial.checked_sub(quota) {
            chunks.retain(|chunk| chunk.kind != number || chunk.serial > oldest);
            let sql = "DELETE FROM history WHERE device = $1 AND shelf = $2 AND serial <= $3";
            self.execute(sql, &[name.into(), number.into(), oldest.into()])?;
        }
        self.save_chunk(
            name,
            chunks.push_mut(Chunk { kind: number, serial, resumable, fingerprints: fingerprints.into() }),
        )
    }

    fn save_chunk(&mut self, device: &DeviceName, chunk: &Chunk) -> Result<()> {
        let resumable = chunk.resumable.as_deref().map_or(Null, Blob);
        let row =
            [device.into(), chunk.kind.into(), chunk.serial.into(), resumable, Blob(&chunk.fingerprints)];
        self.driver.insert(&SAVE_CHUNK, &row)
    }
}
