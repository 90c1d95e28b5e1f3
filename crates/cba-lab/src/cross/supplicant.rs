//! A tee-supplicant whose emulated RPMB outlasts a reboot. That of Debian's build is blank at each start.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::Arch;
use crate::debian::{self, Source};
use crate::process::Run;
use crate::{cache, files};

const SOURCE: Source = Source { package: "optee-client", suite: debian::STABLE };
const OPTIONS: &str = "O=out RPMB_EMU=1 CFG_GP_SOCKETS=y CFG_TEE_SUPP_PLUGINS=n CFG_WERROR=n WITH_TEEACL=0 build-tee-supplicant";
/// The only change. The guest's first process carries the file from one boot to the next.
const IN_MEMORY: &str = "return &rpmb_emu;";
const IN_A_FILE: &str = r#"static struct rpmb_emu *kept;
    if (!kept) {
        int file = open("/rpmb", O_RDWR | O_CREAT, 0600);
        if (ftruncate(file, sizeof *kept)) abort();
        kept = mmap(NULL, sizeof *kept, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        kept->size = rpmb_emu.size;
    }
    return kept;"#;

/// The program.
pub(crate) fn with_lasting_rpmb(arch: Arch) -> Result<PathBuf> {
    let source = SOURCE.download()?;
    let built = cache::step(&format!("supplicant-{}", arch.debian), (&source, OPTIONS, IN_A_FILE), |dir| {
        let tree = debian::unpack_source(&source, dir)?;
        let emulator = tree.join("tee-supplicant/src/rpmb.c");
        let code = files::read_text(&emulator)?;
        ensure!(code.matches(IN_MEMORY).count() == 1, "this tee-supplicant emulates the RPMB in another way");
        files::write(&emulator, format!("#include <sys/mman.h>\n{}", code.replace(IN_MEMORY, IN_A_FILE)))?;
        arch.make(&tree)?.arg(format!("CC={}-gcc", arch.gnu)).args(OPTIONS.split_whitespace()).text()?;
        files::rename(tree.join("out/tee-supplicant/tee-supplicant"), dir.join("tee-supplicant"))?;
        files::remove_dir(tree)
    })?;
    Ok(built.dir.join("tee-supplicant"))
}
