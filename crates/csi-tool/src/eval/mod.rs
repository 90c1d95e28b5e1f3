//! `cba-csi eval`: the matcher's error rates on a list of trials.

mod ageing;
pub(crate) mod calibration;
mod captures;
mod compose;
mod folder;
mod judge;
mod part;
mod places;
mod playback;
mod plot;
mod rates;
pub(crate) mod recording;
mod report;
mod table;
mod trials;
mod worst;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use cba_proto::settings::{MAX_RECORDING_SECONDS, Settings};
use csi_match::Strictness;
use serde::Serialize;

use self::judge::Judge;
use self::plot::Picture;
use self::rates::enrolled;
use self::report::Findings;
use self::trials::Trials;
use crate::input::{self, Input};
use crate::plot::output::Output;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// A CSV list with the columns enrol,probe and optionally same (1 or 0) and calibration. Paths are
    /// relative to it. An enrol cell may name a folder: its first capture is enrolled, settles on the others,
    /// and is confirmed. A calibration is a capture of a walk, or a folder of captures that are played as one
    #[arg(required_unless_present = "ageing")]
    trials: Option<PathBuf>,
    /// Writes score,accepted,seconds for each trial [default for a list without labels: standard output]
    #[arg(long, value_name = "OUT")]
    scores: Option<PathBuf>,
    /// Draws the score distributions and the error trade-off, as .png or .svg
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Merges so many of the list's places into one with that many transmitters, and draws trials of those
    #[arg(long, value_name = "N", conflicts_with = "scores", value_parser = clap::value_parser!(u8).range(2..=8))]
    compose: Option<u8>,
    /// Replays a list with the columns file,place,date by date, with and without learning
    #[arg(long, value_name = "RECORDINGS", conflicts_with_all = ["trials", "scores", "plot", "compose"])]
    ageing: Option<PathBuf>,
    /// The longest that a proof records
    #[arg(long, value_name = "N", default_value_t = Settings::default().prove_seconds)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_RECORDING_SECONDS)))]
    probe_seconds: u16,
    /// lenient, standard or strict
    #[arg(long, value_name = "LEVEL", default_value_t)]
    strictness: Strictness,
    /// Prints the error rates as JSON, in shares from 0 to 1
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    input: Input,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let judge = Judge::new(&args.input, args.probe_seconds, args.strictness);
    match (&args.ageing, &args.trials) {
        (Some(list), _) => {
            let comparison = ageing::replay(list, &judge)?;
            let [without, with] = [&comparison.without_ageing, &comparison.with_ageing].map(report::findings);
            let updates = comparison.updates;
            args.print(
                &comparison,
                &format!("Without ageing: {without}\nWith ageing ({updates} updates): {with}"),
            )
        }
        (None, list) => args.evaluate(list.as_deref().context("name a list of trials")?, &judge),
    }
}

impl Args {
    fn evaluate(&self, list: &Path, judge: &Judge<'_>) -> Result<()> {
        let (mut trials, mut name) = (Trials::read(list)?, input::name(list));
        if let Some(count) = self.compose {
            trials = compose::compose(&trials, count.into())?;
            name += &format!(", {count} places composed");
        }
        let picture = self.plot.as_deref().map(Output::new).transpose()?;
        let needs_labels = self.json || picture.is_some();
        ensure!(trials.has_labels() || !needs_labels, "--json and --plot need a column `same` in the list");
        ensure!(
            self.scores.as_ref().is_none_or(|path| !is_same_file(path, list)),
            "--scores would overwrite the list"
        );
        let decisions = trials.decide(judge)?;
        match &self.scores {
            Some(path) => fs::write(path, report::scores(&decisions))
                .with_context(|| format!("cannot write {}", input::name(path)))?,
            None if !trials.has_labels() => cba_cli::print(&report::scores(&decisions))?,
            None => {}
        }
        let Some(labelled) = trials.label(&decisions) else { return Ok(()) };
        let findings = Findings::new(&labelled, |group| part::name(&trials.groups[group].enrolment));
        self.print(&findings, &report::findings(&findings))?;
        picture.map_or(Ok(()), |picture| {
            picture.save(&Picture { name, trials: &enrolled(&labelled), rates: &findings.rates })
        })
    }

    fn print(&self, value: &impl Serialize, text: &str) -> Result<()> {
        let json = self.json.then(|| serde_json::to_string_pretty(value)).transpose()?;
        Ok(cba_cli::print(&json.map_or_else(|| text.to_owned(), |json| json + "\n"))?)
    }
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}
