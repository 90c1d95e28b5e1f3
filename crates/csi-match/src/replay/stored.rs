//! The stored form of fingerprints.
//!
//! It is a series of runs. A run is four bytes (version, step, the recording's level or 0, count)
//! and then that many little-endian fingerprints. With the step 255 they are excerpts, and with 254
//! excerpts of 16 bits.

use std::collections::BTreeMap;

use super::excerpt::Excerpt;
use super::sample::{Level, Step};

const VERSION: u8 = 1;
const EXCERPTS: u8 = 0xff;
const WIDE_EXCERPTS: u8 = 0xfe;

/// Bytes that are no stored fingerprints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HistoryError {
    /// A later release wrote them.
    #[error("the replay history has format version {0}, which is newer than this release reads; upgrade")]
    Newer(u8),
    /// They are cut short or altered.
    #[error("the replay history is damaged; restore the database from a backup")]
    Damaged,
}

/// Part of one recording.
pub(super) enum Run<'a> {
    Prints { step: Step, level: Option<Level>, prints: &'a [[u8; 8]] },
    Excerpt(Excerpt),
}

pub(super) fn write(
    prints: &BTreeMap<Step, Vec<u64>>,
    excerpts: &[Excerpt],
    level: Option<Level>,
) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (step, prints) in prints {
        for run in prints.chunks(u8::MAX.into()) {
            bytes.extend([VERSION, step.to_byte(), level.map_or(0, Level::get), run.len() as u8]);
            bytes.extend(run.iter().flat_map(|print| print.to_le_bytes()));
        }
    }
    let (wide, narrow): (Vec<Excerpt>, Vec<Excerpt>) = excerpts.iter().partition(|excerpt| excerpt.is_wide());
    for (kind, excerpts) in [(EXCERPTS, narrow), (WIDE_EXCERPTS, wide)] {
        for run in excerpts.chunks(u8::MAX.into()) {
            bytes.extend([VERSION, kind, 0, run.len() as u8]);
            bytes.extend(run.iter().flat_map(|excerpt| excerpt.to_bytes()));
        }
    }
    bytes
}

fn take<'a, const LEN: usize>(bytes: &mut &'a [u8], count: u8) -> Result<&'a [[u8; LEN]], HistoryError> {
    let items = bytes.split_off(..LEN * usize::from(count)).ok_or(HistoryError::Damaged)?;
    Ok(items.as_chunks().0)
}

pub(super) fn read(mut bytes: &[u8], mut visit: impl FnMut(Run<'_>)) -> Result<(), HistoryError> {
    loop {
        match *bytes {
            [] => return Ok(()),
            [VERSION, EXCERPTS, _, count, ref rest @ ..] => {
                bytes = rest;
                take(&mut bytes, count)?.iter().for_each(|old| visit(Run::Excerpt(Excerpt::from_bytes(old))));
            }
            [VERSION, WIDE_EXCERPTS, _, count, ref rest @ ..] => {
                bytes = rest;
                take(&mut bytes, count)?
                    .iter()
                    .for_each(|old| visit(Run::Excerpt(Excerpt::from_wide_bytes(old))));
            }
            [VERSION, step, level, count, ref rest @ ..] => {
                bytes = rest;
                let step = Step::from_byte(step).ok_or(HistoryError::Damaged)?;
                visit(Run::Prints { step, level: Level::new(level), prints: take(&mut bytes, count)? });
            }
            [version, ..] if version > VERSION => return Err(HistoryError::Newer(version)),
            _ => return Err(HistoryError::Damaged),
        }
    }
}
