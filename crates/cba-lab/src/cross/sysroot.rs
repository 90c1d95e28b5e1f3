//! Builds Rust's standard library for each world.
//!
//! rustup's ready-made `core` will not do: a TA is relocated when it loads, so all of it must be
//! position-independent, and it must be small.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;

use super::{Arch, World};
use crate::cache::{self, Cached};
use crate::process::{Run, cargo};
use crate::{debian, files};

/// rustup waits for ever where its server cannot be reached, and the download is 4 MB.
const RUSTUP_LIMIT: Duration = Duration::from_secs(20);

/// How one world's code is compiled.
#[derive(Hash)]
struct Recipe {
    /// Cargo's options for the standard library.
    library: &'static [&'static str],
    /// The compiler's options for all code.
    flags: &'static [&'static str],
}

const SECURE: Recipe = Recipe {
    library: &[
        "-Zbuild-std=core,alloc",
        "-Zbuild-std-features=optimize_for_size",
        "--config=profile.release.opt-level='z'",
    ],
    // Only the libraries' panics format with `Debug`, and those still name their file and line.
    flags: &["-Crelocation-model=pic", "-Cforce-unwind-tables=no", "-Zunstable-options", "-Zfmt-debug=none"],
};
const NORMAL: Recipe = Recipe { library: &["-Zbuild-std=std,panic_unwind,test"], flags: &[] };

/// The compiler's options for code that is linked with this standard library.
pub(super) fn flags(arch: Arch, world: World) -> Result<Vec<String>> {
    let recipe = if world == World::Secure { SECURE } else { NORMAL };
    let sysroot = build(arch.triple(world), &recipe)?;
    let mut flags = vec![format!("--sysroot={}", sysroot.dir.display())];
    flags.extend(recipe.flags.iter().map(|flag| flag.to_string()));
    if world == World::Secure {
        flags.extend(library_folders()?.iter().map(|folder| without_prefix(folder)));
    }
    Ok(flags)
}

/// Keeps a folder's name out of panic messages, and so out of the TA's size and its measurement.
fn without_prefix(folder: &Path) -> String {
    format!("--remap-path-prefix={}=", folder.display())
}

/// Where Cargo unpacks libraries.
fn library_folders() -> Result<Vec<PathBuf>> {
    let home = env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
    let unpacked = home.map(|home| home.join("registry/src")).filter(|folder| folder.is_dir());
    unpacked.map_or(Ok(Vec::new()), files::list)
}

fn build(triple: &str, recipe: &Recipe) -> Result<Cached> {
    let compiler = Command::new("rustc").arg("--version").text()?;
    cache::step(&format!("sysroot-{triple}"), (&compiler, recipe), |dir| {
        let source = match rustup_source()? {
            Some(source) => source,
            None => debian::rust_source(compiler.split(' ').nth(1).context("rustc has no version")?)?,
        };
        // Cargo builds the standard library only on behalf of a crate, so here is an empty one.
        let seed = dir.join("seed");
        files::write(seed.join("Cargo.toml"), "[workspace]\n[package]\nname = 'seed'\nedition = '2024'\n")?;
        files::write(seed.join("src/lib.rs"), "#![no_std]\n")?;
        let own_folder = dir.join("lib/rustlib").join(triple);
        if let Some(description) = own_target(triple)? {
            files::write(seed.join(format!("{triple}.json")), &description)?;
            files::write(own_folder.join("target.json"), description)?;
        }
        eprintln!("Building the standard library for {triple}");
        let own_flags = ["-Zforce-unstable-if-unmarked", "-Cembed-bitcode=yes", &without_prefix(&source)];
        cargo()
            .current_dir(&seed)
            .args(["build", "--release", "--target-dir", "target", "--target", triple])
            .args(recipe.library)
            .env("RUSTC_BOOTSTRAP", "1")
            .env("RUST_TARGET_PATH", &seed)
            .env("__CARGO_TESTS_ONLY_SRC_ROOT", &source)
            .env("CARGO_ENCODED_RUSTFLAGS", [&own_flags, recipe.flags].concat().join("\x1f"))
            .text()?;
        for file in files::list(seed.join("target").join(triple).join("release/deps"))? {
            let name = files::name(&file);
            if (name.ends_with(".rlib") || name.ends_with(".rmeta")) && !name.starts_with("libseed-") {
                files::copy(&file, own_folder.join("lib").join(name))?;
            }
        }
        files::remove_dir(seed)
    })
}

/// The compiler's own triple, which lacks the vendor `optee`.
pub(super) fn stock_triple(triple: &str) -> String {
    triple.replace("-optee-", "-")
}

/// Ours differs from the compiler's in C's enums. On bare 32-bit Arm those have one byte, and OP-TEE's have four.
fn own_target(triple: &str) -> Result<Option<String>> {
    let stock = stock_triple(triple);
    if stock == triple {
        return Ok(None);
    }
    let mut rustc = Command::new("rustc");
    rustc.env("RUSTC_BOOTSTRAP", "1").args(["-Zunstable-options", "--print=target-spec-json"]);
    let mut description: Value = serde_json::from_str(&rustc.args(["--target", &stock]).text()?)?;
    description["c-enum-min-bits"] = 32.into();
    Ok(Some(description.to_string()))
}

fn rustup_source() -> Result<Option<PathBuf>> {
    let toolchain = Command::new("rustc").args(["--print", "sysroot"]).text()?;
    let source = Path::new(&toolchain).join("lib/rustlib/src/rust/library");
    if !source.is_dir() {
        eprintln!("Installing with rustup, if it answers within {RUSTUP_LIMIT:?}: rust-src");
        let mut rustup = Command::new("rustup");
        rustup.args(["component", "add", "rust-src"]).stdout(Stdio::null()).stderr(Stdio::null());
        if let Ok(mut rustup) = rustup.background() {
            rustup.wait(RUSTUP_LIMIT)?;
        }
    }
    Ok(source.join("Cargo.lock").is_file().then_some(source))
}
