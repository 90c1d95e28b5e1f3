//! Tries the packages without installing them.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, process};

use anyhow::{Result, ensure};

use super::catalogue::{self, Package};
use super::{HOST_PACKAGES, deb, device_package, host_package, host_packages, image, ta_package};
use crate::cross::ta::Signing;
use crate::cross::{Arch, Profile};
use crate::process::Run;
use crate::{debian, files, host, manual, paths};

/// Packages the programs that `cargo test` built, unpacks them, and runs the walk-through with those.
pub fn host_packages_run_the_walk_through() -> Result<()> {
    host::install(&HOST_PACKAGES)?;
    let work = paths::target().join(format!("tmp/packages-{}", process::id()));
    let (root, home) = (work.join("root"), work.join("home"));
    files::fresh_dir(&work)?;
    files::create_dir(&home)?;
    for package in host_packages(&paths::target().join("debug"), &work)? {
        deb::unpack(&package, &root)?;
    }
    check_contents(&root)?;

    // The walk-through's ports are fixed, so each run takes a loopback address of its own.
    let address = Ipv4Addr::from_bits(0x7f80_0000 | process::id());
    let path = env::join_paths([&root.join("usr/bin"), Path::new("/usr/bin"), Path::new("/bin")])?;
    let mut walk_through = Command::new("sh");
    walk_through.arg(deb::packaging("walk-through.sh")).arg(address.to_string());
    walk_through.current_dir(home).env("PATH", path).text()?;
    files::remove_dir(work)
}

/// Runs the image as its own settings say, in namespaces, with its keys in a secret.
pub fn the_image_runs_unprivileged_on_a_read_only_root() -> Result<()> {
    host::install(&HOST_PACKAGES)?;
    let work = paths::target().join(format!("tmp/image-{}", process::id()));
    files::fresh_dir(&work)?;
    let archive =
        image::build(&host_package(&catalogue::SERVER, &paths::target().join("debug"), &work)?, &work)?;
    let mut script = manual::isolated(include_str!("try-image.sh"));
    script.current_dir(&work).env("ARCHIVE", archive).env("TAG", image::TAG).text()?;
    files::remove_dir(work)
}

/// Prometheus's own tool checks the packaged rules, and runs their tests.
pub fn the_alert_rules_fire() -> Result<()> {
    let tool = debian::packages("promtool", &deb::Machine::Host.architecture()?, &["promtool"])?
        .dir
        .join("usr/bin/promtool");
    let promtool =
        |words: &str| Command::new(&tool).args(words.split(' ')).current_dir(deb::packaging("")).text();
    promtool("check rules --lint-fatal cba-server/usr/share/cba-server/alerts.yml")?;
    promtool("test rules alerts-test.yml").map(drop)
}

/// Lintian finds no error in the host's packages, and their scripts start and stop only what policy-rc.d allows.
pub fn packages_follow_debians_rules() -> Result<()> {
    follow_debians_rules("host", &catalogue::HOST, |work| host_packages(&paths::target().join("debug"), work))
}

/// The same for the two packages that only a device has.
pub fn device_packages_follow_debians_rules(linux: Arch, signing: &Signing) -> Result<()> {
    let [client, _] = catalogue::DEVICE;
    follow_debians_rules("device", &[client, &catalogue::TAS], |work| {
        let programs = paths::target().join("debug");
        Ok(vec![
            device_package(client, linux, Profile::Dev, &programs, work)?,
            ta_package(linux, signing, work)?,
        ])
    })
}

