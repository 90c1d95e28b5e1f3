//! `cargo xtask dist`: Debian packages for this machine and for an arm64 device.

mod c_library;
mod catalogue;
mod check;
mod deb;
mod licences;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

pub(crate) use self::c_library::the_c_library_passes_every_vector;
pub(crate) use self::check::{
    device_packages_follow_debians_rules, host_packages_run_the_walk_through, packages_follow_debians_rules,
};
use self::deb::{Machine, Tree};
use crate::cross::ta::{self, Signing};
use crate::cross::{Profile, Toolchain};
use crate::process::{Run, cargo};
use crate::{cache, files, host, paths};

const HOST_PACKAGES: [&str; 2] = ["binutils", "gcc"];
const TAS: [ta::Ta; 2] = [ta::CBA, ta::BRIDGE];
const DEVELOPMENT_KEY: &str = "keys/default_ta.pem";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The private key, in PEM, whose public half is built into the board's OP-TEE.
    #[arg(long, value_name = "FILE")]
    ta_key: Option<PathBuf>,
    /// The export-ta_arm64 folder of the board's OP-TEE build [default: Debian's, for QEMU].
    #[arg(long, value_name = "DIR")]
    ta_dev_kit: Option<PathBuf>,
    /// Build only the packages for this machine.
    #[arg(long, conflicts_with_all = ["ta_key", "ta_dev_kit"])]
    host: bool,
    /// Cargo's profile for the Linux programs.
    #[arg(long, default_value = "release", value_parser = ["release", "dev"])]
    profile: String,
}

/// Writes the packages into `target/dist`, and prints their paths.
pub(crate) fn run(options: &Options) -> Result<()> {
    let key = options.ta_key.as_deref().map(modulus).transpose()?;
    host::install(&HOST_PACKAGES)?;
    let _one_at_a_time = cache::lock(&paths::target().join("tmp/dist.lock"))?;
    let work = paths::target().join("tmp/dist");
    files::fresh_dir(&work)?;
    let profile = if options.profile == "dev" { Profile::Dev } else { Profile::Release };

    // The TAs come first, so that a wrong key or kit shows before the long builds.
    let toolchain = (!options.host).then(Toolchain::prepare).transpose()?;
    let signing = Signing { key: options.ta_key.clone(), dev_kit: options.ta_dev_kit.clone() };
    let mut built = Vec::new();
    if let Some(toolchain) = &toolchain {
        built.push(ta_package(&ta::build(toolchain, &TAS, &signing)?, &work)?);
    }
    let programs = build_programs(profile)?;
    built.extend(host_packages(&programs, &work)?);
    if let Some(toolchain) = &toolchain {
        for package in catalogue::DEVICE {
            built.push(device_package(package, toolchain, profile, &programs, &work)?);
        }
    }

    // On an arm64 host, the sensor's package is built twice under one name.
    built.sort();
    built.dedup();
    let dist = paths::target().join("dist");
    files::fresh_dir(&dist)?;
    for package in built {
        let copy = dist.join(files::name(&package));
        files::copy(package, &copy)?;
        println!("{}", copy.display());
    }
    if let Some(toolchain) = &toolchain
        && (key.is_none() || key == Some(modulus(&toolchain.dev_kit().join(DEVELOPMENT_KEY))?))
    {
        eprintln!(
            "warning: the TAs are signed with the development key of OP-TEE's kit, which is public. On a board \
             that accepts it, anyone can replace them and use the device's key. Pass --ta-key; see docs/board.md."
        );
    }
    Ok(())
}

/// The TA images as they come out of their package, for QEMU to boot.
pub(crate) fn packaged_tas(toolchain: &Toolchain) -> Result<Vec<PathBuf>> {
    let images = ta::build(toolchain, &TAS, &Signing::default())?;
    let inputs = images.iter().map(files::read).collect::<Result<Vec<_>>>()?;
    let unpacked =
        cache::step("ta-package", inputs, |dir| deb::unpack(&ta_package(&images, dir)?, &dir.join("root")))?;
    let folder = unpacked.dir.join("root").join(deb::TA_DIR);
    Ok(images.iter().map(|image| folder.join(files::name(image))).collect())
}

/// What identifies a signing key, however its file is written.
fn modulus(key: &Path) -> Result<String> {
    ensure!(key.is_file(), "{} is no file: --ta-key takes a private key in PEM", key.display());
    host::install(&["openssl"])?;
    let mut openssl = Command::new("openssl");
    let read = openssl.args(["rsa", "-noout", "-modulus", "-passin", "pass:", "-in"]).arg(key).outcome()?;
    ensure!(
        read.status == 0,
        "{} is no RSA private key without a passphrase; `openssl genrsa -out ta.pem 3072` makes one",
        key.display()
    );
    Ok(read.stdout)
}

/// Builds this machine's programs, and returns their folder.
fn build_programs(profile: Profile) -> Result<PathBuf> {
    let (name, folder) = match profile {
        Profile::Dev => ("dev", "debug"),
        Profile::Release => ("release", "release"),
    };
    let programs = catalogue::HOST.iter().flat_map(|package| package.programs);
    let selection = programs
        .map(|program| program.source)
        .chain([catalogue::LIBRARY_SOURCE])
        .flat_map(|source| ["--package", source]);
    cargo().args(["build", "--profile", name]).args(selection).run()?;
    Ok(paths::target().join(folder))
}

fn host_packages(programs: &Path, work: &Path) -> Result<Vec<PathBuf>> {
    catalogue::HOST.iter().map(|package| host_package(package, programs, work)).collect()
}

fn host_package(package: &'static catalogue::Package, programs: &Path, work: &Path) -> Result<PathBuf> {
    let mut tree = Tree::new(package, Machine::Host, work)?;
    for program in package.programs {
        let binary = programs.join(program.name);
        tree.add_program(&binary, Command::new(&binary))?;
    }
    package.library.map_or(Ok(()), |part| tree.add_library(part, programs))?;
    tree.finish()
}

/// An arm64 program cannot run here, so its twin among `programs` writes its manual.
fn device_package(
    package: &'static catalogue::Package,
    toolchain: &Toolchain,
    profile: Profile,
    programs: &Path,
    work: &Path,
) -> Result<PathBuf> {
    let mut tree = Tree::new(package, Machine::Device, work)?;
    for program in package.programs {
        let binary = toolchain.program(program.source, program.name, package.features, profile)?;
        tree.add_program(&binary, Command::new(programs.join(program.name)))?;
    }
    tree.finish()
}

fn ta_package(images: &[PathBuf], work: &Path) -> Result<PathBuf> {
    let tree = Tree::new(&catalogue::TAS, Machine::SecureWorld, work)?;
    images.iter().try_for_each(|image| tree.add_ta(image))?;
    tree.finish()
}
