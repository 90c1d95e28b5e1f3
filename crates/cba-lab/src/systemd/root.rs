//! Lays out a system's files. No script of Debian's runs, so one for another processor is made in the same way.

use std::fmt::Write;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::cache::{self, Cached};
use crate::process::Run;
use crate::{debian, files};

/// They would ask questions, or spend a first boot on caches that nothing here reads.
const MASKED: [&str; 4] =
    ["ldconfig", "systemd-firstboot", "systemd-hwdb-update", "systemd-journal-catalog-update"];
const SETTINGS: [(&str, &str); 4] = [
    // Without one, systemd would take this for a first boot, and enable every unit.
    ("etc/machine-id", "cba0cba0cba0cba0cba0cba0cba0cba0\n"),
    ("etc/hosts", "127.0.0.1 localhost\n"),
    // A loaded host must not run out systemd's time-outs. The tests have their own.
    (
        "etc/systemd/system.conf.d/lab.conf",
        "[Manager]\nDefaultTimeoutStartSec=infinity\nDefaultTimeoutStopSec=infinity\nShowStatus=no\n",
    ),
    ("etc/systemd/system/systemd-journald.service.d/lab.conf", "[Service]\nWatchdogSec=0\n"),
];

/// The essential packages, systemd and `packages`, unpacked, and known to dpkg as installed.
pub(super) fn unpacked(name: &str, architecture: &str, packages: &[&str]) -> Result<Cached> {
    let archives =
        debian::archives(&format!("{name}-archives"), architecture, &[&["systemd"], packages].concat())?;
    cache::step(name, &archives, |root| {
        let (database, mut status) = (root.join("var/lib/dpkg"), String::new());
        for deb in files::list(&archives.dir)? {
            let fields = Command::new("dpkg-deb").arg("--field").arg(&deb).text()?;
            writeln!(status, "{fields}\nStatus: install ok installed\n")?;
            let listing = Command::new("dpkg-deb").arg("--vextract").arg(&deb).arg(root).text()?;
            let package = files::name(&deb).split('_').next().unwrap_or_default();
            files::write(database.join(format!("info/{package}.list")), as_dpkg_lists(&listing))?;
        }
        files::write(database.join("status"), status)
    })
}

/// From tar's names.
fn as_dpkg_lists(listing: &str) -> String {
    let paths = listing.lines().map(|name| name.trim_start_matches('.').trim_end_matches('/'));
    paths.map(|path| format!("{}\n", if path.is_empty() { "/." } else { path })).collect()
}

/// Copies an unpacked system to `root`, and adds what it needs to boot.
pub(super) fn copy(unpacked: &Cached, root: &Path) -> Result<()> {
    Command::new("cp").args(["--archive", "--no-target-directory"]).arg(&unpacked.dir).arg(root).run()?;
    for accounts in ["passwd", "group"] {
        let master = root.join(format!("usr/share/base-passwd/{accounts}.master"));
        files::copy(master, root.join("etc").join(accounts))?;
    }
    SETTINGS.iter().try_for_each(|(file, text)| files::write(root.join(file), text))?;
    for unit in MASKED {
        symlink("/dev/null", root.join(format!("etc/systemd/system/{unit}.service")))?;
    }
    // Each reload runs them all, and the others would only add a login prompt.
    for generator in files::list(root.join("usr/lib/systemd/system-generators"))? {
        if files::name(&generator) != "systemd-cryptsetup-generator" {
            std::fs::remove_file(generator)?;
        }
    }
    ["host", "srv", "var/log/journal"].iter().try_for_each(|folder| files::create_dir(root.join(folder)))
}
