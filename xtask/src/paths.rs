//! Where things are in the checkout.

use std::env;
use std::path::{Path, PathBuf};

pub(crate) use cba_testkit::corpus_dir as corpus;

/// The root of the workspace.
pub(crate) fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask lies inside the workspace")
}

/// Cargo's output folder, which also holds every download and cache.
pub(crate) fn target() -> PathBuf {
    workspace().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// The folder of everything that concerns the emulated machine.
pub(crate) fn qemu() -> PathBuf {
    target().join("qemu")
}

/// This program. `current_exe` loses it when a build of the workspace replaces its file.
pub(crate) fn xtask() -> PathBuf {
    "/proc/self/exe".into()
}
