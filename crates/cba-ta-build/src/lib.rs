//! The build script that CBA's trusted applications share.
//!
//! This crate is internal to CBA: its interface may change in any release.

use std::{env, fs::File, path::Path, time::UNIX_EPOCH};

use optee_utee_build::TaConfig;

const SINGLE_INSTANCE: u32 = 1 << 2;
const MULTI_SESSION: u32 = 1 << 3;
const INSTANCE_KEEP_ALIVE: u32 = 1 << 4;
const HEAP_BYTES: u32 = 1 << 20;
const STACK_BYTES: u32 = 128 << 10;

/// How many instances of a TA OP-TEE makes.
#[derive(Clone, Copy)]
pub enum Instances {
    /// Each session has its own, so that a long call holds up no other TA.
    PerSession,
    /// One serves every session in turn. While it runs a call, OP-TEE lets no other TA of this kind run.
    Single,
}

/// Writes the header and the linker script of the TA with `uuid`, if the build is for the secure world.
pub fn configure(uuid: &str, instances: Instances) {
    if env::var("CARGO_CFG_TARGET_OS").as_deref() != Ok("none") {
        return;
    }
    let flags = match instances {
        Instances::PerSession => 0,
        Instances::Single => SINGLE_INSTANCE | MULTI_SESSION | INSTANCE_KEEP_ALIVE,
    };
    // Before the kit's script, which keeps what this one drops.
    let discard = concat!(env!("CARGO_MANIFEST_DIR"), "/src/discard.lds");
    println!("cargo::rustc-link-arg=-T{discard}\ncargo::rerun-if-changed={discard}");
    let built = TaConfig::new_default_with_cargo_env(uuid).and_then(|config| {
        optee_utee_build::build(config.ta_flags(flags).ta_data_size(HEAP_BYTES).ta_stack_size(STACK_BYTES))
    });
    if let Err(error) = built {
        println!("cargo::error=cannot configure the TA ({error:?}); build it with `cargo xtask dist`");
    }
    // Cargo is told to watch the script that was just written, and would build everything once more for it.
    if let Some(script) = env::var_os("OUT_DIR").map(|dir| Path::new(&dir).join("ta.lds")) {
        let _ = File::open(script).and_then(|script| script.set_modified(UNIX_EPOCH));
    }
}
