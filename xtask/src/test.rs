//! `cargo xtask test`: every test, on the host and in QEMU.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::process::{Run, cargo};
use crate::tally::Tally;
use crate::{host, paths};

/// What the host's tests start or call.
const HOST_PACKAGES: [&str; 28] = [
    "chromium",
    "clevis",
    "clevis-luks",
    "clevis-tpm2",
    "cracklib-runtime",
    "cryptsetup-bin",
    "curl",
    "dbus-daemon",
    "gcc",
    "haproxy",
    "iproute2",
    "jose",
    "libfaketime",
    "libtss2-tcti-swtpm0",
    "libtss2-tcti-tabrmd0",
    "mosquitto",
    "mosquitto-clients",
    "nginx",
    "openssl",
    "pgbouncer",
    "postgresql",
    "socat",
    "swtpm",
    "tang",
    "tpm2-abrmd",
    "tpm2-openssl",
    "tpm2-tools",
    "util-linux",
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
    /// `cargo test`, always of the whole workspace, so that each dependency is built with one set of features.
    fn cargo_test(&self, targets: &[&str]) -> Command {
        let mut command = cargo();
        command.args(["test", "--workspace"]).args(targets).arg("--").args(&self.names);
        command.args(self.skip.iter().flat_map(|name| ["--skip", name]));
        command
    }

    /// One suite of `cba-lab-tests`.
    fn suite(&self, name: &str) -> Command {
        let mut command = self.cargo_test(&["--test", "lab"]);
        command.args(["--suite", name]);
        command
    }
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let mut in_qemu = options.suite(if options.platforms { "platforms" } else { "qemu" });
    if options.list {
        return if options.host { Ok(()) } else { in_qemu.arg("--list").run() };
    }
    if options.prepare {
        return in_qemu.arg("--prepare").run();
    }
    let mut tally = Tally::default();
    if !options.qemu && !options.platforms {
        host::install(&HOST_PACKAGES)?;
        // With the tests, so that the programs share their build of every dependency.
        cargo().args(["build", "--workspace", "--lib", "--bins", "--tests"]).run()?;
        tally.add(counted(options.cargo_test(&["--no-fail-fast"]))?);
        tally.add(counted(options.suite("programs"))?);
    }
    if !options.host {
        tally.add(counted(in_qemu)?);
    }
    println!("\n{tally}");
    ensure!(tally.failures.is_empty(), "some tests failed");
    ensure!(tally.passed + tally.skipped > 0, "no test has such a name");
    Ok(())
}

/// Runs `cargo test` in view of the user, and adds up what its harnesses report.
fn counted(mut command: Command) -> Result<Tally> {
    let mut running = command.stdout(Stdio::piped()).background()?;
    let mut output = String::new();
    for line in BufReader::new(running.0.stdout.take().context("Cargo has no output")?).split(b'\n') {
        let line = format!("{}\n", String::from_utf8_lossy(&line?));
        print!("{line}");
        output += &line;
    }
    let mut tally = Tally::of_cargo_test(&output, paths::lacks_corpus);
    if !running.0.wait()?.success() && tally.failures.is_empty() {
        tally.failures.push("cargo test, outside any one test".into());
    }
    Ok(tally)
}
