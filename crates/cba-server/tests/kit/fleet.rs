//! The operator's side.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Output},
};

use cba_proto::{
    invite::{Invite, Signed},
    text::Block,
};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::eventually;

/// A server directory, `S`, inside a scratch directory.
pub(crate) struct Fleet {
    scratch: TempDir,
    /// The library that fakes the time, if its commands follow a stepped clock.
    faketime: Option<PathBuf>,
}

impl Fleet {
    /// Without `S`.
    pub(crate) fn empty() -> Self {
        Self::empty_under(&std::env::temp_dir())
    }

    pub(crate) fn new(database: Option<&str>) -> Self {
        Self::empty().init(database)
    }

    pub(crate) fn empty_under(parent: &Path) -> Self {
        Self { scratch: tempfile::tempdir_in(parent).unwrap(), faketime: None }
    }

    pub(crate) fn under(parent: &Path, database: Option<&str>) -> Self {
        Self::empty_under(parent).init(database)
    }

    /// From now on, its server and its commands follow [`Self::step_clock_to`].
    pub(crate) fn with_stepped_clock(self) -> Option<Self> {
        self.step_clock_to(0);
        Some(Self { faketime: Some(cba_testkit::faketime()?), ..self })
    }

    /// Sets the clock so many seconds ahead of the true time.
    pub(crate) fn step_clock_to(&self, seconds: u64) {
        fs::write(self.path("clock.new"), format!("+{seconds}\n")).unwrap();
        fs::rename(self.path("clock.new"), self.path("clock")).unwrap();
    }

    fn init(self, database: Option<&str>) -> Self {
        let database = database.map(|url| format!(" --database {url}")).unwrap_or_default();
        self.run(&format!("init --address 127.0.0.1:7443 --listen 127.0.0.1:0{database}"));
        self.set("metrics = '127.0.0.1:0'");
        self
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Adds a line to the configuration.
    pub(crate) fn set(&self, line: &str) -> &Self {
        writeln!(File::options().append(true).open(self.path("S/server.toml")).unwrap(), "{line}").unwrap();
        self
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cba-server"));
        command.args(line.split(' ')).args(["--dir", "S"]).current_dir(self.scratch.path());
        if let Some(library) = &self.faketime {
            command.env("LD_PRELOAD", library).env("FAKETIME_TIMESTAMP_FILE", self.path("clock"));
            command.envs([("FAKETIME_NO_CACHE", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
        }
        command
    }

    #[track_caller]
    pub(crate) fn expect(&self, status: i32, line: &str) -> (String, String) {
        let Output { status: actual, stdout, stderr } = self.command(line).output().unwrap();
        let stderr = String::from_utf8(stderr).unwrap();
        assert_eq!(actual.code(), Some(status), "{line}: {stderr}");
        (String::from_utf8(stdout).unwrap(), stderr)
    }

    /// The result of a command that must succeed.
    #[track_caller]
    pub(crate) fn run(&self, line: &str) -> String {
        self.expect(0, line).0
    }

    /// Checks a command's exit status, and that it tells the operator `words`.
    #[track_caller]
    pub(crate) fn tells(&self, status: i32, line: &str, words: &str) -> String {
        let (_, stderr) = self.expect(status, line);
        assert!(stderr.contains(words), "{line}: {stderr}");
        stderr
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json"))).unwrap()
    }

    pub(crate) fn audit(&self) -> Vec<Value> {
        self.run("audit").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The audit log's entries of one kind.
    pub(crate) fn audited(&self, event: &str) -> Vec<Value> {
        self.audit().into_iter().filter(|entry| entry["event"] == event).collect()
    }

    /// `arguments` is the name and any options.
    #[track_caller]
    pub(crate) fn invite(&self, arguments: &str) -> Invite {
        Signed::<Invite>::from_text(&self.run(&format!("invite {arguments}"))).unwrap().open().unwrap().1
    }

    pub(crate) fn serve(&self) -> Server {
        self.serve_with(self.command("serve"))
    }

    pub(crate) fn serve_at(&self, address: SocketAddr) -> Server {
        self.serve_with(self.command(&format!("serve --listen {address}")))
    }

    /// With a clock that is off by `offset`, such as `+2y`.
    pub(crate) fn serve_with_clock(&self, offset: &str) -> Option<Server> {
        let library = cba_testkit::faketime()?;
        let mut serve = self.command("serve");
        serve.env("LD_PRELOAD", library).env("FAKETIME", offset).env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        Some(self.serve_with(serve))
    }

    pub(crate) fn serve_with(&self, mut command: Command) -> Server {
        let (file, log) = tempfile::NamedTempFile::new_in(self.scratch.path()).unwrap().keep().unwrap();
        let nowhere = ([127, 0, 0, 1], 0).into();
        let mut server =
            Server { child: command.stderr(file).spawn().unwrap(), log, address: nowhere, metrics: nowhere };
        let announced = |log: &str, words| {
            let (address, _) = log.split_once(words)?.1.split_once(['\n', '"'])?;
            address.parse().ok()
        };
        server.address = eventually(|| {
            assert!(server.child.try_wait().unwrap().is_none(), "{}", server.log());
            announced(&server.log(), "listening on ")
        });
        server.metrics = announced(&server.log(), "metrics on ").unwrap_or(nowhere);
        server
    }
}

/// A running `serve`. Dropping it kills it.
pub(crate) struct Server {
    pub(crate) child: Child,
    pub(crate) address: SocketAddr,
    pub(crate) metrics: SocketAddr,
    log: PathBuf,
}

impl Server {
    pub(crate) fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// The whole HTTP response.
    pub(crate) fn get(&self, path: &str) -> String {
        self.http(&format!("GET {path} HTTP/1.1\r\nHost: localhost"))
    }

    /// The response to a request line and its headers.
    pub(crate) fn http(&self, head: &str) -> String {
        self.send(head, "")
    }

    /// The same with a body.
    pub(crate) fn send(&self, head: &str, body: &str) -> String {
        let (mut socket, mut response) = (TcpStream::connect(self.metrics).unwrap(), String::new());
        socket
            .write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())
            .unwrap();
        socket.read_to_string(&mut response).unwrap();
        response
    }

    #[track_caller]
    pub(crate) fn get_json(&self, path: &str) -> Value {
        let response = self.get(path);
        serde_json::from_str(response.split_once("\r\n\r\n").unwrap().1).expect(&response)
    }

    /// Waits until the server has closed every exchange, such as one that was just cut off.
    pub(crate) fn wait_until_idle(&self) {
        eventually(|| self.get("/metrics").contains("\ncba_exchanges 0\n").then_some(()));
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn terminate(&self) {
        self.signal(Signal::TERM);
    }

    pub(crate) fn wait(&mut self) -> ExitStatus {
        eventually(|| self.child.try_wait().unwrap())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = fs::read_to_string(&self.log).unwrap_or_default();
            log.lines().rev().take(10).for_each(|line| eprintln!("server, last first: {line}"));
        }
    }
}
