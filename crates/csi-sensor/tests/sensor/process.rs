//! The `cba-sensor` command, run in a temporary folder.

use std::{
    fs::{self, File},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use cba_proto::{pairing::Pairing, text::Block};
use csi_capture::sim::Simulation;
use tempfile::TempDir;

use crate::{bridge::Bridge, eventually};

pub(crate) struct Output {
    pub(crate) status: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// A folder that holds a sensor in `sensor/`, which listens on a free loopback port.
pub(crate) struct Site {
    dir: TempDir,
    pub(crate) pairing: Pairing,
}

impl Site {
    pub(crate) fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let made = run(command(dir.path(), "init --dir sensor --address 127.0.0.1:0"));
        assert_eq!(made.status, 0, "{}", made.stderr);
        Self { dir, pairing: Pairing::from_text(&made.stdout).unwrap() }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn save(&self, name: &str, simulation: Simulation) {
        simulation.write(File::create(self.path(name)).unwrap()).unwrap();
    }

    /// Runs a command line, whose words are separated by spaces, to its end.
    pub(crate) fn run(&self, line: &str) -> Output {
        run(command(self.dir.path(), line))
    }

    /// The first report without a fault. On a loaded machine, a second of listening may bring no frame.
    pub(crate) fn doctor_until_well(&self, options: &str) -> String {
        self.until_well(&format!("doctor --dir sensor --seconds 1 {options}"))
    }

    pub(crate) fn until_well(&self, line: &str) -> String {
        eventually("a good report", || Some(self.run(line)).filter(|report| report.status == 0)).stdout
    }

    pub(crate) fn serve(&self, options: &str) -> Serving {
        self.serve_from(options, Stdio::null())
    }

    pub(crate) fn serve_from(&self, options: &str, input: Stdio) -> Serving {
        let (log, path) = tempfile::NamedTempFile::new_in(&self.dir).unwrap().keep().unwrap();
        let mut command = command(self.dir.path(), &format!("serve --dir sensor {options}"));
        let mut child = Running(command.stdin(input).stderr(log).spawn().unwrap());
        let address = eventually("the sensor to listen", || {
            let has_ended = child.0.try_wait().unwrap().is_some();
            let log = fs::read_to_string(&path).unwrap();
            assert!(!has_ended, "{log}");
            log.split_once("listening on ")?.1.split_once('\n')?.0.parse().ok()
        });
        Serving { _child: child, log: path, address, pairing: self.pairing.clone() }
    }
}

/// The mocks come first on the PATH, so that no test reaches a real radio.
fn command(dir: &Path, line: &str) -> Command {
    let path =
        format!("{}/tests/mocks:{}:/usr/sbin", env!("CARGO_MANIFEST_DIR"), std::env::var("PATH").unwrap());
    let mut command = Command::new(env!("CARGO_BIN_EXE_cba-sensor"));
    command.args(line.split_whitespace()).current_dir(dir).env("PATH", path).env("MOCK_RADIO", dir);
    command
}

fn run(mut command: Command) -> Output {
    let output = command.output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Output { status: output.status.code().unwrap(), stdout, stderr }
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A running `cba-sensor serve`, which is killed when this is dropped.
pub(crate) struct Serving {
    _child: Running,
    log: PathBuf,
    pub(crate) address: SocketAddr,
    pairing: Pairing,
}

impl Serving {
    pub(crate) fn bridge(&self) -> Bridge {
        Bridge::greet(self.address, &self.pairing).unwrap()
    }

    pub(crate) fn await_log(&self, part: &str) {
        eventually(part, || fs::read_to_string(&self.log).unwrap().contains(part).then_some(()));
    }
}
