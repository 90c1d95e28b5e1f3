//! Lays out the files of one Debian package, and archives them.

use std::env;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::catalogue::{LIBRARY_SOURCE, LibraryPart, Package};
use super::licences;
use crate::cross::{Arch, World};
use crate::process::Run;
use crate::{files, paths};

const SONAME: &str = "libcbaverify.so.0";
pub(super) const UNIT_DIR: &str = "usr/lib/systemd/system";
/// tee-supplicant looks in /lib, which on Debian is /usr/lib.
pub(super) const TA_DIR: &str = "usr/lib/optee_armtz";

/// Where a package's code runs.
#[derive(Clone, Copy)]
pub(super) enum Machine {
    Host,
    Device(Arch),
    /// Under a Linux of the first architecture, with TAs of the second.
    SecureWorld(Arch, Arch),
}

impl Machine {
    pub(super) fn architecture(self) -> Result<String> {
        match self {
            Self::Host => Command::new("dpkg").arg("--print-architecture").text(),
            Self::Device(linux) | Self::SecureWorld(linux, _) => Ok(linux.debian.into()),
        }
    }

    fn triple(self) -> Result<String> {
        match self {
            Self::Host => Command::new("rustc").args(["--print", "host-tuple"]).text(),
            Self::Device(linux) => Ok(linux.stock_triple(World::Normal)),
            Self::SecureWorld(_, tas) => Ok(tas.stock_triple(World::Secure)),
        }
    }

    fn binutil(self, tool: &str) -> Command {
        match self {
            Self::Host => Command::new(tool),
            Self::Device(arch) | Self::SecureWorld(_, arch) => arch.tool(tool),
        }
    }
}

/// The source tree that a package is made from.
#[derive(Clone)]
pub(super) struct Source {
    pub(super) workspace: PathBuf,
    pub(super) version: &'static str,
}

impl Source {
    pub(super) fn checkout() -> Self {
        Self { workspace: paths::workspace().into(), version: env!("CARGO_PKG_VERSION") }
    }

    fn packaging(&self, name: &str) -> PathBuf {
        self.workspace.join("packaging").join(name)
    }
}

/// A package's files, as they will be installed.
pub(super) struct Tree {
    source: Source,
    package: &'static Package,
    machine: Machine,
    architecture: String,
    root: PathBuf,
    /// The newest version of the C library that a program asks for.
    glibc: Option<Vec<u32>>,
}

impl Tree {
    /// Starts with the package's fixed files, in a new folder under `work`.
    pub(super) fn new(package: &'static Package, machine: Machine, work: &Path) -> Result<Self> {
        Self::of(Source::checkout(), package, machine, work)
    }

    /// The same for another release than this checkout's.
    pub(super) fn of(
        source: Source,
        package: &'static Package,
        machine: Machine,
        work: &Path,
    ) -> Result<Self> {
        let architecture = machine.architecture()?;
        let root = work.join(format!("{}_{}_{architecture}", package.name, source.version));
        files::fresh_dir(&root)?;
        for folder in [package.name].into_iter().chain(package.opens_disks.then_some("disks")) {
            let fixed = source.packaging(folder);
            for file in files_under(&fixed)? {
                files::copy(fixed.join(&file), root.join(&file))?;
                if file.ends_with(".service") {
                    files::copy(
                        source.packaging("hardening.conf"),
                        root.join(format!("{file}.d/hardening.conf")),
                    )?;
                } else if file.ends_with(".1") {
                    gzip(&[root.join(&file)])?;
                }
            }
        }
        Ok(Self { source, package, machine, architecture, root, glibc: None })
    }

    /// Adds a program, with the man pages and completions that `author` writes.
    pub(super) fn add_program(&mut self, binary: &Path, mut author: Command) -> Result<()> {
        let name = files::name(binary);
        self.add_binary(binary, &self.root.join("usr/bin").join(name))?;

        let (manual, share) = (self.root.join("manual"), self.root.join("usr/share"));
        author.arg("manual").arg(&manual).run()?;
        gzip(&files::list(manual.join("man1"))?)?;
        files::copy_all(manual.join("man1"), share.join("man/man1"))?;
        for (file, place) in [
            (format!("{name}.bash"), format!("bash-completion/completions/{name}")),
            (format!("_{name}"), format!("zsh/vendor-completions/_{name}")),
            (format!("{name}.fish"), format!("fish/vendor_completions.d/{name}.fish")),
        ] {
            files::copy(manual.join("completions").join(file), share.join(place))?;
        }
        files::remove_dir(manual)
    }

