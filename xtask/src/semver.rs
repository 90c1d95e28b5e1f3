//! `cargo xtask semver`: checks that the stable crates still offer all that release 0.1 made public.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::process::{Run, cargo};
use crate::{cache, paths};

const RELEASE: &str = "f0d62d507df2e55c550090d87cbf5a996fa7e012";
const TOOL: &str = "cargo-semver-checks";
const TOOL_VERSION: &str = "0.51.0";
/// Each with its public features beyond the default ones. That for OP-TEE adds nothing public.
const STABLE: [(&str, &str); 5] =
    [("cba-proto", ""), ("cba-verifier", "pem"), ("cba-ca", ""), ("csi-capture", ""), ("csi-match", "")];

pub(crate) fn run() -> Result<()> {
    let (tool, release) = (tool()?, release()?);
    let mut broken = Vec::new();
    for (name, features) in STABLE {
        let mut check = Command::new(&tool);
        check.current_dir(paths::workspace()).args(["semver-checks", "--package", name]);
        // Each of the ten builds would otherwise compile all of its dependencies again.
        check.env("CARGO_BUILD_BUILD_DIR", paths::target().join("semver-checks/build"));
        // Whatever the version numbers say, nothing may break.
        check.args(["--release-type", "minor", "--default-features", "--baseline-root"]).arg(&release);
        check.args(features.split_whitespace().flat_map(|feature| ["--features", feature]));
        broken.extend(check.run().err().map(|_| name));
    }
    ensure!(broken.is_empty(), "the check against release 0.1 failed for {}", broken.join(", "));
    Ok(())
}

/// The one on the `PATH` if it has the right version, and else one that is built under `target`.
fn tool() -> Result<PathBuf> {
    let found = Command::new(TOOL).arg("--version").text();
    if found.is_ok_and(|version| version == format!("{TOOL} {TOOL_VERSION}")) {
        return Ok(TOOL.into());
    }
    let installed = cache::step("semver-checks", TOOL_VERSION, |dir| {
        eprintln!("Installing with cargo, into {}: {TOOL} {TOOL_VERSION}", dir.display());
        let mut install = cargo();
        install
            .args(["install", "--quiet", "--locked", "--debug", &format!("{TOOL}@{TOOL_VERSION}"), "--root"])
            .arg(dir);
        // Optimising it would take far longer than it ever runs here.
        install.args(["--config", r#"profile.dev.package."*".opt-level=0"#]);
        install.args(["--config", r#"profile.dev.package."*".debug-assertions=false"#]);
        install.args(["--config", "profile.dev.debug=false"]).run()
    })?;
    Ok(installed.dir.join("bin").join(TOOL))
}

/// The release's source.
fn release() -> Result<PathBuf> {
    let unpacked = cache::step("release-0.1", RELEASE, |dir| {
        let archive = dir.join("source.tar");
        let mut git = Command::new("git");
        git.current_dir(paths::workspace())
            .args(["archive", "--prefix", "source/", RELEASE, "--output"])
            .arg(&archive);
        git.run().context("the release is not in this clone; `git fetch --unshallow` brings it")?;
        Command::new("tar").current_dir(dir).arg("-xf").arg(&archive).run()
    })?;
    Ok(unpacked.dir.join("source"))
}
