//! Compiles the reader of the heap's statistics, if the TA development kit keeps any: that is optional in OP-TEE.

use std::{env, fs, path::PathBuf};

const READER: &str = "src/optee/heap.c";

fn main() {
    println!("cargo::rustc-check-cfg=cfg(heap_statistics)");
    println!("cargo::rerun-if-changed={READER}");
    if env::var("CARGO_CFG_TARGET_OS").as_deref() != Ok("none") {
        return;
    }
    println!("cargo::rerun-if-env-changed=TA_DEV_KIT_DIR");
    let kit = PathBuf::from(env::var_os("TA_DEV_KIT_DIR").unwrap_or_default());
    let library = fs::read(kit.join("lib/libutils.a")).unwrap_or_default();
    let symbol = b"\0malloc_get_stats\0";
    if !library.windows(symbol.len()).any(|window| window == symbol) {
        return;
    }
    let mut build = cc::Build::new();
    build.file(READER).include(kit.join("include")).define("CFG_WITH_STATS", None).pic(true);
    match build.flag("-Werror=incompatible-pointer-types").try_compile("heap") {
        Ok(()) => println!("cargo::rustc-cfg=heap_statistics"),
        Err(error) => println!("cargo::warning=with this kit, `cba status` will not show the heap: {error}"),
    }
}
