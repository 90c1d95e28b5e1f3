//! The tests that boot QEMU or need all four programs. `cargo xtask test` prepares for them and runs them.

mod qemu;
mod whole_programs;

use std::process::ExitCode;

use anyhow::{Result, ensure};
use cba_lab::{cross, device, dist, files, lab, machine, paths, platform, process, site, story};
use clap::{Parser, ValueEnum};
use libtest_mimic::{Arguments, Trial};

#[derive(Parser)]
struct Options {
    #[command(flatten)]
    harness: Arguments,
    /// Further filters, since libtest takes several.
    filters: Vec<String>,
    /// The tests to run. Without it there are none, so that `cargo test` installs and boots nothing.
    #[arg(long)]
    suite: Option<Suite>,
    /// Build the machines that the tests need, and run nothing.
    #[arg(long)]
    prepare: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Suite {
    Programs,
    Qemu,
    Platforms,
}

fn main() -> Result<ExitCode> {
    let Options { mut harness, mut filters, suite, prepare } = Options::parse();
    filters.extend(harness.filter.take());
    // The harness is asked early, since only the machines of the chosen tests are built.
    let selects = |name: &str| {
        let test = Trial::test(name, || Ok(()));
        let passes = |filter: Option<&String>| {
            !Arguments { filter: filter.cloned(), ..harness.clone() }.is_filtered_out(&test)
        };
        if filters.is_empty() { passes(None) } else { filters.iter().map(Some).any(passes) }
    };
    let tests = match suite {
        None => {
            eprintln!("`cargo xtask test` runs the tests in QEMU and those of the whole programs.");
            return Ok(ExitCode::SUCCESS);
        }
        Some(Suite::Programs) => return Ok(whole_programs::run(&harness, selects).exit_code()),
        Some(Suite::Qemu) => qemu::TESTS,
        Some(Suite::Platforms) => qemu::PLATFORM_TESTS,
    };
    let tests: Vec<_> = tests.iter().filter(|test| selects(test.name)).collect();
    if harness.list {
        tests.iter().for_each(|test| println!("{}: test", test.name));
    } else if prepare {
        ensure!(!tests.is_empty(), "no test has such a name");
        qemu::prepare(&tests)?;
    } else if !tests.is_empty() {
        return Ok(qemu::run(&harness, &tests)?.exit_code());
    }
    Ok(ExitCode::SUCCESS)
}
