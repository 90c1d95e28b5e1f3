//! `cargo xtask lint`: formatting and lints for every target and language, with warnings denied.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::cross::{ARM64, World};
use crate::paths;
use crate::process::{Run, cargo};

const CLIPPY_OPTIONS: [&str; 4] = ["--keep-going", "--", "-D", "warnings"];
/// The packages with code that a build for the host leaves out: the TAs, libteec's caller and NEON.
const SECURE_PACKAGES: [&str; 4] = ["cba-ta", "csi-pta-bridge", "pseudo-ta-model", "relay-ta"];
const NORMAL_PACKAGES: [&str; 2] = ["cba-ca", "csi-match"];
/// The linters, and the libraries whose types mypy needs.
const PYTHON_PACKAGES: [&str; 3] = ["ruff==0.14.0", "mypy==1.18.2", "numpy==2.2.6"];
const PYTHON_SOURCES: &str = "benches/peers";

/// Runs every check, so that one run shows all that there is to mend.
pub(crate) fn run() -> Result<()> {
    let results = [
        cargo().args(["fmt", "--all", "--check"]).run(),
        cargo().args(["clippy", "--workspace", "--all-targets"]).args(CLIPPY_OPTIONS).run(),
        arm64(World::Secure, &SECURE_PACKAGES, &["--features", "optee"]),
        arm64(World::Normal, &NORMAL_PACKAGES, &["--features", "cba-ca/optee", "--all-targets"]),
        fuzz_targets(),
        python(),
    ];
    let failures: Vec<_> =
        results.into_iter().filter_map(Result::err).map(|error| format!("{error:#}")).collect();
    ensure!(failures.is_empty(), "some checks failed:\n{}", failures.join("\n"));
    Ok(())
}

fn arm64(world: World, packages: &[&str], options: &[&str]) -> Result<()> {
    let selection = packages.iter().flat_map(|name| ["--package", name]);
    ARM64.cargo("clippy", world)?.args(selection).args(options).args(CLIPPY_OPTIONS).run()
}

/// They are a workspace of their own.
fn fuzz_targets() -> Result<()> {
    let manifest = ["--manifest-path", "fuzz/Cargo.toml"];
    cargo().args(["fmt", "--check"]).args(manifest).run()?;
    let mut clippy = cargo();
    // Nothing is linked, so naming any library spares the C++ build of libFuzzer.
    clippy.env("CUSTOM_LIBFUZZER_PATH", "/unused/libfuzzer.a");
    clippy.arg("clippy").args(manifest).arg("--target-dir").arg(paths::target()).args(CLIPPY_OPTIONS).run()
}

fn python() -> Result<()> {
    let programs = cba_lab::python::programs(&PYTHON_PACKAGES)?;
    let checks: [(&str, &[&str]); 3] =
        [("ruff", &["format", "--check"]), ("ruff", &["check"]), ("mypy", &["--strict"])];
    checks.iter().try_for_each(|(tool, arguments)| {
        let mut check = Command::new(programs.join(tool));
        check.current_dir(paths::workspace().join(PYTHON_SOURCES)).args(*arguments).arg(".").run()
    })
}
