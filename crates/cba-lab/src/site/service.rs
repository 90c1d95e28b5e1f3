//! A running `cba-server` or `cba-sensor`.

use std::fs::File;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::files;
use crate::machine::Vm;
use crate::process::{Background, Run, poll};

const LIMIT: Duration = Duration::from_secs(120);
const LISTEN: [&str; 2] = ["--listen", "127.0.0.1:0"];
const ENDED: &str = "[ended]";

/// On the host it stops when dropped, and in a VM when that does.
pub struct Service {
    process: Option<Background>,
    pub(super) address: SocketAddr,
}

impl Service {
    /// Starts a `serve` command on a free loopback port, and waits until it listens.
    pub(super) fn start(serve: &mut Command, log: &Path) -> Result<Self> {
        let output = File::create(log)?;
        serve.args(LISTEN).stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        let mut process = serve.background()?;
        let address = await_address(log, |_| Ok(process.0.try_wait()?.is_some()))?;
        Ok(Self { process: Some(process), address })
    }

    /// The same on the loopback of a VM.
    pub(super) fn start_in(vm: &Vm, serve: &str, log: &Path) -> Result<Self> {
        let name = files::name(log);
        files::write(vm.share().join(name), "")?;
        std::os::unix::fs::symlink(vm.share().join(name), log)?;
        let _running =
            vm.start(&format!("exec >>{name} 2>&1; {serve} {}; echo {ENDED}", LISTEN.join(" ")))?;
        Ok(Self { process: None, address: await_address(log, |printed| Ok(printed.contains(ENDED)))? })
    }

    /// Asks it to end, and waits for that.
    pub(super) fn stop(self) -> Result<()> {
        self.process.context("it runs in a VM")?.terminate(LIMIT)
    }
}

fn await_address(log: &Path, mut has_ended: impl FnMut(&str) -> Result<bool>) -> Result<SocketAddr> {
    let address = poll(LIMIT, || {
        let printed = files::read_text(log)?;
        ensure!(
            !has_ended(&printed)?,
            "{}\nThe service has ended; see {}",
            files::read_text(log)?.trim_end(),
            log.display()
        );
        Ok(announced_address(&printed))
    })?;
    address.with_context(|| format!("nothing began to listen; see {}", log.display()))
}

fn announced_address(log: &str) -> Option<SocketAddr> {
    // The address counts only once something follows it: the line may be half written.
    let (_, rest) = log.split_once("listening on ")?;
    rest.split_once(|c: char| !c.is_ascii_digit() && !".:".contains(c))?.0.parse().ok()
}
