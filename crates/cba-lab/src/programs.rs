//! Builds CBA's programs for this machine.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::paths;
use crate::process::{Run, cargo};

/// The folder that holds `cba`, `cba-server`, `cba-sensor` and `cba-csi` for this machine.
#[derive(Clone)]
pub struct Programs(PathBuf);

impl Programs {
    /// Builds them in the development profile.
    pub fn build() -> Result<Self> {
        Self::cargo().run()?;
        Ok(Self::built())
    }

    /// The command that builds them.
    pub(crate) fn cargo() -> Command {
        let programs = ["cba", "cba-server", "cba-sensor", "cba-csi"].map(|name| ["--bin", name]);
        let mut cargo = cargo();
        // With these two, each dependency gets the features that the tests give it, and is built once for both.
        cargo.args(["build", "--workspace", "--examples"]).args(programs.as_flattened());
        cargo
    }

    /// Unpacks `packages` into `root`. What they replace there is replaced for every holder of these programs.
    pub fn unpack(packages: &[PathBuf], root: &Path) -> Result<Self> {
        for package in packages {
            Command::new("dpkg-deb").arg("--extract").args([package, root]).run()?;
        }
        Ok(Self(root.join("usr/bin")))
    }

    /// The programs as `cargo test` leaves them.
    pub fn built() -> Self {
        Self(paths::target().join("debug"))
    }

    pub fn command(&self, program: &str) -> Command {
        Command::new(self.0.join(program))
    }
}
