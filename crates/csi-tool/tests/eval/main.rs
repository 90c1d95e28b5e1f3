//! `cba-csi eval`, run as a user runs it.

mod calibrated;
mod composed;
mod corpus;
mod folders;
mod lists;

use std::path::Path;
use std::process::{Command, Output};

fn run(dir: &Path, args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_cba-csi")).current_dir(dir).args(args).output().unwrap()
}

fn simulate(dir: &Path, name: &str, flags: &str) {
    let args: Vec<&str> =
        ["simulate", "--rate", "4", "-o", name].into_iter().chain(flags.split(' ')).collect();
    assert!(run(dir, &args).status.success());
}

#[track_caller]
fn assert_refused(dir: &Path, args: &[&str], words: &str) {
    let output = run(dir, &[&["eval"], args].concat());
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(2) && message.contains(words), "expected {words:?}: {message}");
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
