//! `cargo xtask bench`: speeds as ratios to a peer that the same run measures, so that the machine cancels out.

mod matching;
mod proofs;
mod read;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value};

use crate::process::{self, Run};
use crate::{files, paths};

/// Ratios under their names, and the raw figures behind them.
type Figures = Map<String, Value>;
type Measure = fn(&Bench) -> Result<Figures>;

const SUITES: &[(&str, Measure)] = &[
    ("matching", matching::measure),
    ("read", read::measure),
    ("proofs", proofs::measure),
    ("fleet", fleet),
];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Measure only these, and keep the other figures of the last run.
    #[arg(value_name = "SUITE", value_parser = SUITES.iter().map(|suite| suite.0).collect::<Vec<_>>())]
    suites: Vec<String>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let bench = Bench { scratch: paths::target().join("bench") };
    files::create_dir(bench.scratch())?;
    let path = bench.scratch().join("ratios.json");
    let kept = files::read(&path).ok().filter(|_| !options.suites.is_empty());
    let mut all: Figures = kept.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
    let mut failed = Vec::new();
    for (name, measure) in SUITES {
        if options.suites.is_empty() || options.suites.iter().any(|wanted| wanted == name) {
            eprintln!("Measuring {name}");
            // One suite's trouble should not cost the figures of the others.
            let figures = measure(&bench).unwrap_or_else(|error| {
                eprintln!("error: {error:#}");
                failed.push(*name);
                Figures::new()
            });
            figures.iter().for_each(|(name, value)| println!("{name:<40}{}", short(value)));
            all.extend(figures);
        }
    }
    files::write(&path, serde_json::to_string_pretty(&all)? + "\n")?;
    eprintln!("Wrote {}", path.display());
    ensure!(failed.is_empty(), "could not measure {}", failed.join(" and "));
    Ok(())
}

/// What a suite needs to run its programs.
struct Bench {
    scratch: PathBuf,
}

impl Bench {
    fn root(&self) -> &Path {
        paths::workspace()
    }

    fn scratch(&self) -> &Path {
        &self.scratch
    }

    fn cargo(&self, arguments: &[&str]) -> Command {
        let mut cargo = process::cargo();
        cargo.args(arguments);
        cargo
    }

    /// Python with these packages, on one thread, in the root of the workspace.
    fn python(&self, packages: &[&str]) -> Result<Command> {
        let mut python = Command::new(cba_lab::python::programs(packages)?.join("python"));
        python.current_dir(self.root()).envs([("OPENBLAS_NUM_THREADS", "1"), ("OMP_NUM_THREADS", "1")]);
        // They can hold OpenBLAS to an older kernel, which would flatter us.
        python.env_remove("OPENBLAS_CORETYPE").env_remove("OPENBLAS_L2_SIZE");
        Ok(python)
    }
}

fn fleet(bench: &Bench) -> Result<Figures> {
    figures(bench.cargo(&["bench", "--quiet", "-p", "cba-server", "--bench", "fleet"]))
}

/// Runs a program that prints one JSON object.
fn figures(mut command: Command) -> Result<Figures> {
    let json = command.stderr(Stdio::inherit()).text()?;
    serde_json::from_str(&json)
        .with_context(|| format!("{} printed no JSON object", command.get_program().display()))
}

fn short(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) if number.is_f64() => format!("{:.3}", number.as_f64().unwrap_or_default()),
        other => other.to_string(),
    }
}
