//! `cargo xtask fit`: chooses the matcher's constants with each rig left out, and tries them on that rig.

mod choice;
mod lists;
mod table;

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use self::choice::Results;
use self::lists::{LISTS, List};
use crate::process::{Run, cargo};
use crate::{files, paths};

const THRESHOLDS: [f32; 4] = [4.0, 4.5, 5.0, 5.5];
const FAR_STRAYS: [f32; 2] = [0.15, 0.3];
const TOLLS: [f32; 2] = [1.5, 3.0];

/// A point of the grid. `crates/csi-match/src/tuning.rs` says what each constant means.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Constants {
    threshold: f32,
    far_stray: f32,
    toll: f32,
}

impl fmt::Display for Constants {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}, {}, {}", self.threshold, self.far_stray, self.toll)
    }
}

pub(crate) fn run() -> Result<()> {
    let corpus = paths::corpus();
    ensure!(corpus.is_dir(), "there is no corpus at {}; set CBA_CORPUS to its folder", corpus.display());
    let trials: Vec<_> = LISTS.iter().map(|list| list.read(&corpus)).collect::<Result<_>>()?;
    // A program that takes its constants from the environment must never lie where packages are made from.
    let dir = paths::target().join("fit");
    let (program, grid) = (build(&dir)?, grid());
    let scores = dir.join("scores");
    files::fresh_dir(&scores)?;

    let mut results = Vec::new();
    for (list, trials) in LISTS.iter().zip(trials) {
        eprintln!("Evaluating {} at {} points", list.name(), grid.len());
        let decide = |&constants: &Constants| {
            let accepted = evaluate(&program, list, constants, &scores)?;
            ensure!(accepted.len() == trials.len(), "the scores of {} do not fit its rows", list.name());
            Ok(accepted)
        };
        let accepted = grid.iter().map(decide).collect::<Result<_>>()?;
        results.push(Results { name: list.name(), max_far: list.max_far, trials, accepted });
    }
    print!("{}", table::markdown(&grid, &results).context("the lists hold no trials")?);
    Ok(())
}

fn grid() -> Vec<Constants> {
    let with = |threshold, far_stray| TOLLS.map(|toll| Constants { threshold, far_stray, toll });
    THRESHOLDS
        .iter()
        .flat_map(|&threshold| FAR_STRAYS.map(|stray| with(threshold, stray)))
        .flatten()
        .collect()
}

fn build(dir: &Path) -> Result<PathBuf> {
    let options = ["--release", "--package", "csi-tool", "--features", "csi-match/tuning"];
    cargo().arg("build").args(options).arg("--target-dir").arg(dir).run()?;
    Ok(dir.join("release/cba-csi"))
}

/// Whether each of the list's trials is accepted.
fn evaluate(program: &Path, list: &List, constants: Constants, dir: &Path) -> Result<Vec<bool>> {
    let Constants { threshold, far_stray, toll } = constants;
    let scores = dir.join(format!("{}-{threshold}-{far_stray}-{toll}-{}", list.set, list.file));
    let mut eval = Command::new(program);
    eval.arg("eval").arg(paths::corpus().join(list.name())).arg("--scores").arg(&scores);
    eval.env_remove("CBA_TUNING_NEAR").env_remove("CBA_TUNING_FLOOR");
    for (name, value) in [("THRESHOLD", threshold), ("FAR", far_stray), ("TOLL", toll)] {
        eval.env(format!("CBA_TUNING_{name}"), value.to_string());
    }
    eval.text()?;
    lists::accepted(&files::read_text(&scores)?).with_context(|| format!("cannot use {}", scores.display()))
}
