//! Each platform: its machine, how its guest can tell that it is on it, and what it must show beyond the story.

pub mod distance;
mod isolation;
mod own_key;
pub mod rollback;
mod thirty_two_bits;

use std::io::Write;

use anyhow::{Context, Result, ensure};
use cba_proto::tee;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use crate::cross::optee::{self, Optee, Recipe};
use crate::cross::{ARM64, ARMHF, ta};
use crate::debian;
use crate::lab::{Lab, status_call};
use crate::machine::{Design, Kernel};
use crate::story::{self, Captures, Narrator};

/// It returns a remark on what it found.
type Step = fn(&mut Lab<'_>) -> Result<String>;

pub struct Platform {
    pub design: Design,
    summary: &'static str,
    /// A script that succeeds in this platform's guest alone, and prints what it went by.
    sign: &'static str,
    /// What follows the story, on the device that it has enrolled.
    steps: &'static [(&'static str, Step)],
}

/// Options of OP-TEE's build.
const ARMV8: &str = "PLATFORM=vexpress-qemu_armv8a CFG_ARM_GICV3=y";
const EMULATED_RPMB: &str = "CFG_RPMB_FS=y CFG_RPMB_WRITE_KEY=y CFG_RPMB_TESTKEY=y";

const ALL: [&Platform; 6] = [&PLAIN, &XEN, &FFA, &RPMB, &TA32, &ARM32];

pub const PLAIN: Platform = Platform {
    design: Design::PLAIN,
    summary: "Debian's OP-TEE and Linux on a Cortex-A72",
    sign: "grep -q smc /proc/device-tree/firmware/optee/method; dmesg | grep -o 'optee: revision [0-9.]*'",
    steps: &[],
};

pub const XEN: Platform = Platform {
    design: Design {
        name: "xen",
        qemu: "qemu-system-aarch64 -machine virt,secure=on,virtualization=on,gic-version=3,acpi=off -cpu cortex-a72 -m 2048",
        optee: Optee::Packaged("vexpress-qemu_armv8a-virtualized"),
        has_xen: true,
        ..Design::PLAIN
    },
    summary: "Xen, with a device VM and a sensor VM",
    sign: "cd /sys/hypervisor; grep -q xen type; echo Xen $(cat version/major).$(cat version/minor)",
    steps: &[
        ("sensor has no TEE", isolation::the_sensor_has_no_tee),
        ("sensor's files hidden", isolation::linux_cannot_read_the_sensors_files),
        ("distance", distance::proves_under_load),
        ("attestation", isolation::only_the_ta_redeems_an_attested_invite),
        ("no frames for Linux", isolation::linux_gets_no_frames),
    ],
};

pub const FFA: Platform = Platform {
    design: Design {
        name: "ffa",
        firmware: "QEMU_USE_GIC_DRIVER=QEMU_GICV3 ARM_LINUX_KERNEL_AS_BL33=1 SPD=spmd SPMD_SPM_AT_SEL2=0 SPMC_OPTEE=1 bl1 bl2 bl31",
        partition_manifest: Some(include_str!("partition-manifest.dts")),
        optee: Optee::Built(Recipe {
            name: "ffa",
            archs: &[ARM64],
            options: &[ARMV8, "CFG_CORE_SEL1_SPMC=y"],
            has_own_key: true,
        }),
        kernel: Kernel::Packaged(debian::BACKPORTS),
        tee_modules: &["ffa-module", "optee"],
        ..Design::PLAIN
    },
    summary: "OP-TEE as FF-A's secure partition manager, built with fresh keys",
    sign:
        "test ! -e /proc/device-tree/firmware/optee; ls -d /sys/bus/arm_ffa/drivers/optee/arm-ffa-* >/dev/null
           dmesg | grep -o 'FF-A: Firmware version [0-9.]*'",
    steps: &[("only our key loads", own_key::no_development_key_loads), ("heap", the_heap_is_counted)],
};

