//! The emulated machine: Trusted Firmware-A, OP-TEE and Linux in QEMU, as a [`Design`] describes them.

mod design;
mod device_tree;
mod firmware;
mod guest;
mod initramfs;
mod kernel;
mod slot;
mod vm;
mod xen;

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

pub use self::design::Design;
pub use self::guest::Guest;
pub use self::kernel::Kernel;
pub use self::slot::Slot;
pub use self::vm::{Job, Vm};
pub(crate) use self::xen::SENSOR_ADDRESS;
use crate::process::Run;
use crate::{cache, files, host};

const HOST_PACKAGES: [&str; 3] = ["cpio", "device-tree-compiler", "qemu-system-arm"];
/// Each core has a thread. Busy cores that share one take turns of 100 ms, which no sensor could tell from distance.
const EVERY_BOARD: &str =
    "-smp 2 -accel tcg,thread=multi -bios bl1.bin -display none -monitor none -no-reboot -nic none";
/// Self-tests, signatures and hardening that no test relies on would take half of each boot.
const KERNEL_ARGUMENTS: &str = "console=ttyAMA0 quiet panic=-1 nowatchdog nokaslr mitigations=off initcall_blacklist=\
    crypto_algapi_init,jent_mod_init,load_system_certificate_list,init_encrypted,bpf_tcp_ca_kfunc_init,bpf_dummy_struct_ops_init";
/// Where the firmware jumps to: Linux, or Xen.
const PAYLOAD_ADDRESS: u64 = 0x6000_0000;
const INITRD_ADDRESS: u64 = 0x6800_0000;
const GUEST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 15);
/// The code that fills the boot folder, which is filled again after any change to it.
const BOOT_CODE: [&str; 6] = [
    include_str!("mod.rs"),
    include_str!("device_tree.rs"),
    include_str!("kernel.rs"),
    include_str!("slot.rs"),
    include_str!("xen.rs"),
    include_str!("../cross/optee.rs"),
];

/// The address at which the guest finds the host's loopback.
pub const HOST_ADDRESS: &str = "10.0.2.2";

/// All that a boot needs but the TAs and programs, which reach each VM through a shared folder.
#[derive(Clone)]
pub struct Machine {
    pub design: Design,
    /// QEMU's working directory, from which the firmware loads each stage.
    boot: PathBuf,
}

impl Machine {
    /// Installs and builds whatever is missing.
    pub fn prepare(design: Design) -> Result<Self> {
        host::install(&HOST_PACKAGES)?;
        // What Debian may have dropped comes first.
        let (optee, xen) = (design.optee.prepare()?, design.has_xen.then(xen::build).transpose()?);
        let (initramfs, firmware) = (initramfs::build(&design)?, firmware::build(&design)?);
        let tools = (BOOT_CODE, qemu_version(&design)?);
        let inputs = (design, &optee, &xen, &initramfs, &firmware, tools);
        let boot = cache::step(&format!("boot-{}", design.name), inputs, |boot| {
            files::copy_all(&firmware.dir, boot)?;
            design.optee.copy_to(boot)?;
            files::copy(design.kernel.image()?, boot.join("Image"))?;
            files::copy(initramfs.dir.join("initrd"), boot.join("initrd"))?;
            if let Some(manifest) = design.partition_manifest {
                device_tree::compile(manifest, &boot.join("tos_fw_config.dtb"))?;
            }
            let chosen = match &xen {
                Some(xen) => files::copy_all(&xen.dir, boot)
                    .and_then(|()| xen::describe_vms(boot, KERNEL_ARGUMENTS))?,
                None => format!(
                    r#"bootargs = "{KERNEL_ARGUMENTS}"; linux,initrd-start = <{INITRD_ADDRESS}>; linux,initrd-end = <{}>;"#,
                    INITRD_ADDRESS + boot.join("initrd").metadata()?.len()
                ),
            };
            device_tree::of_board(board(&design, boot), &chosen, boot)
        })?;
        Ok(Self { design, boot: boot.dir })
    }

