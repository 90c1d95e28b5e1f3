//! Writes device trees.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::files;
use crate::process::Run;

pub(super) fn compile(source: &str, blob: &Path) -> Result<()> {
    let text = blob.with_extension("dts");
    files::write(&text, source)?;
    Command::new("dtc").args(["-q", "-I", "dts", "-O", "dtb", "-o"]).args([blob, &text]).run()
}

/// Writes QEMU's own description of its board into `boot`, with what a boot loader would add under `/chosen`.
pub(super) fn of_board(mut qemu: Command, chosen: &str, boot: &Path) -> Result<()> {
    qemu.args(["-machine", "dumpdtb=board.dtb"]).text()?;
    let board =
        Command::new("dtc").args(["-q", "-I", "dtb", "-O", "dts"]).arg(boot.join("board.dtb")).text()?;
    compile(&format!("{board}\n/ {{ chosen {{ {chosen} }}; }};"), &boot.join("board.dtb"))
}
