//! The matcher's NEON kernel, which no x86 host can run.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::cross::{ARM64, World};
use crate::files;
use crate::lab::Lab;
use crate::process::Run;

pub(super) fn the_matchers_kernel_passes_its_tests_on_arm64(lab: &mut Lab<'_>) -> Result<()> {
    let mut cargo = ARM64.cargo("test", World::Normal)?;
    let messages =
        cargo.args(["--package", "csi-match", "--lib", "--no-run", "--message-format=json"]).text()?;
    let executable = messages.lines().find_map(|line| {
        serde_json::from_str::<serde_json::Value>(line).ok()?["executable"].as_str().map(PathBuf::from)
    });
    let executable = executable.context("Cargo built no test program")?;
    lab.guest.install(&executable)?;
    lab.guest.boot()?;
    let report = lab.guest.run(&format!("{} kernel", files::name(&executable)))?.succeeded()?;
    let neon_passed = report.lines().any(|line| line.contains("neon") && line.ends_with("... ok"));
    ensure!(neon_passed, "no test of the NEON kernel ran:\n{report}");
    Ok(())
}
