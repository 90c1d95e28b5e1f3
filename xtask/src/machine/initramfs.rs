//! Packs the guest's root file system.

use std::fs::File;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::cache::{self, Cached};
use crate::cross::{LIBRARY_DIR, Toolchain};
use crate::files;
use crate::process::Run;

const INIT: &str = include_str!("init.sh");
const FREE_DEVICE: &str = include_str!("../../../packaging/cba-ta/usr/share/cba-ta/free-supplicant-device");
/// In the order of loading.
const MODULES: [&str; 9] =
    ["tee", "optee", "failover", "net_failover", "virtio_net", "netfs", "9pnet", "9pnet_virtio", "9p"];
const LIBRARIES: [&str; 4] = ["libc.so.6", "libm.so.6", "libgcc_s.so.1", "libteec.so.2"];
const LOADER: &str = "ld-linux-aarch64.so.1";

/// A folder that holds the archive, `initrd`.
pub(super) fn build(toolchain: &Toolchain) -> Result<Cached> {
    cache::step("initramfs", (&toolchain.debian, INIT, FREE_DEVICE, MODULES, LIBRARIES), |dir| {
        let tree = dir.join("tree");
        lay_out(&toolchain.guest_root(), &tree)?;
        files::write(dir.join("names"), Command::new("find").current_dir(&tree).text()?)?;
        Command::new("cpio")
            .args(["--create", "--format=newc", "--owner=0:0", "--quiet"])
            .current_dir(&tree)
            .stdin(File::open(dir.join("names"))?)
            .stdout(File::create(dir.join("initrd"))?)
            .run()?;
        files::remove_dir(tree)
    })
}

fn lay_out(debian: &Path, tree: &Path) -> Result<()> {
    for folder in ["dev", "proc", "sys", "tmp", "host", "modules"] {
        files::create_dir(tree.join(folder))?;
    }
    files::write(tree.join("init"), INIT)?;
    files::set_mode(tree.join("init"), 0o755)?;
    files::write(tree.join("free-supplicant-device"), FREE_DEVICE)?;
    files::write(tree.join("etc/nsswitch.conf"), "hosts: files\n")?;
    files::copy(debian.join("usr/bin/busybox"), tree.join("bin/busybox"))?;
    files::copy(debian.join("usr/sbin/tee-supplicant"), tree.join("bin/tee-supplicant"))?;
    for library in LIBRARIES.into_iter().chain([LOADER]) {
        files::copy(debian.join(LIBRARY_DIR).join(library), tree.join("usr/lib").join(library))?;
    }
    symlink("usr/lib", tree.join("lib"))?;
    symlink("/host/ta", tree.join("usr/lib/optee_armtz"))?;
    for (position, module) in MODULES.iter().enumerate() {
        let mut find = Command::new("find");
        let packed =
            find.arg(debian.join("usr/lib/modules")).arg("-name").arg(format!("{module}.ko.xz")).text()?;
        ensure!(!packed.is_empty(), "Debian's kernel has no module {module}");
        let unpacked = File::create(tree.join(format!("modules/{position:02}-{module}.ko")))?;
        Command::new("xz").args(["--decompress", "--stdout", &packed]).stdout(unpacked).run()?;
    }
    Ok(())
}
