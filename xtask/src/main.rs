//! Builds, boots, tests and packages CBA. `docs/development.md` describes each command.

mod bench;
mod census;
mod fit;
mod lint;
mod tally;
mod test;

use std::process::ExitCode;

use anyhow::Result;
use cba_lab::{cross, dist, files, host, paths, platform, process, show, story};
use clap::Parser;

/// The status by which test harnesses know a skip.
const SKIPPED: u8 = 77;

/// Builds, boots, tests and packages CBA.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Boot OP-TEE in QEMU, and show a device that enrols, proves its place and is refused elsewhere.
    Qemu {
        #[command(flatten)]
        captures: story::Captures,
        /// The kind of machine.
        #[arg(long, value_name = "NAME", default_value = "plain", value_parser = platform::parser())]
        platform: &'static platform::Platform,
        /// Enrol, then stay at the guest's prompt with everything running.
        #[arg(long)]
        shell: bool,
        /// The folder for this run's files and logs, which the tests set.
        #[arg(long, hide = true, default_value_os_t = paths::qemu())]
        dir: std::path::PathBuf,
    },
    /// Show the same on the software TEE, on any host.
    Demo(story::Captures),
    /// Run every test, on the host and in QEMU.
    Test(test::Options),
    /// Check formatting, and run clippy for every target and ruff and mypy on the Python.
    Lint,
    /// Write Debian packages for this machine and for an Arm device into target/dist.
    Dist(dist::Options),
    /// Measure speeds side by side with their peers, and write target/bench/ratios.json.
    Bench(bench::Options),
    /// Choose the matcher's constants with each source of captures left out, and print the errors on that source.
    Fit(fit::Options),
    /// Count the crates and the lines of code that the secure world holds.
    Census,
}

fn main() -> ExitCode {
    match run(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            if error.is::<show::Skipped>() { ExitCode::from(SKIPPED) } else { ExitCode::FAILURE }
        }
    }
}

fn run(task: Task) -> Result<()> {
    #[allow(unsafe_code)]
    // SAFETY: there is no other thread yet.
    unsafe {
        std::env::set_var("PATH", host::search_path()?);
    }
    match task {
        Task::Qemu { captures, platform, shell, dir } => show::qemu(platform, &captures, shell, &dir),
        Task::Demo(captures) => show::demo(&captures),
        Task::Test(options) => test::run(&options),
        Task::Lint => lint::run(),
        Task::Bench(options) => bench::run(&options),
        Task::Census => census::run(),
        Task::Fit(options) => fit::run(&options),
        Task::Dist(options) => dist::run(&options),
    }
}
