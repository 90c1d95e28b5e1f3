//! Replays recordings by date, to see what a template gains and risks by learning.

use std::collections::BTreeMap;
use std::path::Path;
use std::slice;
use std::sync::Arc;

use anyhow::{Result, ensure};
use serde::Serialize;
use unicode_normalization::UnicodeNormalization;

use super::judge::{Judge, in_parallel};
use super::part::Part;
use super::rates::Labelled;
use super::report::Findings;
use super::table::Table;
use crate::input;

struct Recording<'a> {
    part: Part,
    place: &'a str,
    /// Seconds since 1970.
    date: i64,
}

#[derive(Serialize)]
pub(super) struct Comparison {
    pub(super) without_ageing: Findings,
    pub(super) with_ageing: Findings,
    /// How many proofs changed a template.
    pub(super) updates: usize,
}

/// Enrols each recording in turn, and proves with every later one of every place.
///
/// The template learns from whatever the matcher offers, impostors too: labels only count the errors.
pub(super) fn replay(list: &Path, judge: &Judge<'_>) -> Result<Comparison> {
    let table = Table::read(list, &["file", "place", "date"])?;
    Part::check_header(&table)?;
    let read = table.rows().map(|row| {
        Ok(Recording {
            part: Part::new(row.file("file")?, &row)?,
            place: row.text("place")?,
            date: row.date("date")?,
        })
    });
    let mut recordings = read.collect::<Result<Vec<_>>>()?;
    ensure!(recordings.len() > 1, "{} needs at least two recordings", input::name(list));
    check_places(&table)?;
    recordings.sort_by_key(|recording| recording.date);

    let starts: Vec<usize> = (0..recordings.len() - 1).collect();
    let lives = in_parallel(&starts, |&group| {
        let enrolled = judge.enrol(slice::from_ref(&recordings[group].part))?;
        let mut aged = enrolled.clone();
        let mut steps = Vec::new();
        for later in &recordings[group + 1..] {
            let label = |decision| Labelled { decision, same: later.place == recordings[group].place, group };
            let probe = slice::from_ref(&later.part.path);
            let date = later.date.try_into().unwrap_or(0);
            let (without, _) = judge.prove(enrolled.as_ref(), probe, date)?;
            let (with, session) = judge.prove(aged.as_ref(), probe, date)?;
            let learnt = session.and_then(|session| session.learn());
            steps.push((label(without), label(with), learnt.is_some()));
            aged = learnt.map(Arc::new).or(aged);
        }
        Ok(steps)
    })?;
    let (without, with, learnt): (Vec<_>, Vec<_>, Vec<bool>) = lives.into_iter().flatten().collect();
    let updates = learnt.into_iter().filter(|&learnt| learnt).count();
    let [without_ageing, with_ageing] =
        [without, with].map(|trials| Findings::new(&trials, |group| recordings[group].part.to_string()));
    Ok(Comparison { without_ageing, with_ageing, updates })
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
