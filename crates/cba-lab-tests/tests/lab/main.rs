//! The tests that boot QEMU or need all four programs. `cargo xtask test` prepares for them and runs them.

mod installed;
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
    let (tests, installed) = match suite {
        None => {
            eprintln!("`cargo xtask test` runs the tests in QEMU and those of the whole programs.");
            return Ok(ExitCode::SUCCESS);
        }
        Some(Suite::Programs) => return Ok(whole_programs::run(&harness, selects).exit_code()),
        Some(Suite::Qemu) => (qemu::TESTS, &[][..]),
        Some(Suite::Platforms) => (qemu::PLATFORM_TESTS, installed::TESTS),
    };
    let tests: Vec<_> = tests.iter().filter(|test| selects(test.name)).collect();
    let installed: Vec<_> = installed.iter().filter(|test| selects(test.name)).collect();
    let has_tests = !tests.is_empty() || !installed.is_empty();
    if harness.list {
        installed.iter().for_each(|test| println!("{}: test", test.name));
        tests.iter().for_each(|test| println!("{}: test", test.name));
    } else if prepare {
        ensure!(has_tests, "no test has such a name");
        // Its builds lock Cargo's folder, so in CI they should be over before other tests need that.
        installed::prepare(&installed)?;
        qemu::prepare(&tests)?;
    } else if has_tests {
        return Ok(qemu::run(&harness, installed::trials(&installed), &tests)?.exit_code());
    }
    Ok(ExitCode::SUCCESS)
}
