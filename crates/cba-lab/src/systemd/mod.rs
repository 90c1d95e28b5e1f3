//! A Debian under a real systemd, into which tests install the packages: in a container, or in the OP-TEE guest.

mod container;
mod control_group;
mod guest;
mod root;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

pub use self::container::Container;
pub use self::guest::SystemdGuest;
use crate::files;
use crate::process::{Outcome, Run};

pub trait System {
    /// The folder in which its scripts run, as the host sees it. Inside it is `/host`.
    fn share(&self) -> &Path;
    /// Runs a shell script as root.
    fn run(&self, script: &str) -> Result<Outcome>;
    /// Has systemd shut it down, and boots it again.
    fn reboot(&mut self) -> Result<()>;

    /// Runs a script whose every command must succeed, and returns what it prints. A failure shows the commands.
    fn ok(&self, script: &str) -> Result<String> {
        self.run(&format!("set -ex\n{script}"))?.succeeded()
    }

    /// Installs or upgrades, and keeps the settings that were edited.
    fn install(&self, packages: &[PathBuf]) -> Result<()> {
        let names: Vec<_> = packages.iter().map(|package| files::name(package)).collect();
        packages
            .iter()
            .zip(&names)
            .try_for_each(|(package, name)| files::copy(package, self.share().join(name)))?;
        self.ok(&format!("dpkg --install --force-confold {}", names.join(" "))).map(drop)
    }

    /// One property of a unit, as systemd has it now.
    fn property(&self, unit: &str, name: &str) -> Result<String> {
        self.ok(&format!("systemctl show --value --property {name} {unit}"))
    }
}

/// Only root can give a system's files their owners, and start a container.
pub fn is_root() -> bool {
    Command::new("id").arg("-u").text().is_ok_and(|id| id == "0")
}
