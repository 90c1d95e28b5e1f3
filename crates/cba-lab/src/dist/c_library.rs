//! Tries the C library as its packages have it.

use std::process::{self, Command};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{HOST_PACKAGES, catalogue, deb, host_package};
use crate::process::Run;
use crate::{files, host, paths};

const STRICT: [&str; 5] = ["-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror"];

/// A C program links each build with the flags that pkg-config gives, and runs under valgrind.
pub fn the_c_library_passes_every_vector() -> Result<()> {
    host::install(&[&HOST_PACKAGES[..], &["libjansson-dev", "pkgconf", "valgrind"]].concat())?;
    let work = paths::target().join(format!("tmp/c-library-{}", process::id()));
    let root = work.join("root");
    files::fresh_dir(&work)?;
    for package in catalogue::HOST.into_iter().filter(|package| package.library.is_some()) {
        deb::unpack(&host_package(package, &paths::target().join("debug"), &work)?, &root)?;
    }
    let (libraries, crates) =
        (root.join("usr/lib").join(deb::multiarch()?), paths::workspace().join("crates"));
    let compile = |source, is_static: bool| {
        let mut pkg_config = Command::new("pkg-config");
        pkg_config
            .env("PKG_CONFIG_LIBDIR", libraries.join("pkgconfig"))
            .env("PKG_CONFIG_SYSROOT_DIR", "root");
        let flags = pkg_config
            .args(is_static.then_some("--static"))
            .args(["--cflags", "--libs", "cbaverify"])
            .text()?;
        let flags = if is_static { flags.replace("-lcbaverify", "-l:libcbaverify.a") } else { flags };
        let mut gcc = Command::new("gcc");
        gcc.current_dir(&work).args(STRICT).arg(source).args(flags.split_whitespace());
        gcc.args(["-ljansson", "-o", "program"]).text()?;
        let needs = Command::new("readelf").arg("--dynamic").arg(work.join("program")).text()?;
        ensure!(needs.contains("[libcbaverify.so.0]") != is_static, "{needs}");
        Ok(())
    };
    let run = |arguments: &[&str]| {
        let mut valgrind = Command::new("valgrind");
        valgrind.args(["--quiet", "--error-exitcode=99", "--leak-check=full", "./program"]).args(arguments);
        valgrind.current_dir(&work).env("LD_LIBRARY_PATH", &libraries).outcome()
    };

    files::copy(crates.join("cba-verifier/test-vectors.json"), work.join("vectors.json"))?;
    let vectors: Value = serde_json::from_slice(&files::read(work.join("vectors.json"))?)?;
    let count = vectors["proofs"].as_array().context("there are no vectors")?.len();
    for is_static in [false, true] {
        compile(crates.join(catalogue::LIBRARY_SOURCE).join("tests/vectors.c"), is_static)?;
        let printed = run(&["vectors.json"])?.succeeded()?;
        ensure!(printed == format!("{count} proofs"), "{printed}");
    }

    // The example checks the age last, and the first vector is not of this minute.
    let text = |pointer| vectors.pointer(pointer).and_then(Value::as_str).context("a vector lacks a field");
    files::write(work.join("keys.pem"), text("/public_key_pem")?)?;
    compile(root.join("usr/share/doc/libcbaverify-dev/examples/verify.c"), false)?;
    let told = run(&["keys.pem", text("/proofs/0/nonce")?, text("/proofs/0/proof")?, "door-1", "2"])?
        .exited(1)?
        .stderr;
    ensure!(told.contains("too old") || told.contains("in the future"), "{told}");
    files::remove_dir(work)
}
