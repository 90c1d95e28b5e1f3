//! The OP-TEE guest, with a whole system on a disk.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::{System, root};
use crate::cache::Cached;
use crate::cross::ARM64;
use crate::machine::{Design, Guest, Machine};
use crate::process::{Outcome, Run};
use crate::{files, host};

const PACKAGES: [&str; 5] = ["cryptsetup-bin", "kmod", "libteec2", "systemd-cryptsetup", "tee-supplicant"];
const DISK_SIZE: &str = "1G";
const MODULES: &str = "usr/lib/modules/lab";
const JOBS_UNIT: &str = "lab-jobs.service";
/// systemd runs it last, when the disk is no longer written.
const LAST_WORDS: (&str, &str) =
    ("usr/lib/systemd/system-shutdown/lab", "#!/bin/sh\nsync\nprintf '\\nguest: off\\n' >/dev/ttyAMA0\n");

pub struct SystemdGuest(pub Guest);

impl SystemdGuest {
    /// Installs, downloads and builds whatever is missing.
    pub fn prepare() -> Result<(Machine, Cached)> {
        host::install(&["e2fsprogs"])?;
        let unpacked = root::unpacked("systemd-guest", ARM64.debian, &PACKAGES)?;
        Ok((Machine::prepare(Design::SYSTEMD)?, unpacked))
    }

    /// Boots a new one, whose disk and logs are in `dir`.
    pub fn start(dir: &Path) -> Result<Self> {
        let (machine, unpacked) = Self::prepare()?;
        let (mut guest, root) = (Guest::new(&machine, dir)?, dir.join("root"));
        root::copy(&unpacked, &root)?;
        let (units, wanted) =
            (Path::new("/usr/lib/systemd/system"), root.join("etc/systemd/system/multi-user.target.wants"));
        files::write(root.join(units.strip_prefix("/")?).join(JOBS_UNIT), include_str!("lab-jobs.service"))?;
        files::create_dir(&wanted)?;
        // The script of Debian's package would have enabled the supplicant.
        for unit in [JOBS_UNIT, "tee-supplicant.service"] {
            symlink(units.join(unit), wanted.join(unit))?;
        }
        files::write(root.join(LAST_WORDS.0), LAST_WORDS.1)?;
        files::set_mode(root.join(LAST_WORDS.0), 0o755)?;
        add_tee_driver(&root)?;
        Command::new("mkfs.ext4").args(["-q", "-d"]).arg(&root).arg(guest.disk()).arg(DISK_SIZE).text()?;
        files::remove_dir(root)?;
        guest.boot()?;
        Ok(Self(guest))
    }
}

/// There is no udev, so it is loaded only when something runs `modprobe optee`.
fn add_tee_driver(root: &Path) -> Result<()> {
    Design::SYSTEMD.kernel.unpack_modules(Design::PLAIN.tee_modules, &root.join(MODULES))?;
    let rule = format!(
        "install optee test -d /sys/module/optee || for file in /{MODULES}/*; do insmod $file; done\n"
    );
    files::write(root.join("etc/modprobe.d/lab.conf"), rule)
}

impl System for SystemdGuest {
    fn share(&self) -> &Path {
        self.0.share()
    }

    fn run(&self, script: &str) -> Result<Outcome> {
        self.0.run(script)
    }

    fn reboot(&mut self) -> Result<()> {
        self.0.reboot()
    }
}
