//! Python's packages, each set in an environment of its own.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::process::Run;
use crate::{cache, host};

/// The folder with `python` and the programs of these packages.
pub fn programs(packages: &[&str]) -> Result<PathBuf> {
    host::install(&["python3-venv"])?;
    let venv = cache::step(&format!("python-{}", cache::fingerprint(packages)), packages, |dir| {
        eprintln!("Installing with pip, into {}: {}", dir.display(), packages.join(" "));
        Command::new("/usr/bin/python3").args(["-m", "venv"]).arg(dir).run()?;
        Command::new(dir.join("bin/pip")).args(["install", "--quiet"]).args(packages).run()
    })?;
    Ok(venv.dir.join("bin"))
}
