//! OP-TEE for the emulated machine: Debian's build, or one from Debian's source.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use super::{ARM64, ARMHF, Arch};
use crate::cache::{self, Cached};
use crate::debian::{self, Source};
use crate::process::Run;
use crate::{files, host};

const SOURCE: Source = Source { package: "optee-os", suite: "sid" };
const HOST_PACKAGES: [&str; 2] = ["openssl", "python3-pyelftools"];
/// Its three parts, and the names under which the firmware asks for them.
const PARTS: [(&str, &str); 3] = [
    ("tee-header_v2.bin", "bl32.bin"),
    ("tee-pager_v2.bin", "bl32_extra1.bin"),
    ("tee-pageable_v2.bin", "bl32_extra2.bin"),
];
const OWN_KEY: &str = "ta.pem";

#[derive(Clone, Copy, Hash)]
pub enum Optee {
    /// Debian's build of this name.
    Packaged(&'static str),
    Built(Recipe),
}

#[derive(Clone, Copy, Hash)]
pub struct Recipe {
    pub name: &'static str,
    /// What the core runs as, and then any other kind of TA that it gets a kit for.
    pub(crate) archs: &'static [Arch],
    pub options: &'static [&'static str],
    /// Whether it accepts only TAs that are signed with a key made for this build, and has a hardware unique key.
    pub(crate) has_own_key: bool,
}

pub(crate) const DEBIAN: Optee = Optee::Packaged("vexpress-qemu_armv8a");
/// Debian has no 32-bit build.
pub const ARM32: Optee = Optee::Built(Recipe {
    name: "arm32",
    archs: &[ARMHF],
    options: &["PLATFORM=vexpress-qemu_virt CFG_ARM_GICV3=n"],
    has_own_key: false,
});

impl Optee {
    /// The folder that holds it.
    pub fn prepare(self) -> Result<Cached> {
        match self {
            Self::Packaged(_) => debian::packages("optee", ARM64.debian, &["optee-os", "optee-os-dev"]),
            Self::Built(recipe) => {
                let source = SOURCE.download()?;
                cache::step(&format!("optee-{}", recipe.name), (&source, recipe), |dir| {
                    recipe.build(&source, dir)
                })
            }
        }
    }

    /// Puts it where the firmware will load it from.
    pub(crate) fn copy_to(self, boot: &Path) -> Result<()> {
        let folder = match self {
            Self::Packaged(name) => self.prepare()?.dir.join("usr/lib/optee").join(name),
            Self::Built(_) => self.prepare()?.dir,
        };
        PARTS.iter().try_for_each(|(part, name)| files::copy(folder.join(part), boot.join(name)))
    }

    /// The development kit for TAs of `arch`. Debian's builds share the one that they have.
    pub(crate) fn dev_kit(self, arch: Arch) -> Result<PathBuf> {
        Ok(self.prepare()?.dir.join(match self {
            Self::Packaged(_) => "usr/lib/optee-os-dev/vexpress-qemu_armv8a".into(),
            Self::Built(_) => format!("export-{}", arch.ta_target),
        }))
    }

    /// The key that its TAs must be signed with, unless that is the kit's development key.
    pub(crate) fn own_key(self) -> Result<Option<PathBuf>> {
        let has_own_key = matches!(self, Self::Built(recipe) if recipe.has_own_key);
        has_own_key.then(|| Ok(self.prepare()?.dir.join(OWN_KEY))).transpose()
    }
}

impl Recipe {
    fn build(self, source: &Cached, dir: &Path) -> Result<()> {
        host::install(&HOST_PACKAGES)?;
        eprintln!("Building OP-TEE for {}", self.name);
        self.archs.iter().try_for_each(|arch| arch.install_compiler())?;
        let tree = debian::unpack_source(source, dir)?;
        let targets: Vec<_> = self.archs.iter().map(|arch| arch.ta_target).collect();
        let mut make = self.archs[0].make(&tree)?;
        // Paths are relative, since make cannot cope with a space in the checkout's.
        make.args([
            "O=out",
            "PYTHON3=/usr/bin/python3",
            "CFG_TEE_CORE_LOG_LEVEL=2",
            "CFG_BUILD_IN_TREE_TA=n",
        ])
        .args([format!("CROSS_COMPILE64={}-", ARM64.gnu), format!("CROSS_COMPILE32={}-", ARMHF.gnu)])
        .arg(format!("CFG_USER_TA_TARGETS={}", targets.join(" ")))
        .args(self.options.iter().flat_map(|options| options.split_whitespace()));
        if self.has_own_key {
            // As docs/board.md has it: the build sees the public half alone.
            let openssl =
                |arguments: &[&str]| Command::new("openssl").current_dir(dir).args(arguments).text();
            openssl(&["genrsa", "-out", OWN_KEY, "3072"])?;
            files::write(tree.join("ta.pub.pem"), openssl(&["rsa", "-in", OWN_KEY, "-pubout"])?)?;
            make.arg("TA_PUBLIC_KEY=ta.pub.pem");
            // QEMU has no fuses, so this stands in for them.
            let (path, zeros) = (tree.join("core/kernel/otp_stubs.c"), "memset(&hwkey->data[0], 0,");
            let stub = files::read_text(&path)?;
            ensure!(stub.contains(zeros), "OP-TEE's stand-in for a hardware unique key has changed");
            let fused = format!("memcpy(&hwkey->data[0], \"{}\",", openssl(&["rand", "-hex", "16"])?);
            files::write(&path, stub.replace(zeros, &fused))?;
        }
        make.text()?;
        let parts = PARTS.iter().map(|(part, _)| format!("core/{part}"));
        for kept in parts.chain(targets.iter().map(|target| format!("export-{target}"))) {
            let kept = tree.join("out").join(kept);
            files::rename(&kept, dir.join(files::name(&kept)))?;
        }
        files::remove_dir(tree)
    }
}
