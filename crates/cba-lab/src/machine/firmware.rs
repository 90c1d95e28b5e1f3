//! Builds Trusted Firmware-A.

use anyhow::Result;

use super::{Design, PAYLOAD_ADDRESS};
use crate::cache::{self, Cached};
use crate::debian::{self, Source};
use crate::files;
use crate::process::Run;

const SOURCE: Source = Source { package: "arm-trusted-firmware", suite: debian::STABLE };
/// The folder is relative, since make cannot cope with a space in the checkout's path.
const OPTIONS: &str = "PLAT=qemu BL32_RAM_LOCATION=tdram LOG_LEVEL=20 BUILD_BASE=build";

/// A folder with its stages.
pub(super) fn build(design: &Design) -> Result<Cached> {
    let source = SOURCE.download()?;
    let options = format!("{OPTIONS} PRELOADED_BL33_BASE={PAYLOAD_ADDRESS:#x} {}", design.firmware);
    cache::step(&format!("firmware-{}", cache::fingerprint(&options)), &source, |dir| {
        eprintln!("Building Trusted Firmware-A");
        let tree = debian::unpack_source(&source, dir)?;
        design.linux_arch.make(&tree)?.args(options.split_whitespace()).text()?;
        let built = files::list(tree.join("build/qemu/release"))?;
        for stage in built.iter().filter(|file| files::name(file).ends_with(".bin")) {
            files::rename(stage, dir.join(files::name(stage)))?;
        }
        files::remove_dir(tree)
    })
}
