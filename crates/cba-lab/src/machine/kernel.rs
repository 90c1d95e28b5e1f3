//! The guest's Linux and its modules.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::cache::{self, Cached};
use crate::cross::ARMHF;
use crate::process::Run;
use crate::{debian, files, host};

const SOURCE: &str = "linux-source-6.12";
const ARM32_OPTIONS: &str = "MMU ARCH_MULTIPLATFORM ARCH_MULTI_V7 ARCH_VIRT AEABI VFP NEON SMP HIGHMEM ARM_THUMB \
    KUSER_HELPERS COMPAT_32BIT_TIME PRINTK TTY SERIAL_AMBA_PL011 SERIAL_AMBA_PL011_CONSOLE BLK_DEV_INITRD BINFMT_ELF \
    BINFMT_SCRIPT DEVTMPFS PROC_FS PROC_SYSCTL SYSFS MULTIUSER FUTEX POSIX_TIMERS EPOLL EVENTFD FILE_LOCKING NET INET \
    UNIX NETDEVICES NET_CORE VIRTIO_MENU VIRTIO_MMIO VIRTIO_CONSOLE VIRTIO_NET NET_9P NET_9P_VIRTIO NETWORK_FILESYSTEMS \
    9P_FS TEE OPTEE CC_OPTIMIZE_FOR_SIZE";

#[derive(Clone, Copy, Hash)]
pub enum Kernel {
    /// Debian's for arm64, of this suite.
    Packaged(&'static str),
    /// A small one with every driver built in, since Debian's for armhf has none for a TEE.
    Arm32,
}

impl Kernel {
    pub(super) fn prepare(self) -> Result<Cached> {
        match self {
            Self::Packaged(suite) => debian::kernel(suite),
            Self::Arm32 => build_arm32(),
        }
    }

    pub(super) fn image(self) -> Result<PathBuf> {
        self.find("vmlinuz*")?.context("Debian's package holds no kernel")
    }

    /// Unpacks `modules` and those that they need into `dir`, under names that sort in the order of loading.
    pub(crate) fn unpack_modules(self, modules: &[&str], dir: &Path) -> Result<()> {
        files::create_dir(dir)?;
        match self {
            Self::Packaged(_) => modules.iter().try_for_each(|module| self.unpack_module(module, dir)),
            Self::Arm32 => Ok(()),
        }
    }

    fn unpack_module(self, module: &str, dir: &Path) -> Result<()> {
        let name = format!("{module}.ko");
        let is_done =
            files::find(dir, |file| file.split_once('.').is_some_and(|(_, rest)| rest == name)).is_ok();
        // A driver that has no file is built in.
        let Some(packed) = self.find(&format!("{name}.xz"))?.filter(|_| !is_done) else { return Ok(()) };
        let mut xz = Command::new("xz");
        xz.args(["--decompress", "--stdout"]).arg(packed);
        let content = xz.text()?;
        let needs = content.split('\0').find_map(|field| field.strip_prefix("depends=")).unwrap_or_default();
        needs.split_terminator(',').try_for_each(|needed| self.unpack_module(needed, dir))?;
        let position = files::list(dir)?.len();
        xz.stdout(File::create(dir.join(format!("{position:02}.{name}")))?).run()
    }

    fn find(self, name: &str) -> Result<Option<PathBuf>> {
        let found =
            Command::new("find").arg(self.prepare()?.dir).args(["-name", name, "-print", "-quit"]).text()?;
        Ok((!found.is_empty()).then(|| found.into()))
    }
}

fn build_arm32() -> Result<Cached> {
    let package = debian::packages(SOURCE, ARMHF.debian, &[SOURCE])?;
    cache::step("linux-arm32", (&package, ARM32_OPTIONS), |dir| {
        host::install(&["bc", "bison", "flex"])?;
        eprintln!("Building Linux for arm32, which takes about 10 minutes of one core");
        let archive = package.dir.join(format!("usr/src/{SOURCE}.tar.xz"));
        Command::new("tar").arg("-xf").arg(archive).current_dir(dir).text()?;
        let tree = dir.join(SOURCE);
        let options = ARM32_OPTIONS.split_whitespace().map(|option| format!("CONFIG_{option}=y\n"));
        files::write(tree.join("wanted"), options.collect::<String>())?;
        for target in ["allnoconfig", "zImage"] {
            ARMHF.make(&tree)?.args(["ARCH=arm", "KCONFIG_ALLCONFIG=wanted", target]).text()?;
        }
        files::rename(tree.join("arch/arm/boot/zImage"), dir.join("vmlinuz"))?;
        files::remove_dir(tree)
    })
}
