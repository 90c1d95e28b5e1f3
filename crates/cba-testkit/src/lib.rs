//! What the tests of several crates share.

#[cfg(feature = "attestation")]
pub mod attestation;
#[cfg(feature = "tls")]
pub mod tls;

use std::{
    env,
    path::{Path, PathBuf},
};

/// Whether a test may be left out for want of something. In CI it may not.
pub fn may_skip() -> bool {
    env::var_os("CI").is_none()
}

/// Says that a test cannot run here, or fails it where that is not allowed.
#[track_caller]
pub fn skip(why: &str) {
    assert!(may_skip(), "CI skips no test, but {why}");
    println!("skipped: {why}");
}

/// Where the real captures belong: `CBA_CORPUS`, which may be relative to the repository's root.
pub fn corpus_dir() -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    root.join(env::var_os("CBA_CORPUS").unwrap_or_else(|| "../shared/corpus".into()))
}

/// A file or folder of the real captures, or all of them for `""`. Without them, the test is skipped.
#[track_caller]
pub fn corpus(name: &str) -> Option<PathBuf> {
    let dir = corpus_dir();
    if !dir.is_dir() {
        skip(&format!("there is no corpus at {}", dir.display()));
        return None;
    }
    Some(dir.join(name))
}

/// The library that gives a program another clock through `LD_PRELOAD`. Without it, the test is skipped.
pub fn faketime() -> Option<PathBuf> {
    let folders = std::fs::read_dir("/usr/lib").into_iter().flatten().flatten();
    let library =
        folders.map(|dir| dir.path().join("faketime/libfaketimeMT.so.1")).find(|library| library.exists());
    if library.is_none() {
        skip("libfaketime is not installed");
    }
    library
}