/// Builds a device's three packages in `work`, checks that each is for `linux`, and unpacks them. Returns their root.
pub fn unpacked_device_packages(linux: Arch, signing: &Signing, work: &Path) -> Result<PathBuf> {
    let (programs, root) = (paths::target().join("debug"), work.join("root"));
    files::fresh_dir(work)?;
    let of_programs =
        catalogue::DEVICE.map(|package| device_package(package, linux, Profile::Dev, &programs, work));
    for package in of_programs.into_iter().chain([ta_package(linux, signing, work)]) {
        let package = package?;
        let architecture =
            Command::new("dpkg-deb").arg("--field").arg(&package).arg("Architecture").text()?;
        ensure!(architecture == linux.debian, "{} is for {architecture}", package.display());
        deb::unpack(&package, &root)?;
    }
    Ok(root)
}

fn follow_debians_rules(
    side: &str,
    contents: &[&Package],
    build: impl FnOnce(&Path) -> Result<Vec<PathBuf>>,
) -> Result<()> {
    host::install(&[&HOST_PACKAGES[..], &["init-system-helpers", "lintian"]].concat())?;
    let work = paths::target().join(format!("tmp/rules-{side}-{}", process::id()));
    files::fresh_dir(&work)?;
    let packages = build(&work)?;
    Command::new("lintian")
        .args(["--no-cfg", "--allow-root", "--fail-on", "error"])
        .args(&packages)
        .text()?;

    let has_units = |package: &Package| deb::packaging(package.name).join(deb::UNIT_DIR).exists();
    let with_units = contents.iter().zip(&packages).filter(|(package, _)| has_units(package));
    for (package, file) in with_units {
        files::fresh_dir(work.join("control"))?;
        Command::new("dpkg-deb").arg("--control").arg(file).arg(work.join("control")).run()?;
        for (verdict, is_allowed) in [(0, true), (101, false)] {
            let calls = systemctl_calls(&work, verdict)?;
            for (unit, action) in
                package.units.iter().flat_map(|unit| [(unit, "try-restart"), (unit, "stop")])
            {
                ensure!(
                    calls.contains(&format!("{action} {unit}")) == is_allowed,
                    "with policy {verdict}:\n{calls}"
                );
            }
            ensure!(calls.matches("daemon-reload").count() == 2 && !calls.contains("--now"), "{calls}");
        }
    }
    files::remove_dir(work)
}

/// Runs the scripts in `work/control` for an upgrade and a removal, where they can change nothing: in a
/// mount namespace, with stand-ins for systemd, the accounts and a policy-rc.d that exits with `verdict`.
fn systemctl_calls(work: &Path, verdict: u8) -> Result<String> {
    let programs = work.join("usr/sbin");
    let policy = format!("exit {verdict}");
    for (name, script) in
        [("systemctl", r#"echo "$@""#), ("getent", ""), ("install", ""), ("policy-rc.d", &policy)]
    {
        files::write(programs.join(name), format!("#!/bin/sh\n{script}\n"))?;
        files::set_mode(programs.join(name), 0o755)?;
    }
    let script = "mount -t tmpfs none /run; mkdir -p /run/systemd/system
        control/postinst configure 0.0.1; control/prerm remove; control/postrm remove";
    let mut unshare = Command::new("unshare");
    unshare
        .args(["--map-root-user", "--mount", "sh", "-ec", script])
        .current_dir(work)
        .env("DPKG_ROOT", work);
    unshare.env("PATH", env::join_paths([&programs, Path::new("/usr/bin"), Path::new("/bin")])?).text()
}

fn check_contents(root: &Path) -> Result<()> {
    for package in catalogue::HOST {
        let of_programs = package.programs.iter().flat_map(|program| {
            let name = program.name;
            [
                format!("usr/bin/{name}"),
                format!("usr/share/man/man1/{name}.1.gz"),
                format!("usr/share/bash-completion/completions/{name}"),
            ]
        });
        let services = package.units.iter().filter(|unit| unit.ends_with(".service"));
        let hardened = services.map(|unit| format!("{}/{unit}.d/hardening.conf", deb::UNIT_DIR));
        for file in of_programs.chain(hardened) {
            ensure!(!files::read(root.join(&file))?.is_empty(), "{file} of {} is empty", package.name);
        }
    }
    Ok(())
}
