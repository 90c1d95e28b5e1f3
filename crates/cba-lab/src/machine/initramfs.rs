//! Packs the guest's root file system.

use std::fs::File;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::Design;
use crate::cache::{self, Cached};
use crate::cross::Arch;
use crate::files;
use crate::process::Run;

const INIT: &str = include_str!("init.sh");
const FREE_DEVICE: &str =
    include_str!("../../../../packaging/cba-ta/usr/share/cba-ta/free-supplicant-device");
const MODULES: [&str; 5] = ["virtio_mmio", "virtio_console", "virtio_net", "9pnet_virtio", "9p"];
const DISK_MODULES: [&str; 8] =
    ["virtio_blk", "crc32c_generic", "ext4", "loop", "dm-crypt", "xts", "aes-ce-blk", "algif_skcipher"];
const LIBRARIES: [&str; 4] = ["libc.so.6", "libm.so.6", "libgcc_s.so.1", "libteec.so.2"];

/// A folder that holds the archive, `initrd`.
pub(super) fn build(design: &Design) -> Result<Cached> {
    let for_disk: &[&str] = if design.has_disk { &DISK_MODULES } else { &[] };
    let (debian, modules) =
        (design.linux_arch.guest_root()?, [design.tee_modules, &MODULES, for_disk].concat());
    let inputs = (&debian, design.kernel.prepare()?, INIT, FREE_DEVICE, &modules, LIBRARIES);
    cache::step(&format!("initramfs-{}", design.name), inputs, |dir| {
        let tree = dir.join("tree");
        lay_out(design.linux_arch, &debian.dir, &tree)?;
        design.kernel.unpack_modules(&modules, &tree.join("modules"))?;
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

fn lay_out(arch: Arch, debian: &Path, tree: &Path) -> Result<()> {
    for folder in ["dev", "proc", "sys", "tmp", "host"] {
        files::create_dir(tree.join(folder))?;
    }
    files::write(tree.join("init"), INIT)?;
    files::set_mode(tree.join("init"), 0o755)?;
    files::write(tree.join("free-supplicant-device"), FREE_DEVICE)?;
    files::write(tree.join("etc/nsswitch.conf"), "hosts: files\n")?;
    files::copy(debian.join("usr/bin/busybox"), tree.join("bin/busybox"))?;
    files::copy(debian.join("usr/sbin/tee-supplicant"), tree.join("bin/tee-supplicant"))?;
    for library in LIBRARIES.into_iter().chain([arch.loader]) {
        files::copy(debian.join("usr/lib").join(arch.gnu).join(library), tree.join("usr/lib").join(library))?;
    }
    symlink("usr/lib", tree.join("lib"))?;
    Ok(symlink("/host/ta", tree.join("usr/lib/optee_armtz"))?)
}
