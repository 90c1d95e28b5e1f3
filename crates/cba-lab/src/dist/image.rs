//! The server's OCI image: its package, on the few of Debian's that it needs. It has no shell.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::deb;
use crate::process::Run;
use crate::{debian, files, host};

pub(super) const TAG: &str = env!("CARGO_PKG_VERSION");
const USER: &str = "65532";
const HOME: &str = "/var/lib/cba-server";
const BASE: [&str; 4] = ["ca-certificates", "gcc-14-base", "libc6", "libgcc-s1"];

/// Writes the image's archive into `work`, and returns its path.
pub(super) fn build(package: &Path, work: &Path) -> Result<PathBuf> {
    host::install(&["umoci"])?;
    let architecture = deb::Machine::Host.architecture()?;
    let (root, home, layout) = (work.join("image-root"), work.join("image-home"), work.join("image"));
    Command::new("cp")
        .arg("-a")
        .arg(debian::packages("image-base", &architecture, &BASE)?.dir)
        .arg(&root)
        .run()?;
    deb::unpack(package, &root)?;
    complete(&root)?;
    // Whoever may write there, so that a new volume works under any user id. The server's files are private.
    files::create_dir(&home)?;
    files::set_mode(&home, 0o1777)?;

    let image = format!("{}:{TAG}", layout.display());
    let umoci = |command: &str| {
        let mut umoci = Command::new("umoci");
        umoci.args([command, "--image", &image]);
        umoci
    };
    Command::new("umoci").args(["init", "--layout"]).arg(&layout).run()?;
    umoci("new").run()?;
    umoci("insert").arg("--rootless").arg(&root).arg("/").run()?;
    umoci("insert").arg("--rootless").arg(&home).arg(HOME).run()?;
    let settings = [
        ("user", &*format!("{USER}:{USER}")),
        ("entrypoint", "/usr/bin/cba-server"),
        ("cmd", "serve"),
        ("env", "PATH=/usr/bin"),
        ("env", &format!("TMPDIR={HOME}")),
        ("env", "CBA_SERVER_LISTEN=0.0.0.0:7443"),
        ("env", "CBA_SERVER_METRICS=0.0.0.0:9743"),
        ("exposedports", "7443/tcp"),
        ("exposedports", "9743/tcp"),
        ("volume", HOME),
        ("workingdir", HOME),
    ];
    umoci("config").args(settings.map(|(key, value)| format!("--config.{key}={value}"))).run()?;
    Command::new("umoci").args(["gc", "--layout"]).arg(&layout).run()?;
    let archive = work.join(format!("cba-server_{TAG}_{architecture}.oci.tar"));
    Command::new("tar")
        .args(["--owner=0", "--group=0", "--numeric-owner", "-cf"])
        .arg(&archive)
        .arg("-C")
        .arg(layout)
        .arg(".")
        .run()?;
    Ok(archive)
}

/// Adds what the packages' scripts and Debian's base would, and checks that the server runs on these libraries.
fn complete(root: &Path) -> Result<()> {
    for folder in ["lib", "lib64"].into_iter().filter(|folder| root.join("usr").join(folder).exists()) {
        symlink(Path::new("usr").join(folder), root.join(folder))?;
    }
    let roots =
        files::list(root.join("usr/share/ca-certificates/mozilla"))?.into_iter().map(files::read_text);
    files::write(
        root.join("etc/ssl/certs/ca-certificates.crt"),
        roots.collect::<Result<Vec<_>>>()?.join("\n"),
    )?;
    files::write(root.join("etc/passwd"), format!("cba-server:x:{USER}:{USER}::{HOME}:/nonexistent\n"))?;
    files::write(root.join("etc/group"), format!("cba-server:x:{USER}:\n"))?;
    Command::new("chmod").args(["-R", "u=rwX,go=rX,a-s"]).arg(root).run()?;

    let libraries = files::find(root.join("usr/lib"), |name| name.contains("-linux-gnu"))?;
    let mut loader = Command::new(files::find(&libraries, |name| name.starts_with("ld-linux"))?);
    loader.arg("--library-path").arg(libraries).arg(root.join("usr/bin/cba-server")).arg("--version");
    loader.text().map(drop).with_context(|| {
        format!("build the image on a system that is no newer than Debian {}", debian::STABLE)
    })
}
