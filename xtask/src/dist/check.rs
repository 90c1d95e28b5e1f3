//! Tries the host's packages without installing them.

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;
use std::{env, process};

use anyhow::{Result, ensure};

use super::{HOST_PACKAGES, catalogue, deb, host_packages};
use crate::process::Run;
use crate::{files, host, paths};

/// Packages the programs that `cargo test` built, unpacks them, and runs the walk-through with those.
pub(crate) fn host_packages_run_the_walk_through() -> Result<()> {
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
        let hardened = package.units.iter().map(|unit| format!("{}/{unit}.d/hardening.conf", deb::UNIT_DIR));
        for file in of_programs.chain(hardened) {
            ensure!(!files::read(root.join(&file))?.is_empty(), "{file} of {} is empty", package.name);
        }
    }
    Ok(())
}
