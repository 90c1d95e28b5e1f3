//! What the test programs share.

use std::path::{Path, PathBuf};

/// A folder of real captures. Only CI must have it.
pub(crate) fn corpus(set: &str) -> Option<PathBuf> {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/corpus");
    let dir = std::env::var_os("CBA_CORPUS").map_or_else(beside, PathBuf::from).join(set);
    if !dir.is_dir() {
        assert!(std::env::var_os("CI").is_none(), "no corpus at {}", dir.display());
        println!("skipped: no corpus at {}", dir.display());
        return None;
    }
    Some(dir)
}
