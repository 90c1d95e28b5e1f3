//! The packages on either side of an upgrade: those of release 0.2, out of Git's history, and this checkout's.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::catalogue::{self, CLIENT, Package, SENSOR, SERVER, TOOLS};
use super::deb::{Machine, Source, Tree};
use super::{HOST_PACKAGES, TAS, device_package, host_package, ta_package};
use crate::cache::{self, Cached};
use crate::cross::ta::Signing;
use crate::cross::{ARM64, Profile, World, optee};
use crate::process::Run;
use crate::programs::Programs;
use crate::{files, host, paths};

/// Release 0.2.
pub const FORMER_COMMIT: &str = "796cfa17db8242c82d18f120a310ded39bec6e6d";
/// What its packages called themselves.
const FORMER_VERSION: &str = "0.1.0";
const FORMER_SERVER: Package =
    Package { depends: &["passwd"], relations: "Suggests: ca-certificates, postgresql\n", ..SERVER };

#[derive(Clone, Copy)]
pub enum Release {
    Former,
    Present,
}

impl Release {
    /// `cba-server`, `cba-sensor` and `cba-tools`. The present ones are made in `work`, of the programs that the tests run.
    pub fn host_packages(self, work: &Path) -> Result<Vec<PathBuf>> {
        host::install(&HOST_PACKAGES)?;
        let programs = paths::target().join("debug");
        match self {
            Self::Former => debs(&former_host_packages()?),
            Self::Present => [&SERVER, &SENSOR, &TOOLS]
                .iter()
                .map(|package| host_package(package, &programs, work))
                .collect(),
        }
    }

    /// `cba-client` and `cba-ta`, for Debian's OP-TEE on arm64.
    pub fn device_packages(self, work: &Path) -> Result<Vec<PathBuf>> {
        host::install(&HOST_PACKAGES)?;
        let (signing, programs) = (Signing::of(optee::DEBIAN, ARM64)?, paths::target().join("debug"));
        match self {
            Self::Former => debs(&former_device_packages(&signing)?),
            Self::Present => Ok(vec![
                device_package(&CLIENT, ARM64, Profile::Dev, &programs, work)?,
                ta_package(ARM64, &signing, work)?,
            ]),
        }
    }
}

/// A shallow clone has not, nor has a copy of the files.
pub fn has_former_commit() -> bool {
    git().args(["cat-file", "-e", FORMER_COMMIT]).text().is_ok()
}

fn git() -> Command {
    let mut git = Command::new("git");
    git.current_dir(paths::workspace());
    git
}

fn debs(built: &Cached) -> Result<Vec<PathBuf>> {
    Ok(files::list(&built.dir)?.into_iter().filter(|file| files::name(file).ends_with(".deb")).collect())
}

fn former_source() -> Result<Source> {
    let unpacked = cache::step("release-0.2", FORMER_COMMIT, |dir| {
        let archive = dir.join("source.tar");
        git().args(["archive", "--output"]).arg(&archive).arg(FORMER_COMMIT).run()?;
        // With the commit's dates, Cargo would take a later build of that version for this one.
        Command::new("tar").args(["--extract", "--touch", "--file"]).arg(&archive).current_dir(dir).run()?;
        Ok(std::fs::remove_file(archive)?)
    })?;
    Ok(Source { workspace: unpacked.dir, version: FORMER_VERSION })
}

/// Runs one of this checkout's builds on `source`. It shares the libraries in `ours`, and leaves its programs in `dir`.
fn build(mut cargo: Command, source: &Source, ours: &Path, dir: &Path) -> Result<()> {
    cargo.current_dir(&source.workspace).args(["--locked", "--target-dir"]).arg(dir);
    cargo.env("CARGO_BUILD_BUILD_DIR", ours).env("CARGO_INCREMENTAL", "0").run()
}

fn former_host_packages() -> Result<Cached> {
    let source = former_source()?;
    cache::step("release-0.2-host", FORMER_COMMIT, |dir| {
        eprintln!("Building the programs of release 0.2");
        build(Programs::cargo(), &source, &paths::target(), dir)?;
        for package in [&FORMER_SERVER, &SENSOR, &TOOLS] {
            let mut tree = Tree::of(source.clone(), package, Machine::Host, dir)?;
            for program in package.programs {
                let binary = dir.join("debug").join(program.name);
                tree.add_program(&binary, Command::new(&binary))?;
            }
            tree.finish()?;
        }
        Ok(())
    })
}

fn former_device_packages(signing: &Signing) -> Result<Cached> {
    let (source, host) = (former_source()?, former_host_packages()?);
    cache::step("release-0.2-device", (FORMER_COMMIT, files::read(&signing.key)?), |dir| {
        eprintln!("Building the client and the TAs of release 0.2");
        let built = |world, file: &str| dir.join(ARM64.triple(world)).join(file);
        let mut cargo = ARM64.cargo("build", World::Normal)?;
        cargo.args(["--package", "cba-ca", "--bin", "cba", "--features", "optee"]);
        build(cargo, &source, &paths::target(), dir)?;
        let mut client = Tree::of(source.clone(), &CLIENT, Machine::Device(ARM64), dir)?;
        client.add_program(&built(World::Normal, "debug/cba"), Command::new(host.dir.join("debug/cba")))?;
        client.finish()?;

        let tas = Tree::of(source.clone(), &catalogue::TAS, Machine::SecureWorld(ARM64, ARM64), dir)?;
        for ta in TAS {
            build(signing.cargo(ta)?, &source, &signing.target_dir()?, dir)?;
            tas.add_ta(&signing.sign(&built(World::Secure, "ta").join(ta.package), ta.uuid, dir)?)?;
        }
        tas.finish().map(drop)
    })
}
