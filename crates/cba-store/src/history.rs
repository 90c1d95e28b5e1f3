//! Fingerprints of the frames that each device has sent, in chunks of about a page.

use std::collections::BTreeMap;

use cba_policy::{AttemptId, Device, HistoryId};
use cba_proto::{DeviceName, Nonce};
use csi_match::replay::{self, CHUNK_LEN, HistoryError, MAX_CHUNKS, Recording};

use crate::{
    Result, StoreError, Transaction,
    driver::Value::{Blob, Null},
    random,
};

/// Each kind of recording has a quota of its own, so that junk cannot push out what is worth replaying.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RecordingKind {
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
    serial: u64,
    resumable: Option<Vec<u8>>,
    fingerprints: Vec<u8>,
}

/// Chunks that follow each other, and that the same attempt may send again, or none.
#[derive(Clone)]
struct Series {
    /// The one that may still grow.
    newest: Chunk,
    all: replay::History,
}

/// All that one locked device has sent.
#[derive(Clone)]
pub struct History {
    /// By the stored number of their kind, oldest first.
    shelves: BTreeMap<u64, Vec<Series>>,
}

fn damaged(error: HistoryError) -> StoreError {
    StoreError::Damaged(error.to_string())
}

impl History {
    pub fn memory(&self) -> usize {
        let memory = |series: &Series| {
            size_of::<Series>() + series.newest.fingerprints.capacity() + series.all.memory()
        };
        self.shelves.values().flatten().map(memory).sum()
    }

    /// Whether a recording repeats any but its own earlier starts, which were kept as `cut_off`.
    pub fn contains(&self, recording: &Recording, cut_off: RecordingKind) -> bool {
        let (own, all) = (cut_off.resumable(), self.shelves.values().flatten());
        let others = all.filter(|series| own.is_none() || series.newest.resumable != own);
        recording.repeats(&Vec::from_iter(others.map(|series| &series.all)))
    }
}

impl Transaction<'_> {
    pub fn history(&mut self, device: &DeviceName) -> Result<History> {
        let sql = "SELECT shelf, serial, resumable, fingerprints FROM history WHERE device = $1";
        let mut rows = self.all(sql, &[device.into()], |row| {
            let resumable = if row.is_null(2) { None } else { Some(row.blob(2)?.into()) };
            Ok((
                row.number(0)?,
                Chunk { serial: row.number(1)?, resumable, fingerprints: row.blob(3)?.into() },
            ))
        })?;
        rows.sort_unstable_by_key(|(shelf, chunk)| (*shelf, chunk.serial));
        let mut shelves = BTreeMap::<_, Vec<_>>::new();
        for rows in rows.chunk_by(|one, next| one.0 == next.0 && one.1.resumable == next.1.resumable) {
            let Some((shelf, newest)) = rows.last().cloned() else { continue };
            let mut all = replay::History::default();
            all.add(rows.iter().map(|(_, chunk)| (chunk.serial, &chunk.fingerprints[..])))
                .map_err(damaged)?;
            shelves.entry(shelf).or_default().push(Series { newest, all });
        }
        Ok(History { shelves })
    }

    /// Gives the history a new id in the device's record, which [`Self::apply`] then saves.
    pub fn extend_history(
        &mut self,
        device: &mut Device,
        history: &mut History,
        kind: RecordingKind,
        fingerprints: &[u8],
    ) -> Result<()> {
        device.history = Some(HistoryId(random()?));
        let (name, (number, quota), resumable) = (&device.name, kind.number_and_quota(), kind.resumable());
        let shelf = history.shelves.entry(number).or_default();
        let serial = shelf.last().map_or(0, |series| series.newest.serial + 1);
        let next = Chunk { serial, resumable, fingerprints: Vec::new() };
        let Series { newest, all } = match shelf.pop_if(|series| series.newest.resumable == next.resumable) {
            Some(series) if series.newest.fingerprints.len() < CHUNK_LEN => shelf.push_mut(series),
            full => {
                shelf.push_mut(Series { newest: next, all: full.map(|full| full.all).unwrap_or_default() })
            }
        };
        all.add([(newest.serial, fingerprints)]).map_err(damaged)?;
        newest.fingerprints.extend(fingerprints);
        let resumable = newest.resumable.as_deref().map_or(Null, Blob);
        let row = [name.into(), number.into(), newest.serial.into(), resumable, Blob(&newest.fingerprints)];
        let sql = "INSERT INTO history VALUES ($1, $2, $3, $4, $5)
                   ON CONFLICT (device, shelf, serial) DO UPDATE SET fingerprints = excluded.fingerprints";
        self.execute(sql, &row)?;

        let Some(oldest) = serial.checked_sub(quota).filter(|_| newest.serial == serial) else {
            return Ok(());
        };
        shelf.retain(|series| series.newest.serial > oldest);
        shelf.iter_mut().for_each(|series| series.all.drop_up_to(oldest));
        let sql = "DELETE FROM history WHERE device = $1 AND shelf = $2 AND serial <= $3";
        self.execute(sql, &[name.into(), number.into(), oldest.into()])
    }
}
