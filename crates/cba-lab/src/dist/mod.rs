//! `cargo xtask dist`: Debian packages for this machine and for an Arm device, and the server's OCI image.

mod c_library;
mod catalogue;
mod check;
mod deb;
mod image;
mod licences;
pub mod release;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

pub use self::c_library::the_c_library_passes_every_vector;
pub use self::check::{
    device_packages_follow_debians_rules, host_packages_run_the_walk_through, packages_follow_debians_rules,
    the_alert_rules_fire, the_image_runs_unprivileged_on_a_read_only_root, unpacked_device_packages,
};
use self::deb::{Machine, Tree};
use crate::cross::ta::{self, DEVELOPMENT_KEY, Signing};
use crate::cross::{ARM64, Arch, Profile, optee};
use crate::process::{Run, cargo};
use crate::{cache, files, host, paths};

const HOST_PACKAGES: [&str; 2] = ["binutils", "gcc"];
const TAS: [ta::Ta; 2] = [ta::CBA, ta::BRIDGE];
const MIN_KEY_BITS: usize = 2048;
const MEASUREMENT: &str = "cba-ta.measurement";

#[derive(clap::Args)]
pub struct Options {
    /// The private key, in PEM, whose public half is built into the board's OP-TEE.
    #[arg(long, value_name = "FILE")]
    ta_key: Option<PathBuf>,
    /// The export-ta_arm64 or export-ta_arm32 folder of the board's OP-TEE build [default: that of QEMU's].
    #[arg(long, value_name = "DIR")]
    ta_dev_kit: Option<PathBuf>,
    /// The architecture of the device's Linux.
    #[arg(long, default_value = ARM64.debian, value_parser = Arch::ALL.map(|arch| arch.debian))]
    arch: String,
    /// Build only the packages for this machine.
    #[arg(long, conflicts_with_all = ["ta_key", "ta_dev_kit", "arch"])]
    host: bool,
    /// Cargo's profile for the Linux programs.
    #[arg(long, default_value = "full", value_parser = ["full", "dev"])]
    profile: String,
}

impl Options {
    fn signing(&self, linux: Arch) -> Result<Signing> {
        let emulated = if linux == ARM64 { optee::DEBIAN } else { optee::ARM32 };
        let dev_kit = self.ta_dev_kit.clone().map_or_else(|| emulated.dev_kit(linux), Ok)?;
        let signing = Signing::new(&dev_kit, self.ta_key.clone())?;
        if signing.arch == ARM64 && linux != ARM64 {
            eprintln!(
                "warning: the kit makes 64-bit TAs, which a 32-bit OP-TEE cannot load; for that, name export-ta_arm32"
            );
        }
        Ok(signing)
    }
}

/// Writes the packages into `target/dist`, and prints their paths.
pub fn run(options: &Options) -> Result<()> {
    options.ta_key.as_deref().map(modulus).transpose()?;
    let linux = Arch::ALL.into_iter().find(|arch| arch.debian == options.arch).unwrap_or(ARM64);
    host::install(&HOST_PACKAGES)?;
    let _one_at_a_time = cache::lock(&paths::target().join("tmp/dist.lock"))?;
    let work = paths::target().join("tmp/dist");
    files::fresh_dir(&work)?;
    let profile = if options.profile == "dev" { Profile::Dev } else { Profile::Full };

    // The TAs come first, so that a wrong key or kit shows before the long builds.
    let signing = (!options.host).then(|| options.signing(linux)).transpose()?;
    let mut built =
        Vec::from_iter(signing.as_ref().map(|signing| ta_package(linux, signing, &work)).transpose()?);
    let programs = build_programs(profile)?;
    let of_host = host_packages(&programs, &work)?;
    built.push(image::build(&of_host[0], &work)?);
    built.extend(of_host);
    for package in catalogue::DEVICE.into_iter().filter(|_| !options.host) {
        built.push(device_package(package, linux, profile, &programs, &work)?);
    }

    // On an Arm host, the sensor's package is built twice under one name.
    built.sort();
    built.dedup();
    let dist = paths::target().join("dist");
    files::fresh_dir(&dist)?;
    for package in built {
        let copy = dist.join(files::name(&package));
        files::copy(package, &copy)?;
        println!("{}", copy.display());
    }
    let Some(signing) = signing else { return Ok(()) };
    // Standard output is a list of files.
    let measurement = ta::measurement(&signing.build(ta::CBA)?)?;
    files::write(dist.join(MEASUREMENT), format!("{measurement}\n"))?;
    eprintln!("The TA's measurement, also in {}: {measurement}", dist.join(MEASUREMENT).display());
    if has_public_key(&signing)? {
        eprintln!(
            "warning: the TAs are signed with the development key of OP-TEE's kit, which is public. On a board \
             that accepts it, anyone can replace them and use the device's key. Pass --ta-key; see docs/board.md."
        );
    }
    Ok(())
}

/// The TA images as they come out of their package, for QEMU to boot.
pub(crate) fn packaged_tas(linux: Arch, signing: &Signing) -> Result<Vec<PathBuf>> {
    let images = TAS.map(|ta| signing.build(ta)).into_iter().collect::<Result<Vec<_>>>()?;
    let name = format!("ta-package/{}", cache::fingerprint((linux, &images)));
    let inputs = images.iter().map(files::read).collect::<Result<Vec<_>>>()?;
    let unpacked =
        cache::step(&name, inputs, |dir| deb::unpack(&ta_package(linux, signing, dir)?, &dir.join("root")))?;
    let folder = unpacked.dir.join("root").join(deb::TA_DIR);
    Ok(images.iter().map(|image| folder.join(files::name(image))).collect())
}

/// Whether the key is a development key. OP-TEE's versions have different ones.
fn has_public_key(signing: &Signing) -> Result<bool> {
    let keys = [signing.dev_kit.clone(), optee::DEBIAN.dev_kit(ARM64)?].map(|kit| kit.join(DEVELOPMENT_KEY));
    let public =
        keys.iter().filter(|key| key.is_file()).map(|key| modulus(key)).collect::<Result<Vec<_>>>()?;
    Ok(public.contains(&modulus(&signing.key)?))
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
    let bits = 4 * read.stdout.trim().trim_start_matches("Modulus=").len();
    ensure!(
        bits >= MIN_KEY_BITS,
        "{} has {bits} bits, and OP-TEE takes no key under {MIN_KEY_BITS}",
        key.display()
    );
    Ok(read.stdout)
}

/// Builds this machine's programs, and returns their folder.
fn build_programs(profile: Profile) -> Result<PathBuf> {
    let (name, folder) = profile.names();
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

/// A device's program cannot run here, so its twin among `programs` writes its manual.
fn device_package(
    package: &'static catalogue::Package,
    linux: Arch,
    profile: Profile,
    programs: &Path,
    work: &Path,
) -> Result<PathBuf> {
    let mut tree = Tree::new(package, Machine::Device(linux), work)?;
    for program in package.programs {
        let binary = linux.program(program.source, program.name, package.features, profile)?;
        tree.add_program(&binary, Command::new(programs.join(program.name)))?;
    }
    tree.finish()
}

fn ta_package(linux: Arch, signing: &Signing, work: &Path) -> Result<PathBuf> {
    let tree = Tree::new(&catalogue::TAS, Machine::SecureWorld(linux, signing.arch), work)?;
    TAS.into_iter().try_for_each(|ta| tree.add_ta(&signing.build(ta)?))?;
    tree.finish()
}
