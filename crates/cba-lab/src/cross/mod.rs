//! Cross-compiles for the two worlds of an Arm machine.

mod measurement;
pub mod optee;
pub mod supplicant;
mod sysroot;
pub mod ta;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

use anyhow::Result;

use crate::cache::{self, Cached};
use crate::process::{Run, cargo};
use crate::{debian, files, host, paths};

const HOST_PACKAGES: [&str; 4] = ["gcc", "libc6-dev", "make", "python3-cryptography"];
const GUEST_PACKAGES: [&str; 6] =
    ["busybox-static", "libc6", "libgcc-s1", "libteec2", "optee-client-dev", "tee-supplicant"];

/// An instruction set, under the name that each tool has for it.
#[derive(Clone, Copy, Hash, PartialEq)]
pub struct Arch {
    pub debian: &'static str,
    /// Starts the names of the C compiler and binutils, and names the folder of libraries.
    pub(crate) gnu: &'static str,
    /// OP-TEE's name for TAs of this kind.
    pub(crate) ta_target: &'static str,
    pub(crate) loader: &'static str,
    secure_triple: &'static str,
    normal_triple: &'static str,
}

pub const ARM64: Arch = Arch {
    debian: "arm64",
    gnu: "aarch64-linux-gnu",
    ta_target: "ta_arm64",
    loader: "ld-linux-aarch64.so.1",
    secure_triple: "aarch64-unknown-none",
    normal_triple: "aarch64-unknown-linux-gnu",
};

pub(crate) const ARMHF: Arch = Arch {
    debian: "armhf",
    gnu: "arm-linux-gnueabihf",
    ta_target: "ta_arm32",
    loader: "ld-linux-armhf.so.3",
    secure_triple: "thumbv7a-optee-none-eabihf",
    normal_triple: "armv7-unknown-linux-gnueabihf",
};

#[derive(Clone, Copy, Hash, PartialEq)]
pub enum World {
    /// Trusted applications.
    Secure,
    /// Linux programs.
    Normal,
}

#[derive(Clone, Copy)]
pub enum Profile {
    Dev,
    Full,
}

impl Profile {
    /// Cargo's name for it, and for its folder.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Dev => ("dev", "debug"),
            Self::Full => ("full", "full"),
        }
    }
}

/// Each method installs, downloads or builds what it lacks.
impl Arch {
    pub(crate) const ALL: [Self; 2] = [ARM64, ARMHF];

    pub fn triple(self, world: World) -> &'static str {
        match world {
            World::Secure => self.secure_triple,
            World::Normal => self.normal_triple,
        }
    }

    /// The same, or the one that it is derived from, for a Cargo that is not told of our standard library.
    pub(crate) fn stock_triple(self, world: World) -> String {
        sysroot::stock_triple(self.triple(world))
    }

    pub(crate) fn install_compiler(self) -> Result<()> {
        let (compiler, libc) = (format!("gcc-{}", self.gnu), format!("libc6-dev-{}-cross", self.debian));
        host::install(&[&HOST_PACKAGES[..], &[&compiler, &libc]].concat())
    }

    /// A GNU tool, such as `gcc` or `readelf`.
    pub fn tool(self, name: &str) -> Command {
        Command::new(format!("{}-{name}", self.gnu))
    }

    /// `make` in a C project's `source`, on every core.
    pub(crate) fn make(self, source: &Path) -> Result<Command> {
        self.install_compiler()?;
        let mut make = Command::new("make");
        make.current_dir(source).arg(format!("-j{}", thread::available_parallelism()?));
        // Or the project would take its version from the repository around it.
        make.env("GIT_CEILING_DIRECTORIES", paths::target());
        make.arg(format!("CROSS_COMPILE={}-", self.gnu));
        Ok(make)
    }

    /// Debian's libraries and programs for a guest.
    pub(crate) fn guest_root(self) -> Result<Cached> {
        debian::packages(&format!("guest-{}", self.debian), self.debian, &GUEST_PACKAGES)
    }

    /// optee-teec looks in usr/lib alone, and the guest's libc must stay off the linker's path.
    fn teec(self) -> Result<Cached> {
        let root = self.guest_root()?;
        cache::step(&format!("teec-{}", self.debian), &root, |dir| {
            let library = root.dir.join("usr/lib").join(self.gnu).join("libteec.so");
            files::copy(library, dir.join("usr/lib/libteec.so"))
        })
    }

    /// `cargo SUBCOMMAND --target ...` for one world.
    pub fn cargo(self, subcommand: &str, world: World) -> Result<Command> {
        self.install_compiler()?;
        let triple = self.triple(world);
        let linker = if world == World::Secure { "ld.bfd" } else { "gcc" };
        let variable = triple.replace('-', "_");
        let mut cargo = cargo();
        cargo
            .args([subcommand, "--target", triple])
            .env(format!("CARGO_TARGET_{}_LINKER", variable.to_uppercase()), format!("{}-{linker}", self.gnu))
            .env(format!("CC_{variable}"), format!("{}-gcc", self.gnu))
            // This form outranks the user's RUSTFLAGS, and allows spaces in a path.
            .env("CARGO_ENCODED_RUSTFLAGS", sysroot::flags(self, world)?.join("\x1f"));
        match world {
            // Some of its flags are unstable.
            World::Secure => {
                cargo.env("TA_DEV_KIT_DIR", optee::DEBIAN.dev_kit(ARM64)?).env("RUSTC_BOOTSTRAP", "1")
            }
            World::Normal => cargo.env("OPTEE_CLIENT_EXPORT", self.teec()?.dir),
        };
        Ok(cargo)
    }

    /// Builds one program of the workspace for Linux.
    pub fn program(
        self,
        package: &str,
        binary: &str,
        features: &[&str],
        profile: Profile,
    ) -> Result<PathBuf> {
        let (profile, folder) = profile.names();
        self.cargo("build", World::Normal)?
            .args(["--profile", profile, "--package", package, "--bin", binary])
            .args(["--features", &features.join(",")])
            .run()?;
        Ok(paths::target().join(self.normal_triple).join(folder).join(binary))
    }

    /// Compiles a C program that uses libteec.
    pub(crate) fn c_program(self, source: &Path) -> Result<PathBuf> {
        let (name, teec) = (files::name(source).trim_end_matches(".c"), self.teec()?);
        let built = cache::step(&format!("{name}-{}", self.debian), (files::read(source)?, &teec), |dir| {
            self.install_compiler()?;
            let mut gcc = self.tool("gcc");
            gcc.args(["-std=c11", "-O1", "-Wall", "-Wextra", "-Werror"]).arg(source);
            gcc.arg("-idirafter").arg(self.guest_root()?.dir.join("usr/include"));
            // libteec wants a newer libc than the compiler's, and finds it in the guest.
            gcc.arg("-L").arg(teec.dir.join("usr/lib")).args(["-lteec", "-Wl,--allow-shlib-undefined"]);
            gcc.arg("-o").arg(dir.join(name)).run()
        })?;
        Ok(built.dir.join(name))
    }
}
