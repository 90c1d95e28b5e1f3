//! Lists a folder of captures.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::input;

/// A month of heartbeats, each in its own file.
const MAX_FILES: usize = 10_000;

/// The files that may be captures, in the order of a file manager.
pub(super) fn files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).with_context(|| input::cannot_read(folder))? {
        let entry = entry.with_context(|| input::cannot_read(folder))?;
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().to_lowercase());
        if !is_clutter(&name) && is_file(&path)? {
            files.push((order(&name), path));
        }
        ensure!(
            files.len() <= MAX_FILES,
            "{} has more than the limit of {MAX_FILES} files; remove some, or join captures with cat",
            input::name(folder)
        );
    }
    files.sort();
    Ok(files.into_iter().map(|(_, path)| path).collect())
}

/// A dead link is not passed over: if it was the first, another capture would become the enrolment.
fn is_file(path: &Path) -> Result<bool> {
    match (fs::metadata(path), fs::read_link(path)) {
        (Err(error), Ok(target)) if error.kind() == ErrorKind::NotFound => bail!(
            "{} is a link to {}, which does not exist; mend or remove the link",
            input::name(path),
            input::name(&target)
        ),
        (found, _) => Ok(found.with_context(|| input::cannot_read(path))?.is_file()),
    }
}

fn is_clutter(name: &str) -> bool {
    name.starts_with('.') || name.starts_with("readme") || ["thumbs.db", "desktop.ini"].contains(&name)
}

/// The name with its numbers padded, so that 2 comes before 10.
fn order(name: &str) -> Vec<u8> {
    const DIGITS: usize = 20;
    let mut key = Vec::new();
    for run in name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
        if run[0].is_ascii_digit() {
            key.resize(key.len() + DIGITS.saturating_sub(run.len()), b'0');
        }
        key.extend(run);
    }
    key
}
