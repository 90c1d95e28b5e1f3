//! `cargo xtask qemu --shell`, as a user types into it.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::files;
use crate::lab::Lab;
use crate::process::{Run, cargo, poll};

/// The commands are typed once the prompt is there.
pub(super) fn it_proves_and_ends_with_exit(lab: &mut Lab<'_>) -> Result<()> {
    let mut xtask = cargo();
    let output = lab.dir.join("shell.out");
    xtask
        .args(["xtask", "qemu", "--shell", "--dir"])
        .arg(lab.dir.join("shell"))
        .stdin(Stdio::piped())
        .stdout(File::create(&output)?);
    xtask.stderr(File::create(lab.dir.join("shell.err"))?);
    let mut shell = xtask.background()?;
    let mut keyboard = shell.0.stdin.take().context("it has no input")?;
    let mut await_output = |wanted: &str| {
        let found = poll(Duration::from_mins(20), || {
            ensure!(shell.0.try_wait()?.is_none(), "it ended before it printed {wanted}");
            Ok(files::read_text(&output)?.contains(wanted).then_some(()))
        });
        found?.with_context(|| format!("it never printed {wanted}"))
    };
    await_output("/host #")?;
    writeln!(keyboard, "sleep 2; cba prove $(cba nonce); echo status=$?.end$((1+1))")?;
    await_output(".end2")?;
    writeln!(keyboard, "exit")?;
    let status = shell.wait(Duration::from_mins(2))?.context("`exit` did not end it")?;
    let printed = files::read_text(&output)?;
    ensure!(status.success() && printed.contains("status=0."), "it ended with {status}:\n{printed}");
    Ok(())
}
