//! `cargo xtask fit`: chooses the matcher's constants with each source left out, and tries them on that source.

mod choice;
mod lists;

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use self::choice::{Constants, Count, Errors};
use self::lists::{List, SIMULATED};
use crate::paths;
use crate::process::{Run, cargo};

const TUNING_SOURCE: &str = include_str!("../../../crates/csi-match/src/tuning.rs");

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The folder of the set `placements`, which is no part of the corpus.
    #[arg(long, value_name = "DIR")]
    placements: PathBuf,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    // A program that takes its constants from the environment must never lie where packages are made from.
    let dir = paths::target().join("fit");
    let lists = lists::all(&options.placements, &dir.join(SIMULATED));
    for list in lists.iter().filter(|list| list.source != SIMULATED) {
        ensure!(
            list.path.is_file(),
            "there is no {}; check --placements and CBA_CORPUS",
            list.path.display()
        );
    }
    let (program, shipped) = (build(&dir)?, shipped());
    lists::simulate(&dir.join(SIMULATED))?;

    let mut known = HashMap::new();
    let mut decide = |list: &List, changes: &Constants| {
        let key = (list.path.clone(), setting(changes, ","));
        if !known.contains_key(&key) {
            known.insert(key.clone(), evaluate(&program, list, &key.1)?);
        }
        Ok(known[&key])
    };
    println!("| Left out | Changes that the others chose | List | FAR | FRR |\n|---|---|---|---|---|");
    let sources =
        BTreeSet::from_iter(lists.iter().map(|list| list.source).filter(|&source| source != SIMULATED));
    for left_out in sources.into_iter().map(Some).chain([None]) {
        let others = || lists.iter().filter(|list| Some(list.source) != left_out);
        let changes =
            choice::choose(&shipped, |changes| others().map(|list| decide(list, changes)).collect())?;
        let mut turn = format!("{} | {}", left_out.unwrap_or("None"), setting(&changes, ", "));
        for list in lists.iter().filter(|list| left_out.is_none_or(|source| list.source == source)) {
            let Errors { far, frr, .. } = decide(list, &changes)?;
            let [far, frr] =
                [far, frr].map(|count| format!("{:.2}% ({} of {})", count.percent(), count.wrong, count.of));
            println!("| {} | {} | {far} | {frr} |", std::mem::replace(&mut turn, "|".into()), list.name);
        }
    }
    Ok(())
}

/// The lines of the form `name: value,` in the matcher's list of constants.
fn shipped() -> Constants {
    let constant = |line: &str| {
        let (name, value) = line.trim().strip_suffix(',')?.split_once(": ")?;
        Some((name.to_owned(), value.parse().ok()?))
    };
    TUNING_SOURCE.lines().filter_map(constant).collect()
}

fn setting(changes: &Constants, separator: &str) -> String {
    Vec::from_iter(changes.iter().map(|(name, value)| format!("{name}={value}"))).join(separator)
}

fn build(dir: &Path) -> Result<PathBuf> {
    let options = ["--profile=full", "--package", "csi-tool", "--features", "csi-match/tuning"];
    let quickly = ["--config", "profile.full.lto=false", "--config", "profile.full.codegen-units=16"];
    cargo().arg("build").args(options).args(quickly).arg("--target-dir").arg(dir).run()?;
    Ok(dir.join("full/cba-csi"))
}

fn evaluate(program: &Path, list: &List, setting: &str) -> Result<Errors> {
    let mut eval = Command::new(program);
    eval.args(["eval", "--json"]).arg(&list.path).env("CBA_TUNING", setting);
    let rates: Value = serde_json::from_str(&eval.text()?)?;
    let count = |wrong, of| {
        let numbers = rates[wrong].as_u64().zip(rates[of].as_u64());
        numbers.map(|(wrong, of)| Count { wrong, of }).with_context(|| format!("{} has no labels", list.name))
    };
    let (far, frr) = (count("false_accepts", "impostor")?, count("false_rejects", "genuine")?);
    Ok(Errors { far, frr, max_far: list.max_far })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_documented_constant_is_found() {
        let list = TUNING_SOURCE.split_once("\nconstants! {").unwrap().1.split_once("\n}").unwrap().0;
        let entries = list.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("//"));
        assert_eq!(shipped().len(), entries.count());
        assert!(shipped().iter().any(|(name, _)| name == "threshold"));
    }
}
