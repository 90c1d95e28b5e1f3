//! One file an object: a format version, its kind, the content, and a hash that shows damage.

use std::{
    format,
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Read},
    path::{Path, PathBuf},
    vec::Vec,
};

use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::StorageError;

const VERSION: u8 = 1;
const KEY_LEN: usize = 32;
const OVERHEAD: usize = 2 + 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Data = 0,
    Key = 1,
}

type Object = (Kind, Zeroizing<Vec<u8>>);

#[derive(Clone)]
pub(super) struct Folder(PathBuf);

/// The lock on a software TEE's folder, until it is dropped.
pub struct Lock {
    folder: File,
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while another thread's child process still has a copy of the descriptor.
        let _ = self.folder.unlock();
    }
}

impl Folder {
    pub(super) fn create(dir: &Path) -> Result<Self, StorageError> {
        let folder = Self(dir.into());
        cba_cli::create_private_dir(dir).map_err(|error| folder.explain(error))?;
        Ok(folder)
    }

    pub(super) fn try_lock(&self) -> Result<Option<Lock>, StorageError> {
        let folder = File::open(&self.0).map_err(|error| self.explain(error))?;
        match folder.try_lock() {
            Ok(()) => Ok(Some(Lock { folder })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(self.explain(error)),
        }
    }

    /// `limit` applies to data; a key has its own size.
    pub(super) fn read(&self, name: &str, limit: usize) -> Result<Option<Object>, StorageError> {
        let file = match File::open(self.0.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened.map_err(|error| self.explain(error))?,
        };
        let longest = limit.max(KEY_LEN) + OVERHEAD;
        let mut bytes = Zeroizing::new(Vec::with_capacity(longest));
        file.take(longest as u64).read_to_end(&mut bytes).map_err(|error| self.explain(error))?;
        let Some((body, _)) = bytes.split_last_chunk().filter(|(body, hash)| hash_of(name, body) == **hash)
        else {
            // Where OP-TEE would delete it. If this fails, the object is damaged the next time too.
            let _ = fs::rename(self.0.join(name), self.0.join(format!("{name}.damaged")));
            return Err(StorageError::Corrupt);
        };
        let (kind, content) = match body {
            [VERSION, 0, content @ ..] if content.len() <= limit => (Kind::Data, content),
            [VERSION, 1, content @ ..] => (Kind::Key, content),
            [version, ..] if *version > VERSION => return Err(StorageError::Version(*version)),
            _ => return Err(StorageError::Corrupt),
        };
        Ok(Some((kind, Zeroizing::new(content.into()))))
    }

    pub(super) fn write(&self, name: &str, kind: Kind, content: &[u8]) -> Result<(), StorageError> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(content.len() + OVERHEAD));
        bytes.extend([VERSION, kind as u8]);
        bytes.extend(content);
        let hash = hash_of(name, &bytes);
        bytes.extend(hash);
        cba_cli::write_private(&self.0.join(name), &bytes).map_err(|error| self.explain(error))
    }

    pub(super) fn delete(&self, name: &str) -> Result<(), StorageError> {
        match fs::remove_file(self.0.join(name)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(self.explain(error)),
            _ => Ok(()),
        }
    }

    fn explain(&self, error: io::Error) -> StorageError {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => StorageError::Full,
            kind => StorageError::Unavailable(format!("{}: {kind}", self.0.display())),
        }
    }
}

fn hash_of(name: &str, body: &[u8]) -> [u8; 32] {
    Sha256::new().chain_update(name).chain_update([0]).chain_update(body).finalize().into()
}
