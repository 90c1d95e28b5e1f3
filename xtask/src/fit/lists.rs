//! The corpus's lists of trials, and the rig that each recording comes from.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::choice::Trial;
use crate::files;

pub(super) struct List {
    pub(super) set: &'static str,
    pub(super) file: &'static str,
    /// The highest FAR that the product may have on it, in per cent.
    pub(super) max_far: f64,
}

/// The one set whose folders are separate rigs.
const OCCUPIED: &str = "occupied";

pub(super) const LISTS: [List; 6] = [
    List { set: OCCUPIED, file: "trials.csv", max_far: 0.2 },
    List { set: OCCUPIED, file: "trials-settled.csv", max_far: 0.3 },
    List { set: "csu", file: "trials.csv", max_far: 0.1 },
    List { set: "polyu", file: "trials-same-day.csv", max_far: 0.5 },
    List { set: "polyu", file: "trials-week.csv", max_far: 0.5 },
    List { set: "polyu", file: "trials-month.csv", max_far: 0.5 },
];

impl List {
    /// Its path in the corpus.
    pub(super) fn name(&self) -> String {
        format!("{}/{}", self.set, self.file)
    }

    pub(super) fn read(&self, corpus: &Path) -> Result<Vec<Trial>> {
        let text = files::read_text(corpus.join(self.name()))?;
        trials(self.set, &text).with_context(|| format!("cannot use {}", self.name()))
    }
}

fn trials(set: &str, text: &str) -> Result<Vec<Trial>> {
    let trial = |[enrol, probe, same]: [&str; 3]| {
        Ok(Trial {
            enrolled_at: rig(set, enrol).into(),
            probed_at: rig(set, probe).into(),
            same: flag(same)?,
        })
    };
    rows(text, "enrol,probe,same")?.into_iter().map(trial).collect()
}

/// The decisions in a file of `cba-csi eval --scores`.
pub(super) fn accepted(scores: &str) -> Result<Vec<bool>> {
    rows(scores, "score,accepted,seconds")?.into_iter().map(|[_, accepted, _]| flag(accepted)).collect()
}

fn rig<'a>(set: &'a str, path: &'a str) -> &'a str {
    match path.split_once('/') {
        _ if set != OCCUPIED => set,
        Some(("settled", folder)) => folder.rsplit_once('-').map_or(folder, |(link, _)| link),
        Some((link, _)) => link,
        None => path,
    }
}

fn rows<'a>(text: &'a str, header: &str) -> Result<Vec<[&'a str; 3]>> {
    let mut lines = text.lines();
    ensure!(lines.next() == Some(header), "its first line is not {header}");
    let cells = |line: &'a str| {
        Vec::from_iter(line.split(','))
            .try_into()
            .ok()
            .with_context(|| format!("{line:?} is not three cells"))
    };
    lines.map(cells).collect()
}

fn flag(cell: &str) -> Result<bool> {
    match cell {
        "0" => Ok(false),
        "1" => Ok(true),
        _ => bail!("{cell:?} is neither 0 nor 1"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recording_belongs_to_its_link_or_else_to_its_set() {
        assert_eq!(rig("occupied", "grid-com1/03.csv"), "grid-com1");
        assert_eq!(rig("occupied", "settled/grid-com1-0"), "grid-com1");
        assert_eq!(rig("polyu", "l01/d03_p01.dat"), "polyu");
    }

    #[test]
    fn only_whole_tables_are_read() {
        assert_eq!(accepted("score,accepted,seconds\n9.5,1,4\n0.1,0,12\n").unwrap(), [true, false]);
        for text in ["", "enrol,same,probe\n", "enrol,probe,same\na,b\n", "enrol,probe,same\na,b,yes\n"] {
            assert!(trials("csu", text).is_err(), "{text:?}");
        }
    }
}
