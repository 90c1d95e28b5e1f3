//! One run of a machine: boots it, and cuts its power.

use std::fs::File;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};

use super::vm::{PATIENCE, Power, QEMU_LOG};
use super::{Machine, Slot, Vm};
use crate::files;
use crate::process::Run;

const LONGEST_SHELL: Duration = Duration::from_secs(365 * 86_400);

/// It stands for the device's VM, unless its sensor's is asked for.
pub struct Guest {
    machine: Machine,
    dir: PathBuf,
    power: Power,
    device: Vm,
    pub(crate) sensor_vm: Option<Vm>,
}

impl Deref for Guest {
    type Target = Vm;

    fn deref(&self) -> &Vm {
        &self.device
    }
}

impl Guest {
    /// A guest that is switched off, with empty storage. Its files and logs are in `dir`.
    pub fn new(machine: &Machine, dir: &Path) -> Result<Self> {
        let power = Power::default();
        let device = Vm::new(Slot::DEVICE, &power, dir, "")?;
        let sensor_vm =
            machine.design.has_xen.then(|| Vm::new(Slot::SENSOR, &power, dir, "sensor-")).transpose()?;
        let guest = Self { machine: machine.clone(), dir: dir.into(), power, device, sensor_vm };
        files::create_dir(guest.storage())?;
        files::write(dir.join("secure.log"), "")?;
        Ok(guest)
    }

    /// The folder in which tee-supplicant keeps secure storage.
    pub fn storage(&self) -> PathBuf {
        self.share().join("tee")
    }

    /// What the secure world has printed, over all boots.
    pub fn secure_log(&self) -> Result<String> {
        files::read_text(self.dir.join("secure.log"))
    }

    fn vms(&self) -> Vec<&Vm> {
        [&self.device].into_iter().chain(&self.sensor_vm).collect()
    }

    pub fn boot(&mut self) -> Result<()> {
        let vms = self.vms();
        vms.iter().try_for_each(|vm| files::write(vm.console_log(), ""))?;
        let mut qemu = self.machine.command(&vms, &self.dir);
        qemu.stdin(if self.is_users() { Stdio::inherit() } else { Stdio::null() });
        *self.power.qemu() = Some(qemu.stderr(File::create(self.dir.join(QEMU_LOG))?).background()?);
        vms.iter().try_for_each(|vm| vm.await_state("ready", PATIENCE))
    }

    /// Boots with the user's terminal as the console, and returns when the user leaves the shell.
    pub fn shell(&mut self, once_booted: impl FnOnce() -> Result<()>) -> Result<()> {
        self.hand_to_user()?;
        let ended =
            self.boot().and_then(|()| once_booted()).and_then(|()| self.await_state("off", LONGEST_SHELL));
        // Killed, QEMU would leave the terminal in raw mode.
        let stopped = self
            .power
            .qemu()
            .take()
            .context("the guest is off")
            .and_then(|mut qemu| qemu.terminate(PATIENCE));
        ended.and(stopped)
    }

    pub fn power_off(&mut self) -> Result<()> {
        self.type_line("off")?;
        self.await_state("off", PATIENCE)?;
        self.cut_power();
        Ok(())
    }

    pub fn reboot(&mut self) -> Result<()> {
        self.power_off()?;
        self.boot()
    }

    /// Reboots with another build of the secure world, and with all that the device has stored.
    pub(crate) fn reboot_into(&mut self, machine: &Machine) -> Result<()> {
        self.power_off()?;
        self.machine = machine.clone();
        self.boot()
    }

    /// Stops the machine at once, in the middle of whatever it does.
    pub fn cut_power(&mut self) {
        *self.power.qemu() = None;
    }
}
