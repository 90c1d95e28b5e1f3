//! Runs the commands as a user would.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};

/// Tells `cba-test-program` which command to be.
pub const PROGRAM_VARIABLE: &str = "CBA_TEST_PROGRAM";

fn command(dir: &Path, line: &str) -> Command {
    let mut words = line.split_whitespace().peekable();
    let test = std::env::current_exe().unwrap();
    let mut command = Command::new(test.ancestors().nth(2).unwrap().join("cba-test-program"));
    while let Some((name, value)) =
        words.next_if(|word| word.contains('=')).and_then(|word| word.split_once('='))
    {
        command.env(name, value);
    }
    command.env(PROGRAM_VARIABLE, words.next().unwrap()).current_dir(dir).stdin(Stdio::null());
    for word in words {
        match word.strip_prefix('<') {
            Some(file) => command.stdin(File::open(dir.join(file)).unwrap()),
            None => command.arg(word),
        };
    }
    command
}

/// What a command did.
#[derive(Debug)]
pub struct Outcome {
    status: Option<i32>,
    stdout: String,
    stderr: String,
}

impl Outcome {
    /// The output of a command that must have succeeded.
    #[track_caller]
    pub fn done(self) -> String {
        assert_eq!(self.status, Some(0), "{self:?}");
        self.stdout.trim_end().into()
    }

    /// Asserts the exit status, and gives standard output and standard error.
    #[track_caller]
    pub fn exited(self, status: i32) -> (String, String) {
        assert_eq!(self.status, Some(status), "{self:?}");
        (self.stdout, self.stderr)
    }

    /// Asserts the exit status, the cause, and that nothing went to standard output.
    #[track_caller]
    pub fn failed(self, status: i32, cause: &str) {
        assert!(
            self.status == Some(status) && self.stderr.contains(cause) && self.stdout.is_empty(),
            "{self:?}"
        );
    }
}

/// Runs a command line in `dir`. Its words hold no spaces, and as in a shell it may have variables and `<FILE`.
pub fn run(dir: &Path, line: &str) -> Outcome {
    run_into(dir, line, Stdio::piped())
}

/// As [`run`], with this standard output.
pub fn run_into(dir: &Path, line: &str, stdout: impl Into<Stdio>) -> Outcome {
    finish(command(dir, line).stdout(stdout))
}

/// As [`run`], with a standard error that takes nothing.
pub fn run_unheard(dir: &Path, line: &str) -> Outcome {
    finish(command(dir, line).stderr(File::options().write(true).open("/dev/full").unwrap()))
}

fn finish(command: &mut Command) -> Outcome {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Outcome { status: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

/// A command in the background, which is killed when this is dropped.
pub struct Running {
    child: Child,
    log: PathBuf,
}

impl Running {
    /// Starts a command line in `dir` and waits until it listens.
    pub fn start(dir: &Path, line: &str) -> Self {
        let mut running = Self::spawn(dir, line);
        running.await_words("listening on");
        running
    }

    /// Starts a command line in `dir`.
    pub fn spawn(dir: &Path, line: &str) -> Self {
        let (file, log): (File, _) = tempfile::NamedTempFile::new_in(dir).unwrap().keep().unwrap();
        Self {
            child: command(dir, line).stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap(),
            log,
        }
    }

    /// Waits until it has written `words`.
    #[track_caller]
    pub fn await_words(&mut self, words: &str) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while !self.log().contains(words) {
            let is_running = self.child.try_wait().unwrap().is_none() && Instant::now() < deadline;
            assert!(is_running, "it never wrote {words:?}: {}", self.log());
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Sends SIGTERM, and gives the exit status.
    pub fn terminate(&mut self) -> Option<i32> {
        self.end_with(Signal::TERM).code()
    }

    /// Sends a signal, and waits for the end.
    pub fn end_with(&mut self, signal: Signal) -> ExitStatus {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        self.child.wait().unwrap()
    }

    /// What it has written.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
