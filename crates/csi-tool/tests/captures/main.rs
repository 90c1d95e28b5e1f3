//! `cba-csi inspect`, `dump` and `plot`, run as a user runs them.

mod corpus;
mod limits;
mod simulated;

use std::path::Path;
use std::process::{Command, Output};

const PROGRAM: &str = env!("CARGO_BIN_EXE_cba-csi");

fn run(dir: &Path, args: &[&str]) -> Output {
    Command::new(PROGRAM).current_dir(dir).args(args).output().unwrap()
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

#[track_caller]
fn inspect(dir: &Path, file: &str) -> serde_json::Value {
    serde_json::from_str(&succeed(dir, &["inspect", "--json", file])).unwrap()
}
