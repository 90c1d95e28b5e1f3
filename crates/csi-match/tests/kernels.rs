//! The kernels that a processor may lack. Rust's own harness cannot skip a test at run time, and this one can.
//!
//! The kernels are private, so their modules are compiled into this program.
#![allow(unused, reason = "the rest of the matcher is left out")]

#[path = "../src/grid.rs"]
mod grid;
#[path = "../src/kernel/mod.rs"]
mod kernel;
#[path = "../src/pattern.rs"]
mod pattern;
#[path = "../src/reading.rs"]
mod reading;
#[path = "../src/statistics.rs"]
mod statistics;
#[path = "../src/tuning.rs"]
mod tuning;

use std::process::ExitCode;

use clap::Parser;
use libtest_mimic::{Arguments, Trial};

use kernel::Kernel;

/// `cargo test` hands the same names to every program, and this harness would take only one.
#[derive(Parser)]
struct Options {
    #[command(flatten)]
    arguments: Arguments,
    more_filters: Vec<String>,
}

fn main() -> ExitCode {
    let Options { mut arguments, more_filters } = Options::parse();
    let filters = Vec::from_iter(arguments.filter.take().into_iter().chain(more_filters));
    let trials = ["avx2", "avx512"].map(|name| {
        let found = Kernel::available().find(|kernel| kernel.name() == name);
        let test = move || {
            kernel::tests::assert_agrees_with_plain(found.ok_or("this processor lacks the instructions")?);
            Ok(())
        };
        Trial::test(format!("kernel::{name}_agrees_with_plain"), test).with_ignored_flag(found.is_none())
    });
    let is_chosen = |trial: &Trial| {
        let fits = |filter: &String| {
            if arguments.exact { trial.name() == filter } else { trial.name().contains(filter) }
        };
        filters.is_empty() || filters.iter().any(fits)
    };
    libtest_mimic::run(&arguments, trials.into_iter().filter(is_chosen).collect()).exit_code()
}