    fn add_binary(&mut self, binary: &Path, installed: &Path) -> Result<()> {
        files::copy(binary, installed)?;
        self.machine.binutil("strip").arg("--remove-section=.comment").arg(installed).run()?;
        let symbol_versions = self.machine.binutil("readelf").arg("--version-info").arg(installed).text()?;
        self.glibc = self.glibc.take().max(newest_glibc(&symbol_versions));
        Ok(())
    }

    /// Adds a part of the C library, which Cargo has left in `built`.
    pub(super) fn add_library(&mut self, part: LibraryPart, built: &Path) -> Result<()> {
        let (multiarch, source) = (multiarch()?, self.source.workspace.join("crates").join(LIBRARY_SOURCE));
        let folder = self.root.join("usr/lib").join(&multiarch);
        if part == LibraryPart::Runtime {
            self.add_binary(&built.join("libcbaverify.so"), &folder.join(SONAME))?;
            return files::set_mode(folder.join(SONAME), 0o644);
        }
        let archive = folder.join("libcbaverify.a");
        files::copy(built.join("libcbaverify.a"), &archive)?;
        // Binutils cannot read the compiler's bitcode, and would leave its objects out of the index.
        let unneeded = ["--strip-debug", "--remove-section=.llvmbc", "--remove-section=.llvmcmd"];
        self.machine.binutil("objcopy").args(unneeded).arg(&archive).text()?;
        std::os::unix::fs::symlink(SONAME, folder.join("libcbaverify.so"))?;
        let settings = files::read_text(source.join("cbaverify.pc.in"))?;
        let settings = settings.replace("@MULTIARCH@", &multiarch).replace("@VERSION@", self.source.version);
        files::write(folder.join("pkgconfig/cbaverify.pc"), settings)?;
        files::copy(source.join("include/cbaverify.h"), self.root.join("usr/include/cbaverify.h"))?;
        files::copy(source.join("examples/verify.c"), self.docs().join("examples/verify.c"))
    }

    fn docs(&self) -> PathBuf {
        self.root.join("usr/share/doc").join(self.package.name)
    }

    pub(super) fn add_ta(&self, image: &Path) -> Result<()> {
        files::copy(image, self.root.join(TA_DIR).join(files::name(image)))
    }

    /// Writes the `.deb` beside the tree, and returns its path.
    pub(super) fn finish(self) -> Result<PathBuf> {
        self.add_licences()?;
        self.add_changelog()?;
        let contents = files_under(&self.root)?;
        let control = self.root.join("DEBIAN");
        files::write(control.join("control"), self.control_file(&contents)?)?;
        let sums = Command::new("md5sum").current_dir(&self.root).args(&contents).text()?;
        files::write(control.join("md5sums"), sums + "\n")?;
        let editable = contents.iter().filter(|file| file.starts_with("etc/"));
        let conffiles = editable.map(|file| format!("/{file}\n")).collect::<String>();
        if !conffiles.is_empty() {
            files::write(control.join("conffiles"), conffiles)?;
        }
        self.add_scripts(&control)?;
        if self.package.library == Some(LibraryPart::Runtime) {
            files::write(
                control.join("shlibs"),
                format!("libcbaverify 0 {} (>= {})\n", self.package.name, self.source.version),
            )?;
            files::write(control.join("triggers"), "activate-noawait ldconfig\n")?;
        }
        // The builder's umask must not reach the installed system.
        Command::new("chmod").args(["-R", "u=rwX,go=rX,a-s"]).arg(&self.root).run()?;

        let deb = self.root.with_added_extension("deb");
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zxz", "-z2", "--build"])
            .args([&self.root, &deb])
            .text()?;
        Ok(deb)
    }

    fn add_licences(&self) -> Result<()> {
        let docs = self.docs();
        let terms = files::read_text(self.source.workspace.join("LICENSE-MIT"))?;
        files::write(docs.join("copyright"), files::read_text(self.source.packaging("copyright"))? + &terms)?;
        let Package { programs, ta_sources, library, features, .. } = self.package;
        let crates: Vec<_> = programs
            .iter()
            .map(|program| program.source)
            .chain(ta_sources.iter().copied())
            .chain(library.map(|_| LIBRARY_SOURCE))
            .collect();
        files::write(
            docs.join("libraries"),
            licences::of_libraries(&self.source.workspace, &crates, features, &self.machine.triple()?)?,
        )?;
        gzip(&[docs.join("libraries")])
    }

    /// Debian's tools expect one. The history itself is the repository's.
    fn add_changelog(&self) -> Result<()> {
        let (name, version, maintainer) = (self.package.name, self.source.version, maintainer());
        let time =
            env::var("SOURCE_DATE_EPOCH").map_or_else(|_| "now".into(), |seconds| format!("@{seconds}"));
        let date = Command::new("date").args(["--rfc-email", "--utc", "--date", &time]).text()?;
        let path = self.docs().join("changelog");
        let entry = format!(
            "{name} ({version}) unstable; urgency=medium\n\n  * CBA {version}.\n\n -- {maintainer}  {date}\n"
        );
        files::write(&path, entry)?;
        gzip(&[path])
    }

