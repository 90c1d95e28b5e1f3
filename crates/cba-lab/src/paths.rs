//! Where things are in the checkout.

use std::env;
use std::path::{Path, PathBuf};

pub use cba_testkit::corpus_dir as corpus;

/// The root of the workspace.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("this crate lies inside the workspace")
}

/// Cargo's output folder, which also holds every download and cache.
pub fn target() -> PathBuf {
    workspace().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// The folder of everything that concerns the emulated machine.
pub fn qemu() -> PathBuf {
    target().join("qemu")
}

/// Whether a test needs the corpus and may do without it here. In CI it may not.
pub fn lacks_corpus(test: &str) -> bool {
    let needs_corpus = test.split("::").any(|part| part.starts_with("corpus_"));
    needs_corpus && !corpus().is_dir() && cba_testkit::may_skip()
}
