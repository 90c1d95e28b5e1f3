//! `cba-csi inspect`, `dump` and `plot`, run as a user runs them.

mod corpus;
mod fitness;
mod limits;
mod simulated;

use std::fs::File;
use std::path::Path;
use std::process::{Command, Output};

use csi_capture::sim::Simulation;
use tempfile::TempDir;

const PROGRAM: &str = env!("CARGO_BIN_EXE_cba-csi");

fn run(dir: &Path, args: &[&str]) -> Output {
    Command::new(PROGRAM).current_dir(dir).args(args).output().unwrap()
}

/// A folder with a capture of each name, made of its simulations one after another.
fn folder(captures: &[(&str, &[Simulation])]) -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    for (name, parts) in captures {
        let file = File::create(dir.path().join(name)).unwrap();
        parts.iter().for_each(|part| _ = part.write(&file).unwrap());
    }
    dir
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

#[track_caller]
fn succeed(dir: &Path, args: &[&str]) -> String {
    let output = run(dir, args);
    assert!(output.status.success(), "{args:?}: {}", text(&output.stderr));
    text(&output.stdout).into()
}

#[track_caller]
fn assert_bad_input(output: &Output, words: &str) {
    assert_eq!(output.status.code(), Some(2));
    assert!(text(&output.stderr).contains(words), "{}", text(&output.stderr));
}

/// What `inspect` prints when it must find nothing fit.
#[track_caller]
fn refuse(dir: &Path, args: &[&str]) -> String {
    let output = run(dir, args);
    assert_eq!(output.status.code(), Some(1), "{args:?}: {}", text(&output.stderr));
    text(&output.stdout).into()
}

/// The JSON of `inspect`, whose exit status must agree with it.
#[track_caller]
fn report(output: &Output) -> serde_json::Value {
    assert!(matches!(output.status.code(), Some(0 | 1)), "{}", text(&output.stderr));
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let is_any_fit = report["transmitters"].as_array().unwrap().iter().any(|heard| heard["fit"] == true);
    let is_fit = is_any_fit || report["together"]["fit"] == true;
    assert_eq!((output.status.success(), report["fit"].as_bool()), (is_fit, Some(is_fit)));
    report
}

#[track_caller]
fn inspect(dir: &Path, file: &str) -> serde_json::Value {
    report(&run(dir, &["inspect", "--json", file]))
}