pub const RPMB: Platform = Platform {
    design: Design {
        name: "rpmb",
        optee: Optee::Built(Recipe {
            name: "rpmb",
            archs: &[ARM64],
            options: &[ARMV8, EMULATED_RPMB],
            has_own_key: false,
        }),
        has_lasting_rpmb: true,
        ..Design::PLAIN
    },
    summary: "Secure storage under an emulated RPMB",
    sign: rollback::SIGN,
    steps: &[
        ("roll back the folder", rollback::of_the_folder),
        ("roll back the objects", rollback::of_the_tas_objects),
    ],
};

pub const TA32: Platform = Platform {
    design: Design {
        name: "ta32",
        optee: Optee::Built(Recipe {
            name: "ta32",
            archs: &[ARM64, ARMHF],
            // A build takes a minute, so this one also serves the test of a reset.
            options: &[ARMV8, EMULATED_RPMB, "CFG_REE_FS_ALLOW_RESET=y"],
            has_own_key: false,
        }),
        ta_arch: ARMHF,
        ..Design::PLAIN
    },
    summary: "32-bit TAs on the 64-bit OP-TEE",
    sign: thirty_two_bits::ONLY_THE_TAS,
    steps: &[
        ("original's C client", thirty_two_bits::the_originals_client_passes),
        ("heap", the_heap_is_counted),
    ],
};

pub const ARM32: Platform = Platform {
    design: Design {
        name: "arm32",
        qemu: "qemu-system-arm -machine virt,secure=on -cpu cortex-a15 -m 1057",
        firmware: "ARCH=aarch32 ARM_ARCH_MAJOR=7 AARCH32_SP=optee bl1 bl2",
        optee: optee::ARM32,
        ta_arch: ARMHF,
        linux_arch: ARMHF,
        kernel: Kernel::Arm32,
        ..Design::PLAIN
    },
    summary: "A Cortex-A15 with nothing of 64 bits",
    sign: "grep -q 'CPU part.*0xc0f' /proc/cpuinfo; test $(uname -m) = armv7l; echo armv7l on a Cortex-A15",
    steps: &[
        ("original's C client", thirty_two_bits::the_originals_client_passes),
        ("armhf packages", thirty_two_bits::the_packages_work),
    ],
};

/// The structure that OP-TEE gives these figures in depends on its version, and on the width of a word.
fn the_heap_is_counted(lab: &mut Lab<'_>) -> Result<String> {
    // Whatever its verdict, a proof needs the 40 KiB of a TLS connection's buffers, and frees them.
    let proof = format!("{} {} out=512", tee::PROVE, lab.input(&[7; 16])?);
    let (used, peak) = lab.session(ta::CBA.uuid, &[proof, status_call()])?[1].heap()?;
    let figures = format!("{used} B in use, and {peak} B at most");
    ensure!((1..40 << 10).contains(&used) && (40 << 10..1 << 20).contains(&peak), "{figures}");
    Ok(figures)
}

/// Reads a platform's name on the command line.
pub fn parser() -> impl TypedValueParser<Value = &'static Platform> {
    let names = ALL.map(|platform| PossibleValue::new(platform.design.name).help(platform.summary));
    PossibleValuesParser::new(names).try_map(|name| {
        ALL.into_iter().find(|platform| platform.design.name == name).ok_or("no such platform")
    })
}

impl Platform {
    /// Boots a new device, tells the story, and shows what is particular to this platform.
    pub fn show(
        &self,
        narrator: &mut Narrator<impl Write>,
        lab: &mut Lab<'_>,
        captures: &Captures,
    ) -> Result<()> {
        narrator.step("boot", || lab.guest.boot().map(|()| self.summary.into()))?;
        narrator.step("check the platform", || {
            let found = lab.guest.run(&format!("set -e; {}", self.sign))?.succeeded();
            found.with_context(|| format!("the guest is not on {}", self.design.name))
        })?;
        let assurance = lab.site.assurance();
        story::tell(narrator, &mut lab.guest, &mut lab.site, captures, assurance)?;
        self.steps.iter().try_for_each(|(name, step)| narrator.step(name, || step(lab)))?;
        lab.guest.power_off()
    }
}
