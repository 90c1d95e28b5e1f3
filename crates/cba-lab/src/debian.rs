//! Downloads Debian's packages through a private apt root. They are unpacked, never installed.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::cache::{self, Cached};
use crate::process::Run;
use crate::{files, host};

pub(crate) const STABLE: &str = "trixie";
pub(crate) const BACKPORTS: &str = "trixie-backports";
const HOST_PACKAGES: [&str; 3] = ["debian-archive-keyring", "dpkg-dev", "xz-utils"];
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";
const MIRROR_VARIABLE: &str = "CBA_DEBIAN_MIRROR";
/// What the host's apt needs to reach its mirror is needed here too.
const INHERITED_SETTINGS: [&str; 4] =
    ["Acquire::http", "Acquire::https", "Acquire::Check-Valid-Until", "Acquire::Check-Date"];
/// How apt says that the mirror answers, and lacks something.
const SIGNS_OF_ABSENCE: [&str; 5] =
    [" 404 ", " 410 ", "Unable to find a source package", "Unable to locate package", "No packages found"];

/// The one failure that excuses a platform from its tests.
#[derive(Debug, thiserror::Error)]
#[error("Debian no longer serves {wanted}: {cause}")]
pub struct Unserved {
    wanted: String,
    cause: String,
}

/// The folder `name`, with these packages of the stable release unpacked in it.
pub fn packages(name: &str, architecture: &str, packages: &[&str]) -> Result<Cached> {
    cache::step(name, (STABLE, architecture, packages), |dir| {
        Apt::new(dir, &packages.join(", "), architecture, "deb", &[STABLE])?.unpack(packages)
    })
}

/// The folder `name`, with the archives of the stable release's essential packages, of `packages`, and of all that they need.
pub(crate) fn archives(name: &str, architecture: &str, packages: &[&str]) -> Result<Cached> {
    cache::step(name, (STABLE, architecture, packages), |dir| {
        let apt = Apt::new(dir, &format!("a system for {architecture}"), architecture, "deb", &[STABLE])?;
        let install = ["install", "--download-only", "--yes", "--no-install-recommends", "?essential"];
        apt.run("apt-get", &[&install, packages].concat())?;
        let downloads = files::list(apt.root().join("archives"))?;
        for deb in downloads.iter().filter(|file| files::name(file).ends_with(".deb")) {
            files::rename(deb, dir.join(files::name(deb)))?;
        }
        files::remove_dir(apt.root())
    })
}

/// The unpacked arm64 kernel of a suite, with its modules. Its packages' names change with each release.
pub fn kernel(suite: &str) -> Result<Cached> {
    cache::step(&format!("linux-{suite}"), (), |dir| {
        let apt = Apt::new(dir, "Linux", "arm64", "deb", &[suite])?;
        let depends = apt.run("apt-cache", &["depends", "linux-image-arm64"])?;
        let version = depends.lines().find_map(|line| line.trim().strip_prefix("Depends: linux-image-"));
        let version = version.context("linux-image-arm64 names no kernel")?;
        let modules = format!("linux-modules-{version}");
        if apt.run("apt-cache", &["pkgnames", &modules])?.is_empty() {
            apt.unpack(&[&format!("linux-image-{version}-unsigned")])
        } else {
            apt.unpack(&[&format!("linux-binary-unsigned-{version}"), &modules])
        }
    })
}

/// A source package, in the version that its suite has.
#[derive(Clone, Copy, Hash)]
pub(crate) struct Source {
    pub package: &'static str,
    pub suite: &'static str,
}

impl Source {
    pub(crate) fn download(self) -> Result<Cached> {
        cache::step(&format!("source-{}", self.package), self, |dir| {
            let apt =
                Apt::new(dir, &format!("the source of {}", self.package), "arm64", "deb-src", &[self.suite])?;
            apt.run("apt-get", &["source", "--download-only", "--only-source", self.package])?;
            files::remove_dir(apt.root())
        })
    }
}

