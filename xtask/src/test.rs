//! `cargo xtask test`: every test, on the host and in QEMU.

use std::io::{self, BufRead, BufReader};
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};

use crate::host;
use crate::process::{Run, cargo};
use crate::programs::Programs;
use crate::site::Site;
use crate::story::{Captures, Narrator};
use crate::tally::Tally;
use crate::{dist, manual, paths, show, suite};

/// What the host's tests start or call.
const HOST_PACKAGES: [&str; 12] = [
    "chromium",
    "curl",
    "gcc",
    "iproute2",
    "libfaketime",
    "mosquitto",
    "mosquitto-clients",
    "nginx",
    "openssl",
    "pgbouncer",
    "postgresql",
    "util-linux",
];

type Body = fn() -> Result<()>;
/// Tests on the host that need all four programs built.
const WHOLE_PROGRAM_TESTS: [(&str, Body); 6] = [
    ("the_demo_passes", the_demo_passes),
    ("the_demo_copes_with_a_capture_for_one_proof", the_demo_copes_with_a_capture_for_one_proof),
    ("the_host_packages_run_the_walk_through", dist::host_packages_run_the_walk_through),
    ("the_packages_follow_debians_rules", dist::packages_follow_debians_rules),
    ("the_c_library_passes_every_vector", dist::the_c_library_passes_every_vector),
    ("the_tutorial_does_what_it_says", manual::the_tutorial_does_what_it_says),
];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Run only the tests whose names contain one of these.
    names: Vec<String>,
    /// Run only the tests on the host.
    #[arg(long, conflicts_with = "qemu")]
    host: bool,
    /// Run only the tests in QEMU.
    #[arg(long)]
    qemu: bool,
    /// Run the tests on the other platforms instead. They build OP-TEE from Debian's unstable suite, and Xen.
    #[arg(long, conflicts_with = "host")]
    platforms: bool,
    /// Leave out the tests whose names contain this.
    #[arg(long, value_name = "NAME")]
    skip: Vec<String>,
    /// Name the tests in QEMU, and run nothing.
    #[arg(long)]
    list: bool,
    /// Build the machines that the tests in QEMU need, and run nothing.
    #[arg(long, conflicts_with_all = ["host", "list"])]
    prepare: bool,
}

impl Options {
    fn selects(&self, test: &str) -> bool {
        let is_among = |names: &[String]| names.iter().any(|name| test.contains(name));
        (self.names.is_empty() || is_among(&self.names)) && !is_among(&self.skip)
    }
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let tests = if options.platforms { suite::PLATFORM_TESTS } else { suite::TESTS };
    let in_qemu: Vec<_> = tests.iter().filter(|test| !options.host && options.selects(test.name)).collect();
    if options.list {
        in_qemu.iter().for_each(|test| println!("{}", test.name));
        return Ok(());
    }
    if options.prepare {
        return suite::prepare(&in_qemu);
    }
    let (programs, mut tally) = if options.qemu || options.platforms {
        (Programs::build()?, Tally::default())
    } else {
        on_host(options)?
    };
    if !in_qemu.is_empty() {
        tally.add(suite::run(&in_qemu, &programs)?);
    }
    println!("\n{tally}");
    ensure!(tally.failures.is_empty(), "some tests failed");
    ensure!(tally.passed + tally.skipped > 0, "no test has such a name");
    Ok(())
}

fn on_host(options: &Options) -> Result<(Programs, Tally)> {
    host::install(&HOST_PACKAGES)?;
    // With the tests, so that the programs share their build of every dependency.
    cargo().args(["build", "--workspace", "--lib", "--bins", "--tests"]).run()?;

    let mut command = cargo();
    command.args(["test", "--workspace", "--no-fail-fast", "--"]).args(&options.names);
    command.args(options.skip.iter().flat_map(|name| ["--skip", name]));
    let mut running = command.stdout(Stdio::piped()).background()?;
    let mut output = String::new();
    for line in BufReader::new(running.0.stdout.take().context("Cargo has no output")?).split(b'\n') {
        let line = format!("{}\n", String::from_utf8_lossy(&line?));
        print!("{line}");
        output += &line;
    }
    let mut tally = Tally::of_cargo_test(&output, Tally::is_skipped);
    if !running.0.wait()?.success() && tally.failures.is_empty() {
        tally.failures.push("cargo test, outside any one test".into());
    }

    for (name, body) in WHOLE_PROGRAM_TESTS.into_iter().filter(|(name, _)| options.selects(name)) {
        match body() {
            Ok(()) => {
                println!("test {name} ... ok");
                tally.passed += 1;
            }
            Err(error) => {
                println!("test {name} ... FAILED\n{error:#}");
                tally.failures.push(name.into());
            }
        }
    }
    Ok((Programs::built(), tally))
}

fn the_demo_passes() -> Result<()> {
    let dir = paths::target().join("tmp/demo");
    show::on_software_tee(&mut Narrator(io::sink()), &Programs::built(), &dir, &Captures::default())
}

/// The shortest capture that gives a first proof has nothing left for the last.
fn the_demo_copes_with_a_capture_for_one_proof() -> Result<()> {
    let (programs, dir) = (Programs::built(), paths::target().join("tmp/short-demo"));
    let mut source = Site::create(&programs, &dir.join("captures"), "127.0.0.1")?;
    let [enrol, _, elsewhere] = Captures::default().resolve(&mut source)?.map(Some);
    let mut captures = Captures { enrol, here: None, elsewhere };
    for seconds in (2..=20).step_by(2) {
        captures.here = Some(source.simulate(&format!("--place 0 --seconds {seconds}"))?);
        let mut narrator = Narrator(Vec::new());
        let ending = show::on_software_tee(&mut narrator, &programs, &dir, &captures);
        let told = String::from_utf8(narrator.0)?;
        if told.contains("verify in the TA") {
            ensure!(ending.is_ok() && told.contains("too short for a second"), "{told}{ending:?}");
            return Ok(());
        }
    }
    bail!("no capture of up to 20 s gave a proof")
}
