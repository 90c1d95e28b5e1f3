//! A system under systemd-nspawn, whose only network is its own loopback.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{self, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::control_group::ControlGroup;
use super::{System, root};
use crate::cache::Cached;
use crate::process::{Background, Outcome, Run, poll};
use crate::{files, host};

const HOST_PACKAGES: [&str; 2] = ["systemd-container", "util-linux"];
/// What our packages depend on, and what opens a disk.
const PACKAGES: [&str; 4] = ["ca-certificates", "cryptsetup-bin", "passwd", "systemd-cryptsetup"];
const NSPAWN: &str = "systemd-nspawn";
const OPTIONS: &str = "--boot --private-network --register=no --link-journal=no --resolv-conf=off --timezone=off --console=pipe";
/// How long a boot or a script may take before it counts as hung.
const PATIENCE: Duration = Duration::from_mins(20);

pub struct Container {
    root: PathBuf,
    share: PathBuf,
    log: PathBuf,
    nspawn: Option<Background>,
    group: Option<ControlGroup>,
}

impl Container {
    /// Installs and downloads whatever is missing.
    pub fn prepare() -> Result<Cached> {
        host::install(&HOST_PACKAGES)?;
        root::unpacked(
            "systemd-container",
            &Command::new("dpkg").arg("--print-architecture").text()?,
            &PACKAGES,
        )
    }

    /// Boots a new one, whose files and log are in `dir`.
    pub fn start(dir: &Path) -> Result<Self> {
        let root = dir.join("root");
        root::copy(&Self::prepare()?, &root)?;
        let group = (!Path::new("/run/systemd/system").exists()).then(ControlGroup::create).transpose()?;
        let mut container =
            Self { share: root.join("host"), root, log: dir.join("console.log"), nspawn: None, group };
        container.boot()?;
        Ok(container)
    }

    fn boot(&mut self) -> Result<()> {
        let mut nspawn =
            self.group.as_ref().map_or_else(|| Command::new(NSPAWN), |group| group.command(NSPAWN));
        nspawn.args(OPTIONS.split(' ')).args(self.group.as_ref().map(|_| "--keep-unit"));
        nspawn.arg(format!("--machine=cba-lab-{}", process::id())).arg("--directory").arg(&self.root);
        // Debian's systemd no longer supports the first version of control groups, which the host may have.
        nspawn.env("SYSTEMD_NSPAWN_UNIFIED_HIERARCHY", "1");
        let log = File::create(&self.log)?;
        self.nspawn = Some(nspawn.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).background()?);
        let booted = poll(PATIENCE, || {
            let has_ended = self.nspawn.as_mut().context("the container is off")?.0.try_wait()?.is_some();
            ensure!(!has_ended, "{NSPAWN} has ended:\n{}", files::read_text(&self.log)?);
            let state = self.run("systemctl is-system-running --wait").map(|outcome| outcome.stdout);
            Ok(state.is_ok_and(|state| matches!(state.trim(), "running" | "degraded")).then_some(()))
        })?;
        booted.with_context(|| format!("the container did not boot; see {}", self.log.display()))
    }

    /// The container's systemd, by the number that it has on the host.
    fn first_process(&self) -> Result<String> {
        let nspawn = self.nspawn.as_ref().context("the container is off")?.0.id();
        let children = files::read_text(format!("/proc/{nspawn}/task/{nspawn}/children"))?;
        // Until it has that name, it may still see the host's files.
        let is_systemd = |child: &&str| {
            files::read_text(format!("/proc/{child}/comm")).is_ok_and(|name| name == "systemd\n")
        };
        Ok(children.split_whitespace().find(is_systemd).context("the container has no systemd")?.to_owned())
    }

    /// SIGTERM has systemd-nspawn ask for an orderly shutdown.
    fn power_off(&mut self) -> Result<()> {
        let nspawn = self.nspawn.as_mut().context("the container is off")?;
        nspawn.terminate(PATIENCE).context("the container did not shut down")?;
        self.nspawn = None;
        Ok(())
    }
}

impl System for Container {
    fn share(&self) -> &Path {
        &self.share
    }

    fn run(&self, script: &str) -> Result<Outcome> {
        let mut nsenter = Command::new("nsenter");
        nsenter.args(["--all", "--root", "--wd", "--target", &self.first_process()?]);
        nsenter.args(["env", "--ignore-environment", "--chdir=/host", "PATH=/usr/sbin:/usr/bin"]);
        nsenter.args(["timeout", &PATIENCE.as_secs().to_string(), "sh", "-c", script]);
        Ok(Outcome { command: script.to_owned(), ..nsenter.stdin(Stdio::null()).outcome()? })
    }

    fn reboot(&mut self) -> Result<()> {
        self.power_off()?;
        self.boot()
    }
}

impl Drop for Container {
    /// Its processes would outlive a systemd-nspawn that is killed, but they end with their first.
    fn drop(&mut self) {
        if let Ok(first) = self.first_process() {
            let _ = Command::new("sh").args(["-c", &format!("kill -KILL {first}")]).run();
            let _ = self.nspawn.as_mut().map(|nspawn| nspawn.wait(PATIENCE));
        }
    }
}
