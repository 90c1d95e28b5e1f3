//! The command that `cba watch --exec` runs.

use std::{
    ffi::OsStr,
    io,
    os::unix::process::CommandExt,
    process::{Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::cancel::Cancellation;

/// The next heartbeat waits for it.
const PATIENCE: Duration = Duration::from_mins(1);
const POLL: Duration = Duration::from_millis(20);

#[derive(Debug, thiserror::Error)]
pub(super) enum HookError {
    #[error("the certificate is renewed, but the command of --exec cannot be started: {0}")]
    Start(#[from] io::Error),
    #[error("the certificate is renewed, but the command of --exec failed ({0}); try it by hand")]
    Failed(ExitStatus),
    #[error("the certificate is renewed, but the command of --exec was stopped; have it end within a minute")]
    Stopped,
}

/// Its output goes to standard error, so that standard output has only the heartbeats' lines.
pub(super) fn run(script: &OsStr, stop: &Cancellation) -> Result<(), HookError> {
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(script).stdin(Stdio::null()).stdout(io::stderr()).process_group(0);
    let (mut child, started) = (shell.spawn()?, Instant::now());
    loop {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(HookError::Failed(status)),
            None if stop.comes_within(POLL) || started.elapsed() > PATIENCE => break,
            None => {}
        }
    }
    // One that has changed its user cannot be killed, and is then not waited for.
    if kill_process_group(Pid::from_child(&child), Signal::KILL).is_ok() {
        child.wait()?;
    }
    Err(HookError::Stopped)
}
