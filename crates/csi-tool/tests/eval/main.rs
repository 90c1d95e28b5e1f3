//! `cba-csi eval`, run as a user runs it.

mod corpus;
mod lists;
#[path = "../support/mod.rs"]
mod support;

use std::path::Path;
use std::process::{Command, Output};

fn run(dir: &Path, args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_cba-csi")).current_dir(dir).args(args).output().unwrap()
}

#[track_caller]
fn eval(dir: &Path, args: &[&str]) -> String {
    let output = run(dir, &[&["eval"], args].concat());
    assert!(output.status.success(), "{args:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn rates(dir: &Path, args: &[&str]) -> serde_json::Value {
    serde_json::from_str(&eval(dir, &[&["--json"], args].concat())).unwrap()
}
