//! Provides the Debian or Ubuntu packages that this machine lacks, and never removes one that it has.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::process::Run;
use crate::{cache, files, paths};

/// Holds the packages that cannot be installed: their files in `root`, and a link to each program in `bin`.
fn unpacked() -> PathBuf {
    paths::target().join("host-packages")
}

fn marker(package: &str) -> PathBuf {
    unpacked().join("names").join(package)
}

/// The user's `PATH`, and after it the programs of unpacked packages.
pub fn search_path() -> Result<OsString> {
    let own = env::var_os("PATH").unwrap_or_default();
    Ok(env::join_paths(env::split_paths(&own).chain([unpacked().join("bin")]))?)
}

/// Installs those of `packages` that are missing, after naming them. One that conflicts with an installed package is unpacked instead.
pub fn install(packages: &[&str]) -> Result<()> {
    let _one_at_a_time = cache::lock(&unpacked().join("lock"))?;
    let known = Command::new("dpkg-query")
        .args(["--show", "--showformat", "${Package} ${db:Status-Status}\n"])
        .text()
        .context("this command needs Debian or Ubuntu; `cargo xtask demo` runs on any host")?;
    let is_there = |package: &str| {
        marker(package).exists() || known.lines().any(|line| line.strip_suffix(" installed") == Some(package))
    };
    let missing: Vec<_> = packages.iter().copied().filter(|package| !is_there(package)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let root = Command::new("id").arg("-u").text()? == "0";
    eprintln!("Installing with {}apt-get: {}", if root { "" } else { "sudo " }, missing.join(" "));
    let apt_get = || {
        let mut command = Command::new(if root { "env" } else { "sudo" });
        command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]).stdout(std::io::stderr());
        command
    };
    // One dead third-party source fails the update, yet the lists that matter here are usually fine.
    if let Err(error) = apt_get().arg("update").run() {
        eprintln!("warning: {error}");
    }
    let is_harmless = |packages: &[&str]| Plan::of(packages).is_ok_and(|plan| plan.removed.is_empty());
    let needed;
    let (mut harmless, mut conflicting) = (missing, Vec::new());
    if !is_harmless(&harmless) {
        (harmless, conflicting) = harmless.into_iter().partition(|package| is_harmless(&[package]));
        // apt has no plan if it would have to downgrade, so it is asked what an empty machine would need.
        needed = Plan::of(&conflicting)
            .or_else(|_| Plan::with("-oDir::State::status=/dev/null", &conflicting))?
            .added;
        let lacking = needed.iter().map(String::as_str).filter(|package| !is_there(package));
        let dependencies: Vec<_>;
        (dependencies, conflicting) = lacking.partition(|package| is_harmless(&[package]));
        if !dependencies.is_empty() {
            eprintln!("Installing what they need: {}", dependencies.join(" "));
        }
        harmless.extend(dependencies);
    }
    // Named, the libraries of an unpacked package count as the user's own, so `apt autoremove` leaves them.
    // Without --allow-downgrades, --yes refuses those too.
    apt_get().args(["install", "--yes", "--no-remove", "--no-install-recommends"]).args(harmless).run()?;
    if conflicting.is_empty() { Ok(()) } else { unpack(&conflicting) }
}

/// What an installation would change.
#[derive(Debug, PartialEq)]
struct Plan {
    added: Vec<String>,
    removed: Vec<String>,
}

impl Plan {
    fn of(packages: &[&str]) -> Result<Self> {
        // A container's apt keeps no cache, and would take seconds to read its lists each time.
        Self::with(&format!("-oDir::Cache::pkgcache={}", unpacked().join("pkgcache.bin").display()), packages)
    }

    fn with(option: &str, packages: &[&str]) -> Result<Self> {
        let mut apt_get = Command::new("apt-get");
        apt_get.env("LC_ALL", "C").args(["install", "--simulate", "--no-install-recommends", option]);
        Ok(Self::read(&apt_get.args(packages).text()?))
    }

    fn read(simulation: &str) -> Self {
        let packages = |action| {
            let lines = simulation.lines().filter_map(|line| line.strip_prefix(action));
            lines.filter_map(|rest| rest.split(' ').next()).map(str::to_owned).collect()
        };
        Self { added: packages("Inst "), removed: packages("Remv ") }
    }
}

fn unpack(packages: &[&str]) -> Result<()> {
    let dir = unpacked();
    eprintln!(
        "Unpacking into {}, since apt would remove or downgrade other packages for them: {}",
        dir.display(),
        packages.join(" ")
    );
    let (downloads, root, bin) = (dir.join("downloads"), dir.join("root"), dir.join("bin"));
    files::fresh_dir(&downloads)?;
    Command::new("apt-get").current_dir(&downloads).arg("download").args(packages).text()?;
    let contents = |deb| Command::new("dpkg-deb").arg("--contents").arg(deb).text();
    let listings = files::list(&downloads)?.into_iter().map(contents).collect::<Result<Vec<_>>>()?;
    ensure!(
        listings.iter().any(|listing| listing.contains(" ./usr/bin/")),
        "{0} is of no use unpacked. `sudo apt-get install {0}` shows what is in the way, and asks before it changes that",
        packages.join(" ")
    );
    unpack_all(&downloads, &root)?;
    files::fresh_dir(&bin)?;
    for program in files::list(root.join("usr/bin"))? {
        // Ours are relative, so that the checkout can move. A package's own may lead to a program that was installed.
        let target = if program.exists() {
            Path::new("..").join(program.strip_prefix(&dir)?)
        } else {
            Path::new("/usr/bin").join(fs::read_link(&program)?)
        };
        std::os::unix::fs::symlink(target, bin.join(files::name(&program)))?;
    }
    packages.iter().try_for_each(|package| files::write(marker(package), ""))
}

/// Unpacks each `.deb` in `downloads` into `root`, and deletes it.
pub(crate) fn unpack_all(downloads: &Path, root: &Path) -> Result<()> {
    for deb in files::list(downloads)?.iter().filter(|path| files::name(path).ends_with(".deb")) {
        Command::new("dpkg-deb").arg("--extract").arg(deb).arg(root).text()?;
        fs::remove_file(deb)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_simulation_shows_what_would_be_removed() {
        let simulation = "The following packages will be REMOVED:\n  qemu-utils\nRemv qemu-utils [1:10.0.2]\n\
                          Inst libfdt1 (1.6.1-4 Debian:12 [amd64])\nInst qemu-system-arm (1:7.2)\nConf libfdt1 (1.6.1-4)";
        let (added, removed) = (vec!["libfdt1".into(), "qemu-system-arm".into()], vec!["qemu-utils".into()]);
        assert_eq!(Plan::read(simulation), Plan { added, removed });
    }
}
