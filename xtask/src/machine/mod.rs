//! The emulated machine: Trusted Firmware-A, OP-TEE and Linux in QEMU.

mod firmware;
mod guest;
mod initramfs;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

pub(crate) use self::guest::{Guest, Job};
use crate::cache::{self, Cached};
use crate::cross::Toolchain;
use crate::process::Run;
use crate::{files, host};

const HOST_PACKAGES: [&str; 4] = ["cpio", "device-tree-compiler", "make", "qemu-system-arm"];
const QEMU: &str = "qemu-system-aarch64";
const HARDWARE: &str = "-machine virt,secure=on,gic-version=3,acpi=off -cpu cortex-a72 -smp 2 -m 1024 \
    -bios bl1.bin -display none -monitor none -no-reboot -nic none";
const KERNEL_ARGUMENTS: &str = "console=ttyAMA0 quiet panic=-1 nowatchdog";
const KERNEL_ADDRESS: u64 = 0x6000_0000;
const INITRD_ADDRESS: u64 = 0x6800_0000;

/// The address at which the guest finds the host's loopback.
pub(crate) const HOST_ADDRESS: &str = "10.0.2.2";

/// All that a boot needs but the TAs and programs, which reach the guest through a shared folder.
#[derive(Clone)]
pub(crate) struct Machine {
    firmware: PathBuf,
    initrd: PathBuf,
    device_tree: PathBuf,
}

impl Machine {
    /// Installs and builds whatever is missing.
    pub(crate) fn prepare(toolchain: &Toolchain) -> Result<Self> {
        host::install(&HOST_PACKAGES)?;
        let firmware = firmware::build(toolchain)?;
        let initramfs = initramfs::build(toolchain)?;
        let device_tree = device_tree(&firmware, &initramfs)?;
        Ok(Self { firmware: firmware.dir, initrd: initramfs.dir.join("initrd"), device_tree })
    }

    /// QEMU, with Linux's console on standard input and output, and OP-TEE's added to `secure_log`.
    fn command(&self, share: &Path, secure_log: &Path) -> Command {
        let (initrd, share, secure_log) = (option(&self.initrd), option(share), option(secure_log));
        let mut qemu = hardware(&self.firmware);
        qemu.arg("-dtb")
            .arg(&self.device_tree)
            .args(["-kernel", "Image", "-semihosting-config", "enable=on,target=native"])
            .args(["-device", &format!("loader,file=Image,addr={KERNEL_ADDRESS:#x},force-raw=on")])
            .args(["-device", &format!("loader,file={initrd},addr={INITRD_ADDRESS:#x},force-raw=on")])
            .args(["-netdev", "user,id=net,ipv6=off", "-device", "virtio-net-pci,netdev=net,romfile="])
            .args(["-virtfs", &format!("local,path={share},mount_tag=host,security_model=none")])
            .args(["-chardev", "stdio,id=normal,signal=off", "-serial", "chardev:normal"])
            .args(["-chardev", &format!("file,id=secure,append=on,path={secure_log}")])
            .args(["-serial", "chardev:secure"]);
        qemu
    }
}

fn hardware(firmware: &Path) -> Command {
    let mut qemu = Command::new(QEMU);
    qemu.current_dir(firmware).args(HARDWARE.split_whitespace());
    qemu
}

/// A path as the value of one of QEMU's comma-separated options.
fn option(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

/// QEMU's own description of the machine, with what a boot loader would add for Linux.
fn device_tree(firmware: &Cached, initramfs: &Cached) -> Result<PathBuf> {
    let version = Command::new(QEMU).arg("--version").text()?;
    let made = cache::step("device-tree", (version, HARDWARE, KERNEL_ARGUMENTS, initramfs), |dir| {
        let raw = dir.join("raw.dtb");
        hardware(&firmware.dir).args(["-machine", &format!("dumpdtb={}", option(&raw))]).text()?;
        let end = INITRD_ADDRESS + files::read(initramfs.dir.join("initrd"))?.len() as u64;
        for (kind, name, value) in [
            ("s", "bootargs", KERNEL_ARGUMENTS.to_owned()),
            ("x", "linux,initrd-start", format!("{INITRD_ADDRESS:x}")),
            ("x", "linux,initrd-end", format!("{end:x}")),
        ] {
            Command::new("fdtput").args(["-t", kind]).arg(&raw).args(["/chosen", name, &value]).run()?;
        }
        // The dump is padded to a size that leaves the firmware no room for its own nodes.
        Command::new("dtc")
            .args(["-q", "-I", "dtb", "-O", "dtb", "-o"])
            .arg(dir.join("virt.dtb"))
            .arg(raw)
            .run()
    })?;
    Ok(made.dir.join("virt.dtb"))
}