/// Unpacks a downloaded source under `dir`, with Debian's patches, and returns its folder.
pub(crate) fn unpack_source(source: &Cached, dir: &Path) -> Result<PathBuf> {
    host::install(&HOST_PACKAGES)?;
    let (description, tree) = (files::find(&source.dir, |name| name.ends_with(".dsc"))?, dir.join("source"));
    // apt has checked the files against Debian's signed index.
    Command::new("dpkg-source")
        .args(["--no-check", "--no-copy", "--extract"])
        .args([&description, &tree])
        .text()?;
    Ok(tree)
}

/// The folder with the source of the standard library of Rust `version`.
pub(crate) fn rust_source(version: &str) -> Result<PathBuf> {
    let unpacked = cache::step("rust-src", version, |dir| {
        let apt =
            Apt::new(dir, "the source of Rust's standard library", "arm64", "deb", &[STABLE, BACKPORTS])?;
        let offers = apt.run("apt-cache", &["madison", "rust-src"])?;
        let package = matching_version(&offers, version).with_context(|| {
            format!("Debian has no rust-src {version}: run `rustup component add rust-src`, or use one of\n{offers}")
        })?;
        apt.unpack(&[&format!("rust-src={package}")])
    })?;
    Ok(unpacked.dir.join(format!("usr/src/rustc-{version}/library")))
}

/// Debian's version of a compiler's source, from the table that `apt-cache madison` prints.
fn matching_version<'a>(offers: &'a str, compiler: &str) -> Option<&'a str> {
    let mut versions = offers.lines().filter_map(|line| Some(line.split('|').nth(1)?.trim()));
    versions.find(|version| version.split_once('+').is_some_and(|(upstream, _)| upstream == compiler))
}

/// Downloads into `dir`.
struct Apt<'a> {
    dir: &'a Path,
    wanted: String,
}

impl<'a> Apt<'a> {
    /// Reads the indexes of one `kind`, which is `deb` or `deb-src`.
    fn new(dir: &'a Path, wanted: &str, architecture: &str, kind: &str, suites: &[&str]) -> Result<Self> {
        host::install(&HOST_PACKAGES)?;
        let apt = Self { dir, wanted: format!("{wanted} in {}", suites.join(" or ")) };
        eprintln!("Downloading from Debian: {}", apt.wanted);
        let (root, mirror) = (apt.root(), mirror()?);
        for folder in ["etc/apt.conf.d", "etc/preferences.d", "lists/partial", "archives/partial"] {
            files::create_dir(root.join(folder))?;
        }
        let sources =
            suites.iter().map(|suite| format!("{kind} [signed-by={KEYRING}] {mirror} {suite} main\n"));
        files::write(root.join("etc/sources.list"), sources.collect::<String>())?;
        files::write(root.join("status"), "")?;
        let inherited = Command::new("apt-config").arg("dump").args(INHERITED_SETTINGS).text()?;
        let path = root.display();
        let configuration = format!(
            r#"Dir::Etc "{path}/etc"; Dir::State "{path}"; Dir::State::status "{path}/status"; Dir::Cache "{path}";
            APT::Architecture "{architecture}"; APT::Architectures {{ "{architecture}"; }};
            Acquire::Languages "none"; Acquire::Retries "3";
            {inherited}
            "#
        );
        files::write(root.join("apt.conf"), configuration)?;
        let update = apt.command("apt-get", &["update", "--error-on=any"]).outcome()?;
        if update.status != 0 && suites != [STABLE] && lacks_release(&update.stdout) {
            // A mirror that lacks the stable release too is a wrong one.
            Self::new(dir, "the index", architecture, kind, &[STABLE])?;
            return Err(Unserved { wanted: apt.wanted, cause: "the mirror has no such suite".into() }.into());
        }
        update.succeeded().with_context(|| {
            format!("cannot read Debian's index at {mirror}; try again, or name another mirror in {MIRROR_VARIABLE}")
        })?;
        Ok(apt)
    }

    fn root(&self) -> PathBuf {
        self.dir.join("apt")
    }

    fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.env("APT_CONFIG", self.root().join("apt.conf")).env("LC_ALL", "C");
        command.current_dir(self.dir).args(arguments);
        command
    }

    fn run(&self, program: &str, arguments: &[&str]) -> Result<String> {
        let outcome = self.command(program, arguments).outcome()?;
        match cause_if_gone(&outcome.stderr).filter(|_| outcome.status != 0) {
            Some(cause) => Err(Unserved { wanted: self.wanted.clone(), cause: cause.into() }.into()),
            None => outcome.succeeded(),
        }
    }

    fn unpack(self, packages: &[&str]) -> Result<()> {
        self.run("apt-get", &[&["download"], packages].concat())?;
        host::unpack_all(self.dir, self.dir)?;
        files::remove_dir(self.root())
    }
}

fn cause_if_gone(errors: &str) -> Option<&str> {
    let mut errors = errors.lines().filter_map(|line| line.strip_prefix("E: "));
    errors.find(|error| SIGNS_OF_ABSENCE.iter().any(|sign| error.contains(sign)))
}

/// Whether `apt-get update` was told that a suite does not exist.
fn lacks_release(progress: &str) -> bool {
    progress.lines().zip(progress.lines().skip(1)).any(|(file, cause)| {
        file.starts_with("Err:")
            && file.ends_with("Release")
            && matches!(cause.split_whitespace().next(), Some("404" | "410"))
    })
}

/// The user's choice, else the mirror that the host's apt uses, else (on Ubuntu) Debian's default.
fn mirror() -> Result<String> {
    if let Ok(mirror) = env::var(MIRROR_VARIABLE) {
        return Ok(mirror);
    }
    let configured = Command::new("apt-get")
        .args(["indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian"])
        .text()?;
    if let Some(mirror) = configured.lines().next() {
        return Ok(mirror.to_owned());
    }
    host::install(&["python-apt-common"])?;
    let template = files::read_text("/usr/share/python-apt/templates/Debian.info").unwrap_or_default();
    let default = template.lines().find_map(|line| line.strip_prefix("BaseURI: "));
    default
        .map(str::to_owned)
        .with_context(|| format!("found no Debian mirror: set {MIRROR_VARIABLE} to one"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_source_must_be_of_the_very_compiler() {
        let offers = " rust-src | 1.95.10+dfsg1-1 | main\n rust-src | 1.95.1+dfsg1-2~bpo13+1 | backports";
        assert_eq!(matching_version(offers, "1.95.1"), Some("1.95.1+dfsg1-2~bpo13+1"));
        assert_eq!(matching_version(offers, "1.95.0"), None);
    }

    #[test]
    fn a_retired_suite_is_told_from_an_outage() {
        assert!(lacks_release("Err:1 mirror sid InRelease\n  410  Gone"));
        assert!(lacks_release("Ign:1 mirror sid InRelease\nErr:2 mirror sid Release\n  404  Not Found"));
        assert!(!lacks_release(
            "Ign:1 mirror sid InRelease\nErr:2 mirror sid Release\n  503  Service Unavailable"
        ));
        assert!(!lacks_release(
            "Get:1 mirror sid InRelease\nErr:2 mirror sid/main Sources\n  404  Not Found"
        ));
    }

    #[test]
    fn a_file_that_is_gone_is_told_from_an_outage() {
        let gone = "Err:1 sid/main optee-os (dsc)\nE: Failed to fetch optee-os_4.10.0-2.dsc  404  Not Found\nE: Some failed";
        assert_eq!(cause_if_gone(gone), Some("Failed to fetch optee-os_4.10.0-2.dsc  404  Not Found"));
        assert!(cause_if_gone("E: Unable to find a source package for xen").is_some());
        assert_eq!(cause_if_gone("E: Failed to fetch optee-os_4.10.404.dsc  503  Service Unavailable"), None);
        assert_eq!(cause_if_gone("E: Failed to fetch InRelease  Temporary failure resolving 'mirror'"), None);
    }
}
