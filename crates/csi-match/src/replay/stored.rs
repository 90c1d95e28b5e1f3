//! The stored form of fingerprints.
//!
//! It is a series of runs. A run is four bytes (version, step, the recording's level or 0, count)
//! and then that many little-endian fingerprints. With the step 255 they are excerpts, and with 254
//! excerpts of 16 bits.

use std::collections::BTreeMap;

use super::excerpt::Excerpt;
use super::sample::{Level, Step};

const VERSION: u8 = 1;
const HEADER_LEN: usize = 4;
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

/// What a run holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Prints { step: Step, level: Option<Level> },
    Excerpts,
    WideExcerpts,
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

/// Gives each run's kind and its items' bytes.
pub(super) fn read<'a>(
    mut bytes: &'a [u8],
    mut visit: impl FnMut(Kind, &'a [u8]),
) -> Result<(), HistoryError> {
    loop {
        let (kind, item_len, count) = match *bytes {
            [] => return Ok(()),
            [VERSION, EXCERPTS, _, count, ..] => (Kind::Excerpts, 32, count),
            [VERSION, WIDE_EXCERPTS, _, count, ..] => (Kind::WideExcerpts, 64, count),
            [VERSION, step, level, count, ..] => {
                let step = Step::from_byte(step).ok_or(HistoryError::Damaged)?;
                (Kind::Prints { step, level: Level::new(level) }, 8, count)
            }
            [version, ..] if version > VERSION => return Err(HistoryError::Newer(version)),
            _ => return Err(HistoryError::Damaged),
        };
        let run =
            bytes.split_off(..HEADER_LEN + item_len * usize::from(count)).ok_or(HistoryError::Damaged)?;
        visit(kind, &run[HEADER_LEN..]);
    }
}