    fn control_file(&self, contents: &[String]) -> Result<String> {
        let Package { name, summary, depends, relations, .. } = self.package;
        let section = match self.package.library {
            None => "net",
            Some(LibraryPart::Runtime) => "libs",
            Some(LibraryPart::Development) => "libdevel",
        };
        let sizes = contents.iter().map(|file| Ok(self.root.join(file).metadata()?.len().div_ceil(1024)));
        let mut control = format!(
            "Package: {name}\nVersion: {}\nArchitecture: {}\nMaintainer: {}\n\
             Section: {section}\nPriority: optional\nInstalled-Size: {}\n{relations}",
            self.source.version,
            self.architecture,
            maintainer(),
            sizes.sum::<Result<u64>>()?,
        );
        if let Some(glibc) = &self.glibc {
            let glibc = glibc.iter().map(u32::to_string).collect::<Vec<_>>().join(".");
            let others = depends.iter().map(|other| format!(", {other}")).collect::<String>();
            writeln!(control, "Depends: libc6 (>= {glibc}), libgcc-s1{others}")?;
        }
        writeln!(
            control,
            "Description: CBA {summary}\n \
             With context-based authentication, a device proves from measurements of the\n \
             WiFi channel that it is still at the place where it was enrolled."
        )?;
        Ok(control)
    }

    fn add_scripts(&self, control: &Path) -> Result<()> {
        // A package with only drop-ins has systemd read them too.
        if !self.root.join(UNIT_DIR).exists() {
            return Ok(());
        }
        let Package { name, units, has_account, folders, .. } = self.package;
        let installing: &[&str] = if *has_account { &["account", "postinst"] } else { &["postinst"] };
        let (units, folders) = (units.join(" "), folders.join(" "));
        for (script, parts) in [("postinst", installing), ("prerm", &["prerm"]), ("postrm", &["postrm"])] {
            // An earlier release may lack one.
            if !self.source.packaging(&format!("scripts/{script}.sh")).exists() {
                continue;
            }
            let mut text =
                format!("#!/bin/sh\nset -e\nPACKAGE={name}\nUNITS='{units}'\nFOLDERS='{folders}'\n");
            for part in parts {
                text += &files::read_text(self.source.packaging(&format!("scripts/{part}.sh")))?;
            }
            files::write(control.join(script), text)?;
            files::set_mode(control.join(script), 0o755)?;
        }
        Ok(())
    }
}

/// Whoever builds the packages, as Debian's tools name them. The project has no address of its own.
fn maintainer() -> String {
    let name = env::var("DEBFULLNAME").unwrap_or_else(|_| "The CBA authors".into());
    format!("{name} <{}>", env::var("DEBEMAIL").unwrap_or_else(|_| "cba@example.invalid".into()))
}

/// The folder of this machine's libraries, under `usr/lib`.
pub(super) fn multiarch() -> Result<String> {
    Command::new("gcc").arg("-print-multiarch").text()
}

pub(super) fn unpack(deb: &Path, root: &Path) -> Result<()> {
    Command::new("dpkg-deb").arg("--extract").args([deb, root]).run()
}

pub(super) fn packaging(name: &str) -> PathBuf {
    Source::checkout().packaging(name)
}

fn gzip(paths: &[PathBuf]) -> Result<()> {
    Command::new("gzip").args(["--best", "--no-name"]).args(paths).run()
}

/// The files at any depth, without links, relative to `dir`; none if there is no such folder.
fn files_under(dir: &Path) -> Result<Vec<String>> {
    let mut found = Vec::new();
    for entry in if dir.is_dir() { files::list(dir)? } else { Vec::new() } {
        let name = files::name(&entry);
        if entry.is_dir() {
            found.extend(files_under(&entry)?.iter().map(|file| format!("{name}/{file}")));
        } else if !entry.is_symlink() {
            found.push(name.into());
        }
    }
    Ok(found)
}

fn newest_glibc(symbol_versions: &str) -> Option<Vec<u32>> {
    let versions = symbol_versions.split_whitespace().filter_map(|word| word.strip_prefix("GLIBC_"));
    versions.filter_map(|version| version.split('.').map(|part| part.parse().ok()).collect()).max()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn glibc_versions_compare_as_numbers() {
        let listing = "Name: GLIBC_2.9  Flags: none\nName: GLIBC_2.34\nName: GLIBC_2.2.5\nName: GLIBC_PRIVATE GCC_4.2.0";
        assert_eq!(newest_glibc(listing), Some(vec![2, 34]));
    }
}