    /// QEMU, with its logs in `logs`. OP-TEE's is added to.
    fn command(&self, vms: &[&Vm], logs: &Path) -> Command {
        let log = |name: &str| option(&logs.join(name));
        let mut qemu = board(&self.design, &self.boot);
        let mut loads = vec![("Image".to_owned(), PAYLOAD_ADDRESS), ("initrd".into(), INITRD_ADDRESS)];
        let mut first_serial = format!("chardev:{}", Slot::DEVICE.name);
        if self.design.has_xen {
            let modules = Slot::BOTH.into_iter().flat_map(Slot::modules);
            loads = [("xen".into(), PAYLOAD_ADDRESS)].into_iter().chain(modules).collect();
            first_serial = format!("file:{}", logs.join("xen.log").display());
        }
        qemu.args([
            "-dtb",
            "board.dtb",
            "-kernel",
            &loads[0].0,
            "-semihosting-config",
            "enable=on,target=native",
        ])
        .args(["-chardev", &format!("file,id=secure,append=on,path={}", log("secure.log"))])
        .args(["-serial", &first_serial, "-serial", "chardev:secure"]);
        for (file, address) in &loads {
            qemu.args(["-device", &format!("loader,file={file},addr={address:#x},force-raw=on")]);
        }
        vms.iter().for_each(|vm| self.plug_in(vm, &mut qemu));
        qemu
    }

    /// Gives a VM its folder, its console and its network cards.
    fn plug_in(&self, vm: &Vm, qemu: &mut Command) {
        let Slot { name, first_transport, .. } = vm.slot;
        let mut devices = vec![format!("virtio-9p-device,fsdev={name},mount_tag=host")];
        let mut networks = Vec::new();
        if vm.slot == Slot::DEVICE {
            networks.push(("user,ipv6=off", GUEST_ADDRESS));
        }
        if self.design.has_xen {
            let address = if vm.slot == Slot::DEVICE { xen::DEVICE_ADDRESS } else { SENSOR_ADDRESS };
            networks.push(("hubport,hubid=0", address));
            devices.push(format!("virtio-serial-device,id={name}-serial"));
        }
        if self.design.has_disk {
            qemu.args([
                "-drive",
                &format!("if=none,id=disk,format=raw,cache=unsafe,file={}", option(&vm.disk())),
            ]);
            devices.push("virtio-blk-device,drive=disk".into());
        }
        for (number, (network, address)) in networks.into_iter().enumerate() {
            let mac: String = address.octets().iter().map(|octet| format!(":{octet:02x}")).collect();
            qemu.args(["-netdev", &format!("{network},id={name}{number}")]);
            devices.push(format!("virtio-net-device,netdev={name}{number},mac=52:54{mac}"));
        }
        qemu.args(["-fsdev", &format!("local,id={name},path={},security_model=none", option(vm.share()))]);
        qemu.args(["-chardev", &format!("{},id={name}", vm.console_backend())]);
        for (device, bus) in devices.iter().zip(first_transport..) {
            qemu.args(["-device", &format!("{device},bus=virtio-mmio-bus.{bus}")]);
        }
        if self.design.has_xen {
            qemu.args(["-device", &format!("virtconsole,bus={name}-serial.0,chardev={name}")]);
        }
    }
}

fn board(design: &Design, boot: &Path) -> Command {
    let mut words = design.qemu.split_whitespace();
    let mut qemu = Command::new(words.next().unwrap_or_default());
    qemu.current_dir(boot).args(words).args(EVERY_BOARD.split_whitespace());
    qemu
}

fn qemu_version(design: &Design) -> Result<String> {
    board(design, Path::new(".")).arg("--version").text()
}

/// A path as the value of one of QEMU's comma-separated options.
fn option(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}
