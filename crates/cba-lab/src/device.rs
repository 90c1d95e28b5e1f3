//! A device as its user sees it: the `cba` command, on OP-TEE or on the software TEE.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::cross::ta::Signing;
use crate::cross::{Profile, supplicant};
use crate::machine::{Design, Guest, Machine};
use crate::process::{Outcome, Run};
use crate::programs::Programs;
use crate::{dist, files};

/// `cba`'s exit statuses, other than 0.
pub const REFUSED: i32 = 1;
pub const BAD_INPUT: i32 = 2;
pub const UNREACHABLE: i32 = 75;

pub trait Device {
    /// The folder in which `cba` runs, as the host sees it.
    fn dir(&self) -> &Path;
    /// Runs `cba` with arguments that need no quoting.
    fn cba(&mut self, arguments: &str) -> Result<Outcome>;
    /// Loses all that the TEE has not stored.
    fn restart(&mut self) -> Result<()>;

    /// Runs a `cba` command that must succeed, and returns what it prints.
    fn ok(&mut self, arguments: &str) -> Result<String> {
        self.cba(arguments)?.succeeded()
    }

    /// Gives the TA an invite or the server's keys.
    fn provision(&mut self, text: &str) -> Result<Outcome> {
        files::write(self.dir().join("provision.txt"), text)?;
        self.cba("provision provision.txt")
    }

    /// One line of `cba status`.
    fn status(&mut self, key: &str) -> Result<String> {
        let status = self.ok("status")?;
        let value = status.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':'));
        Ok(value.with_context(|| format!("`cba status` has no line for {key}:\n{status}"))?.trim().to_owned())
    }
}

impl Device for Guest {
    fn dir(&self) -> &Path {
        self.share()
    }

    fn cba(&mut self, arguments: &str) -> Result<Outcome> {
        self.run(&format!("cba {arguments}"))
    }

    fn restart(&mut self) -> Result<()> {
        self.reboot()
    }
}

/// A device on the software TEE.
pub struct SoftDevice {
    programs: Programs,
    dir: PathBuf,
}

impl SoftDevice {
    pub fn create(programs: &Programs, dir: &Path) -> Result<Self> {
        files::fresh_dir(dir)?;
        Ok(Self { programs: programs.clone(), dir: dir.to_owned() })
    }
}

impl Device for SoftDevice {
    fn dir(&self) -> &Path {
        &self.dir
    }

    fn cba(&mut self, arguments: &str) -> Result<Outcome> {
        let mut cba = self.programs.command("cba");
        cba.current_dir(&self.dir).args(["--tee", "soft:tee"]).args(arguments.split_whitespace()).outcome()
    }

    /// Each command is a new process, so nothing is left to lose.
    fn restart(&mut self) -> Result<()> {
        Ok(())
    }
}

/// An emulated machine, and what a device has installed on it.
pub struct DeviceImage {
    pub machine: Machine,
    pub signing: Signing,
    /// The signed images of `cba-ta` and the bridge, out of their Debian package.
    pub tas: Vec<PathBuf>,
    client: PathBuf,
    /// It takes the place of Debian's.
    supplicant: Option<PathBuf>,
    /// The program for the sensor's VM.
    sensor: Option<PathBuf>,
}

impl DeviceImage {
    pub fn build(design: Design) -> Result<Self> {
        let machine = Machine::prepare(design)?;
        let (signing, linux) = (Signing::of(design.optee, design.ta_arch)?, design.linux_arch);
        Ok(Self {
            tas: dist::packaged_tas(linux, &signing)?,
            client: linux.program("cba-ca", "cba", &["optee"], Profile::Dev)?,
            supplicant: design.has_lasting_rpmb.then(|| supplicant::with_lasting_rpmb(linux)).transpose()?,
            sensor: design
                .has_xen
                .then(|| linux.program("csi-sensor", "cba-sensor", &[], Profile::Dev))
                .transpose()?,
            machine,
            signing,
        })
    }

    /// A new device, switched off, whose files and logs are in `dir`.
    pub fn guest(&self, dir: &Path) -> Result<Guest> {
        let guest = Guest::new(&self.machine, dir)?;
        self.tas
            .iter()
            .chain([&self.client])
            .chain(&self.supplicant)
            .try_for_each(|file| guest.install(file))?;
        guest.sensor_vm.iter().zip(&self.sensor).try_for_each(|(vm, sensor)| vm.install(sensor))?;
        Ok(guest)
    }
}
