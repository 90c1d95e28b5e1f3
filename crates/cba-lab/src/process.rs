//! Runs other programs.

use std::env;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::paths;

/// How often a wait looks at its condition.
const POLL: Duration = Duration::from_millis(20);

/// Ways to run a command, with errors that name it.
pub trait Run {
    /// Runs it in view of the user, and fails unless it succeeds.
    fn run(&mut self) -> Result<()>;
    /// Returns its standard output. Whatever else it prints is shown only if it fails.
    fn text(&mut self) -> Result<String>;
    /// Runs it to its end, whatever its status.
    fn outcome(&mut self) -> Result<Outcome>;
    /// Starts it, to run until the result is dropped.
    fn background(&mut self) -> Result<Background>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| cannot_start(self))?;
        ensure!(status.success(), "`{}` failed ({status})", command_line(self));
        Ok(())
    }

    fn text(&mut self) -> Result<String> {
        self.outcome()?.succeeded()
    }

    fn outcome(&mut self) -> Result<Outcome> {
        let output = self.output().with_context(|| cannot_start(self))?;
        Ok(Outcome {
            command: command_line(self),
            status: output.status.code().unwrap_or(-1),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        })
    }

    fn background(&mut self) -> Result<Background> {
        self.spawn().map(Background).with_context(|| cannot_start(self))
    }
}

fn cannot_start(command: &Command) -> String {
    format!("cannot start {}", command.get_program().display())
}

fn command_line(command: &Command) -> String {
    let words = [command.get_program()].into_iter().chain(command.get_args());
    words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}

/// How a command ended, on the host or in the guest.
#[derive(Debug)]
pub struct Outcome {
    pub command: String,
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Fails unless the command exited with `status`.
    pub fn exited(self, status: i32) -> Result<Self> {
        let Self { command, status: actual, stdout, stderr } = &self;
        let printed = format!("{stdout}{stderr}");
        ensure!(*actual == status, "`{command}` exited with {actual}, not {status}\n{}", printed.trim_end());
        Ok(self)
    }

    /// The standard output of a command that must have succeeded, less its last line break.
    pub fn succeeded(self) -> Result<String> {
        Ok(self.exited(0)?.stdout.trim_end().to_owned())
    }
}

/// A child process that is killed when dropped.
pub struct Background(pub Child);

impl Background {
    /// The exit status, or `None` if the process outlives `limit`.
    pub fn wait(&mut self, limit: Duration) -> Result<Option<ExitStatus>> {
        poll(limit, || Ok(self.0.try_wait()?))
    }

    /// Asks it to end, and waits for that.
    pub(crate) fn terminate(&mut self, limit: Duration) -> Result<()> {
        Command::new("sh").args(["-c", &format!("kill -TERM {}", self.0.id())]).run()?;
        self.wait(limit)?.map(drop).context("SIGTERM did not stop it")
    }

    pub fn kill(&mut self) {
        // Both fail only if the process has ended already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Repeats `attempt` until it gives a value, or `limit` has passed.
pub fn poll<T>(limit: Duration, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<Option<T>> {
    let deadline = Instant::now() + limit;
    loop {
        let value = attempt()?;
        if value.is_some() || Instant::now() >= deadline {
            return Ok(value);
        }
        thread::sleep(POLL);
    }
}

/// Cargo, in the root of the workspace.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(paths::workspace()).stdin(Stdio::null());
    without_package_variables(&mut cargo);
    cargo
}

/// Cargo describes the running package in these. Build scripts watch them, so passing them on causes rebuilds.
pub(crate) fn without_package_variables(command: &mut Command) -> &mut Command {
    for (name, _) in env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
    command
}
