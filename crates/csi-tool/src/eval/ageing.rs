//! Replays recordings by date, to see what a template gains and risks by learning.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use serde::Serialize;
use unicode_normalization::UnicodeNormalization;

use super::judge::{Judge, in_parallel};
use super::rates::{Labelled, Rates};
use super::table::Table;
use crate::input;

struct Recording<'a> {
    file: [PathBuf; 1],
    place: &'a str,
    /// Seconds since 1970.
    date: i64,
}

#[derive(Serialize)]
pub(super) struct Comparison {
    pub(super) without_ageing: Rates,
    pub(super) with_ageing: Rates,
    /// How many proofs changed a template.
    pub(super) updates: usize,
}

/// Enrols each recording in turn, and proves with every later one of every place.
///
/// The template learns from whatever the matcher offers, impostors too: labels only count the errors.
pub(super) fn replay(list: &Path, judge: &Judge<'_>) -> Result<Comparison> {
    let table = Table::read(list, &["file", "place", "date"])?;
    let read = table.rows().map(|row| {
        Ok(Recording { file: [row.file("file")?], place: row.text("place")?, date: row.date("date")? })
    });
    let mut recordings = read.collect::<Result<Vec<_>>>()?;
    ensure!(recordings.len() > 1, "{} needs at least two recordings", input::name(list));
    check_places(&table)?;
    recordings.sort_by_key(|recording| recording.date);

    let starts: Vec<usize> = (0..recordings.len() - 1).collect();
    let lives = in_parallel(&starts, |&group| {
        let enrolled = judge.enrol(&recordings[group].file)?;
        let mut aged = enrolled.clone();
        let mut steps = Vec::new();
        for later in &recordings[group + 1..] {
            let label = |decision| Labelled { decision, same: later.place == recordings[group].place, group };
            let date = later.date.try_into().ok();
            let (without, _) = judge.prove(enrolled.as_ref(), &later.file, date)?;
            let (with, session) = judge.prove(aged.as_ref(), &later.file, date)?;
            let learnt = session.and_then(|session| session.learn());
            steps.push((label(without), label(with), learnt.is_some()));
            aged = learnt.map(Arc::new).or(aged);
        }
        Ok(steps)
    })?;
    let (without, with, learnt): (Vec<_>, Vec<_>, Vec<bool>) = lives.into_iter().flatten().collect();
    let updates = learnt.into_iter().filter(|&learnt| learnt).count();
    Ok(Comparison { without_ageing: Rates::new(&without), with_ageing: Rates::new(&with), updates })
}

/// A place that is spelt in two ways would count as two, and its own proofs as impostors.
fn check_places(table: &Table) -> Result<()> {
    let mut spellings = BTreeMap::new();
    for row in table.rows() {
        let place = row.text("place")?;
        if place.contains(|letter: char| letter.is_control() || letter == char::REPLACEMENT_CHARACTER) {
            return Err(
                row.error(&format!("the place {place:?} is not plain text; retype it, and save as UTF-8"))
            );
        }
        let folded = place.nfkc().collect::<String>().to_lowercase();
        let words: Vec<_> =
            folded.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
        let first = *spellings.entry(words.join(" ")).or_insert(place);
        if first != place {
            return Err(row.error(&format!(
                "the place {place:?} is nearly {first:?}; spell them alike, or rename one"
            )));
        }
    }
    Ok(())
}
