//! Xen, which starts both VMs from the device tree, with no dom0 and no toolstack.

use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Result, ensure};

use super::device_tree;
use super::slot::{Slot, TRANSPORTS_PER_VM};
use crate::cache::{self, Cached};
use crate::cross::ARM64;
use crate::debian::{self, Source};
use crate::process::Run;
use crate::{files, host};

const SOURCE: Source = Source { package: "xen", suite: "bookworm" };
const OPTIONS: &str = "CONFIG_EXPERT=y\nCONFIG_UNSUPPORTED=y\nCONFIG_TEE=y\nCONFIG_OPTEE=y\nCONFIG_STATIC_MEMORY=y\nCONFIG_DEBUG=n\n";
/// The only change to Xen. As it comes, it gives a TEE only to dom0 and to the toolstack's VMs.
const BEFORE_EACH_VM: &str = "        d = domain_create(++max_init_domid";
const GRANT_TEE: &str = "if ( dt_property_read_bool(node, \"tee\") ) d_cfg.arch.tee_type = tee_get_type();\n";
/// Linux would itself keep programs from devices' memory, and hide whether Xen does.
const UNGUARDED: &str = "iomem=relaxed";
const VM_BYTES: u64 = 384 << 20;

/// The two ends of the cable between the VMs.
pub(super) const DEVICE_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 168, 77, 1);
pub(crate) const SENSOR_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 168, 77, 2);

/// A folder that holds the hypervisor, `xen`.
pub(super) fn build() -> Result<Cached> {
    let source = SOURCE.download()?;
    cache::step("xen", (&source, OPTIONS, GRANT_TEE), |dir| {
        host::install(&["bison", "flex"])?;
        eprintln!("Building Xen");
        let tree = debian::unpack_source(&source, dir)?;
        let (hypervisor, builder) = (tree.join("xen"), tree.join("xen/arch/arm/domain_build.c"));
        let code = files::read_text(&builder)?;
        ensure!(code.matches(BEFORE_EACH_VM).count() == 1, "this Xen creates its VMs in another way");
        files::write(&builder, code.replace(BEFORE_EACH_VM, &format!("{GRANT_TEE}{BEFORE_EACH_VM}")))?;
        files::write(hypervisor.join(".config"), OPTIONS)?;
        for target in ["olddefconfig", "build"] {
            ARM64.make(&hypervisor)?.args(["XEN_TARGET_ARCH=arm64", target]).text()?;
        }
        files::rename(hypervisor.join("xen"), dir.join("xen"))?;
        files::remove_dir(tree)
    })
}

/// Writes each VM's own device tree into `boot`, and returns what Xen must find under `/chosen`.
pub(super) fn describe_vms(boot: &Path, kernel_arguments: &str) -> Result<String> {
    let cells = "#address-cells = <1>; #size-cells = <1>;";
    let mut chosen = format!(r#"{cells} xen,xen-bootargs = "console=dtuart dtuart=/pl011@9000000";"#);
    for slot in Slot::BOTH {
        device_tree::compile(&own_devices(slot), &boot.join(slot.own_tree()))?;
        let (name, memory, tee) = (slot.name, slot.memory, if slot.has_tee { "tee;" } else { "" });
        chosen += &format!(
            r#"{name} {{ compatible = "xen,domain"; {cells} cpus = <1>; direct-map; vpl011; {tee} xen,enhanced = "no-xenstore";
               memory = <0 {}>; xen,static-mem = <{memory} {VM_BYTES}>;"#,
            VM_BYTES >> 10
        );
        for ((file, address), kind) in slot.modules().into_iter().zip(["kernel", "ramdisk", "device-tree"]) {
            chosen += &format!(
                r#"module@{address:x} {{ compatible = "multiboot,{kind}", "multiboot,module";
                   reg = <{address} {}>; bootargs = "{kernel_arguments} {UNGUARDED}"; }};"#,
                boot.join(file).metadata()?.len()
            );
        }
        chosen += "};";
    }
    Ok(chosen)
}

/// Xen assigns whole pages, and each VM's virtio transports have one to themselves.
fn own_devices(slot: Slot) -> String {
    let (cells, page) = ("#address-cells = <2>; #size-cells = <2>;", slot.transport_address(0));
    let transports = (0..TRANSPORTS_PER_VM).map(|number| {
        let (address, interrupt) = (slot.transport_address(number), 16 + slot.first_transport + number);
        format!(
            r#"virtio@{address:x} {{ compatible = "virtio,mmio"; reg = <0 {address} 0 0x200>; dma-coherent;
               interrupt-parent = <&gic>; interrupts = <0 {interrupt} 1>; xen,path = "/virtio_mmio@{address:x}";
               xen,reg = <0 {page} 0 0x1000 0 {page}>; xen,force-assign-without-iommu; }};"#
        )
    });
    // The sensor's Linux is told of OP-TEE too, so that it is Xen that keeps it out.
    format!(
        r#"/dts-v1/; / {{ {cells} gic: gic {{ #interrupt-cells = <3>; interrupt-controller; }};
           passthrough {{ compatible = "simple-bus"; ranges; {cells}
           optee {{ compatible = "linaro,optee-tz"; method = "hvc"; }}; {} }}; }};"#,
        transports.collect::<String>()
    )
}
