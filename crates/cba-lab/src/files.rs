//! File operations whose errors name the file.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub fn read(path: impl AsRef<Path>) -> Result<Vec<u8>> {
    let path = path.as_ref();
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

pub fn read_text(path: impl AsRef<Path>) -> Result<String> {
    Ok(String::from_utf8_lossy(&read(path)?).into_owned())
}

/// Writes a file, and the folders above it.
pub fn write(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> Result<()> {
    let path = path.as_ref();
    path.parent().map_or(Ok(()), create_dir)?;
    fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))
}

/// Copies a file, creating the folders above the copy. The copy is writable even if the original is not.
pub(crate) fn copy(from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
    write(&to, read(&from)?)?;
    set_mode(to, fs::metadata(from)?.permissions().mode() | 0o200)
}

/// Copies the files that lie directly in one folder into another.
pub fn copy_all(from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
    create_dir(&to)?;
    list(from)?.iter().try_for_each(|file| copy(file, to.as_ref().join(name(file))))
}

pub(crate) fn rename(from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
    fs::rename(&from, to).with_context(|| format!("cannot move {}", from.as_ref().display()))
}

pub fn set_mode(path: impl AsRef<Path>, mode: u32) -> Result<()> {
    let path = path.as_ref();
    fs::set_permissions(path, fs::Permissions::from_mode(mode))
        .with_context(|| format!("cannot set the mode of {}", path.display()))
}

pub fn create_dir(path: impl AsRef<Path>) -> Result<()> {
    let path = path.as_ref();
    fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))
}

/// Removes a folder with all that it holds, if it exists.
pub fn remove_dir(path: impl AsRef<Path>) -> Result<()> {
    let path = path.as_ref();
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.with_context(|| format!("cannot remove {}", path.display())),
    }
}

/// Leaves an empty folder at `path`.
pub fn fresh_dir(path: impl AsRef<Path>) -> Result<()> {
    remove_dir(&path)?;
    create_dir(path)
}

/// The entries of a folder, sorted.
pub fn list(dir: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
    let dir = dir.as_ref();
    let entries = fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))?;
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

/// The first entry of a folder whose name `wanted` accepts.
pub fn find(dir: impl AsRef<Path>, wanted: impl Fn(&str) -> bool) -> Result<PathBuf> {
    let found = list(&dir)?.into_iter().find(|path| wanted(name(path)));
    found.with_context(|| format!("{} lacks a file that it should hold", dir.as_ref().display()))
}

/// The last part of a path.
pub fn name(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}
