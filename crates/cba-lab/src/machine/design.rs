//! What one kind of machine is made of.

use super::kernel::Kernel;
use crate::cross::optee::{self, Optee};
use crate::cross::{ARM64, Arch};
use crate::debian;

#[derive(Clone, Copy, Hash)]
pub struct Design {
    pub name: &'static str,
    /// QEMU's program, and its options for the board.
    pub qemu: &'static str,
    /// The options and the stages of Trusted Firmware-A.
    pub(crate) firmware: &'static str,
    /// The device tree that describes OP-TEE to the firmware as its secure partition manager.
    pub(crate) partition_manifest: Option<&'static str>,
    pub optee: Optee,
    pub(crate) ta_arch: Arch,
    pub(crate) linux_arch: Arch,
    pub kernel: Kernel,
    /// The modules through which Linux reaches OP-TEE.
    pub(crate) tee_modules: &'static [&'static str],
    /// Whether Xen runs the device in one VM, and the sensor in another.
    pub(crate) has_xen: bool,
    /// Whether the emulated RPMB keeps its content from one boot to the next.
    pub(crate) has_lasting_rpmb: bool,
    /// Whether the device has a disk, and starts the systemd on it.
    pub(crate) has_disk: bool,
}

impl Design {
    /// Debian's own OP-TEE and Linux, which every other design is a change to.
    pub const PLAIN: Self = Self {
        name: "plain",
        qemu: "qemu-system-aarch64 -machine virt,secure=on,gic-version=3,acpi=off -cpu cortex-a72 -m 1024",
        firmware: "QEMU_USE_GIC_DRIVER=QEMU_GICV3 ARM_LINUX_KERNEL_AS_BL33=1 SPD=opteed bl1 bl2 bl31",
        partition_manifest: None,
        optee: optee::DEBIAN,
        ta_arch: ARM64,
        linux_arch: ARM64,
        kernel: Kernel::Packaged(debian::STABLE),
        tee_modules: &["optee"],
        has_xen: false,
        has_lasting_rpmb: false,
        has_disk: false,
    };

    /// The system on its disk loads OP-TEE's driver, as a board's does.
    pub(crate) const SYSTEMD: Self =
        Self { name: "systemd", tee_modules: &[], has_disk: true, ..Self::PLAIN };

    /// Whether it failed to build because Debian no longer serves a part. Nothing excuses the plain machine.
    pub fn is_excused_by(&self, error: &anyhow::Error) -> bool {
        error.is::<debian::Unserved>() && self.name != Self::PLAIN.name
    }
}
