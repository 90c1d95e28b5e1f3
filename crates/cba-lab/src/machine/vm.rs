//! One Linux in the machine, driven through its console and its shared folder.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::{Slot, option};
use crate::files;
use crate::process::{Background, Outcome, Run, poll};

/// How long a boot or a command may take before it counts as hung. A loaded host is many times slower.
pub(super) const PATIENCE: Duration = Duration::from_mins(20);
pub(super) const QEMU_LOG: &str = "qemu.log";

/// QEMU's process, while the machine is on. Its VMs share it.
#[derive(Clone, Default)]
pub(super) struct Power(Arc<Mutex<Option<Background>>>);

impl Power {
    pub(super) fn qemu(&self) -> MutexGuard<'_, Option<Background>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Its shared folder outlasts every boot. A clone is the same VM.
#[derive(Clone)]
pub struct Vm {
    pub(super) slot: Slot,
    power: Power,
    logs: PathBuf,
    share: PathBuf,
    /// With `.in` the FIFO that it reads, and with `.log` what it has printed in this boot.
    console: PathBuf,
    jobs: Arc<AtomicU32>,
}

/// A command that has been started in a VM.
#[must_use]
pub struct Job {
    number: u32,
    command: String,
}

impl Vm {
    /// Its empty folder and its console get names in `dir` that start with `prefix`.
    pub(super) fn new(slot: Slot, power: &Power, dir: &Path, prefix: &str) -> Result<Self> {
        let [share, console] = ["share", "console"].map(|name| dir.join(format!("{prefix}{name}")));
        files::fresh_dir(&share)?;
        let [input, output, log] = ["in", "out", "log"].map(|kind| console.with_extension(kind));
        if !input.exists() {
            Command::new("mkfifo").arg(input).run()?;
        }
        if !output.is_symlink() {
            symlink(files::name(&log), output)?;
        }
        Ok(Self { slot, power: power.clone(), logs: dir.into(), share, console, jobs: Arc::default() })
    }

    /// Its working directory, `/host`.
    pub fn share(&self) -> &Path {
        &self.share
    }

    /// The image of its disk, if its design has one.
    pub(crate) fn disk(&self) -> PathBuf {
        self.logs.join("disk.img")
    }

    /// Puts a signed TA where OP-TEE looks for it, or a program where the next boot does.
    pub fn install(&self, file: &Path) -> Result<()> {
        let name = files::name(file);
        files::copy(file, self.share.join(if name.ends_with(".ta") { "ta" } else { "bin" }).join(name))
    }

    /// Runs a shell command to its end.
    pub fn run(&self, command: &str) -> Result<Outcome> {
        self.finish(self.start(command)?)
    }

    pub fn start(&self, command: &str) -> Result<Job> {
        let job = Job { number: self.jobs.fetch_add(1, Ordering::Relaxed) + 1, command: command.to_owned() };
        files::write(self.job_file(&job, "sh"), command)?;
        self.type_line(&job.number.to_string())?;
        Ok(job)
    }

    pub fn finish(&self, job: Job) -> Result<Outcome> {
        let report = format!("guest: job {} ended with ", job.number);
        let status = self.await_console(&format!("`{}`", job.command), PATIENCE, |line| {
            line.split_once(&report)?.1.split_once('.')?.0.parse().ok()
        })?;
        let stdout = files::read_text(self.job_file(&job, "out"))?;
        let stderr = files::read_text(self.job_file(&job, "err"))?;
        Ok(Outcome { command: job.command, status, stdout, stderr })
    }

    fn job_file(&self, job: &Job, extension: &str) -> PathBuf {
        self.share.join(format!("jobs/{}.{extension}", job.number))
    }

    /// From the next boot on, its console is the user's terminal, with a shell.
    pub(super) fn hand_to_user(&self) -> Result<()> {
        files::write(self.share.join("interactive"), "")
    }

    pub(super) fn is_users(&self) -> bool {
        self.share.join("interactive").exists()
    }

    /// The start of QEMU's `-chardev` option for its console.
    pub(super) fn console_backend(&self) -> String {
        if self.is_users() {
            format!("stdio,signal=off,logfile={}", option(&self.console_log()))
        } else {
            format!("pipe,path={}", option(&self.console))
        }
    }

    pub(super) fn console_log(&self) -> PathBuf {
        self.console.with_extension("log")
    }

    pub(super) fn type_line(&self, line: &str) -> Result<()> {
        // Opened for writing alone, a FIFO would wait for ever on a QEMU that has ended.
        let mut input = OpenOptions::new().read(true).write(true).open(self.console.with_extension("in"))?;
        Ok(input.write_all(format!("{line}\n").as_bytes())?)
    }

    /// Waits until its first process says that it is `ready` or `off`.
    pub(super) fn await_state(&self, state: &str, limit: Duration) -> Result<()> {
        let report = format!("guest: {state}");
        self.await_console(&format!("the wait for \"{report}\""), limit, |line| {
            (line == report).then_some(())
        })
    }

    /// Waits for the line on the console that `parse` accepts.
    fn await_console<T>(&self, what: &str, limit: Duration, parse: impl Fn(&str) -> Option<T>) -> Result<T> {
        let logs = format!("see the logs in {}", self.logs.display());
        let found = poll(limit, || {
            let has_ended = self.power.qemu().as_mut().context("the guest is off")?.0.try_wait()?.is_some();
            let found = files::read_text(self.console_log())?.lines().find_map(|line| parse(line.trim()));
            if found.is_none() && has_ended {
                bail!("QEMU ended during {what}; {logs}\n{}", files::read_text(self.logs.join(QEMU_LOG))?);
            }
            Ok(found)
        })?;
        found.with_context(|| format!("{what} did not end within {limit:?}; {logs}"))
    }
}
