//! Builds, checks and signs trusted applications.

use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use cba_proto::attestation::Measurement;

use super::optee::Optee;
use super::{Arch, World, measurement};
use crate::process::Run;
use crate::{cache, files, paths};

/// The largest signed image, in bytes. Xen's mediator passes no buffer over 512 KiB, and an image is loaded through one.
pub(crate) const MAX_IMAGE: u64 = 480 << 10;
/// Where a kit has OP-TEE's public development key.
pub(crate) const DEVELOPMENT_KEY: &str = "keys/default_ta.pem";
const LIBRARY: &str = "lib/libutee.a";

/// A trusted application of the workspace.
#[derive(Clone, Copy)]
pub struct Ta {
    /// Its package, and its binary there.
    pub package: &'static str,
    /// The identity that it is signed with.
    pub uuid: &'static str,
}

pub const CBA: Ta = Ta { package: "cba-ta", uuid: "cf06c1aa-d7e5-48c5-8781-b4718faff7a3" };
pub const BRIDGE: Ta = Ta { package: "csi-pta-bridge", uuid: "e4c3dd7c-377d-450a-bb24-8c8b22e79047" };

/// What an OP-TEE asks of its TAs.
#[derive(Clone)]
pub struct Signing {
    pub arch: Arch,
    pub(crate) dev_kit: PathBuf,
    pub key: PathBuf,
}

impl Signing {
    /// Without a `key`, the kit's development key signs.
    pub fn new(dev_kit: &Path, key: Option<PathBuf>) -> Result<Self> {
        let dev_kit = path::absolute(dev_kit)?;
        let settings = files::read_text(dev_kit.join("mk/conf.mk")).unwrap_or_default();
        let is_for = |arch: &Arch| settings.lines().any(|line| line == format!("sm := {}", arch.ta_target));
        let arch = Arch::ALL.into_iter().find(is_for).filter(|_| dev_kit.join(LIBRARY).is_file());
        let arch = arch.with_context(|| {
            format!(
                "{} is no TA development kit: name the export-ta_arm64 or export-ta_arm32 folder of an OP-TEE build",
                dev_kit.display()
            )
        })?;
        let key = key.unwrap_or_else(|| dev_kit.join(DEVELOPMENT_KEY));
        ensure!(
            key.is_file(),
            "{} has no development key: pass its OP-TEE's with --ta-key",
            dev_kit.display()
        );
        Ok(Self { arch, dev_kit, key })
    }

    /// For an OP-TEE of the emulated machine.
    pub fn of(optee: Optee, arch: Arch) -> Result<Self> {
        Self::new(&optee.dev_kit(arch)?, optee.own_key()?)
    }

    /// Builds a TA, and returns its signed image, named `UUID.ta`, with `UUID.elf` beside it.
    ///
    /// An image is signed again only when it changes, so every caller gets the same bytes.
    pub fn build(&self, ta: Ta) -> Result<PathBuf> {
        let Self { arch, dev_kit, key } = self;
        let target = self.target_dir()?;
        self.cargo(ta)?.arg("--target-dir").arg(&target).run()?;
        let elf = target.join(arch.triple(World::Secure)).join("ta").join(ta.package);
        let name = format!("ta/{}-{}-{}", ta.package, ta.uuid, cache::fingerprint((dev_kit, key)));
        let inputs = (files::read(&elf)?, files::read(key)?, MAX_IMAGE);
        let signed = cache::step(&name, inputs, |dir| self.sign(&elf, ta.uuid, dir).map(drop))?;
        Ok(signed.dir.join(format!("{}.ta", ta.uuid)))
    }

    /// optee-utee-sys copies the kit's libraries without telling Cargo, so each kit gets its own build.
    pub(crate) fn target_dir(&self) -> Result<PathBuf> {
        let kit = cache::fingerprint((&self.dev_kit, files::read(self.dev_kit.join(LIBRARY))?));
        Ok(paths::target().join("dev-kits").join(kit))
    }

    /// The command that compiles a TA.
    pub(crate) fn cargo(&self, ta: Ta) -> Result<Command> {
        let mut cargo = self.arch.cargo("build", World::Secure)?;
        cargo.args(["--profile", "ta", "--features", "optee", "--package", ta.package]);
        cargo.env("TA_DEV_KIT_DIR", &self.dev_kit);
        Ok(cargo)
    }

    /// Writes the image of the program `elf` into `dir`, and returns its path.
    pub fn sign(&self, elf: &Path, uuid: &str, dir: &Path) -> Result<PathBuf> {
        let [symbols, stripped, image] =
            ["elf", "stripped", "ta"].map(|kind| dir.join(format!("{uuid}.{kind}")));
        files::copy(elf, symbols)?;
        self.arch.tool("objcopy").arg("--strip-unneeded").arg(elf).arg(&stripped).run()?;
        // Debian's cryptography package serves only Debian's interpreter.
        let mut python = Command::new("/usr/bin/python3");
        python.arg(self.dev_kit.join("scripts/sign_encrypt.py")).args(["sign-enc", "--uuid", uuid]);
        python.arg("--key").arg(&self.key).arg("--in").arg(&stripped).arg("--out").arg(&image).text()?;
        let dynamic_section = self.arch.tool("readelf").arg("--dynamic").arg(&stripped).text()?;
        check(image.metadata()?.len(), &dynamic_section)
            .with_context(|| format!("{} is unfit", elf.display()))?;
        Ok(image)
    }
}

/// What an image of [`Signing`]'s says of itself while it runs.
pub fn measurement(image: &Path) -> Result<Measurement> {
    measurement::of_elf(&files::read(image.with_extension("stripped"))?)
}

/// Rejects an image that is too large, or that OP-TEE's loader would fail on without saying why.
fn check(size: u64, dynamic_section: &str) -> Result<()> {
    ensure!(size <= MAX_IMAGE, "its image has {size} bytes, and the limit is {MAX_IMAGE}");
    ensure!(!dynamic_section.contains("NEEDED"), "it links a shared library");
    ensure!(!dynamic_section.contains("TEXTREL"), "some of its code is not position-independent");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_small_self_contained_images_pass() {
        let plain = "0x07 (RELA) 0x1a8";
        assert!(check(MAX_IMAGE, plain).is_ok());
        assert!(check(MAX_IMAGE + 1, plain).is_err());
        assert!(check(1, "0x01 (NEEDED) Shared library: [libc.so.6]").is_err());
        assert!(check(1, "0x16 (TEXTREL) 0x0").is_err());
    }
}
