//! Values in secure storage, each behind its format version.

use alloc::{string::ToString, vec, vec::Vec};

use cba_platform::{Platform, StorageError};
use cba_proto::wire::{self, WireError};
use serde::{Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

/// The first byte of every object that is written now.
pub(crate) const VERSION: u8 = 3;
const MAX_VALUE_LEN: usize = 48 * 1024;
/// An object that holds room while a measurement is written.
const RESERVE: &str = "reserve";
/// For a third copy of the state while one is replaced, and for all three to grow.
const RESERVE_LEN: usize = 32 * 1024;

/// A value that has an object to itself.
pub(crate) trait Stored: Serialize + DeserializeOwned {
    /// What turns each earlier version's bytes into the next one's, whose new fields all come last.
    const ADDED: [&[u8]; VERSION as usize - 1];
}

pub(crate) fn load<T: Stored>(platform: &impl Platform, name: &str) -> Result<Option<T>, StorageError> {
    let Some(bytes) = read(platform, name, MAX_VALUE_LEN)? else { return Ok(None) };
    let added = T::ADDED[usize::from(bytes[0]) - 1..].concat();
    wire::decode(&Zeroizing::new([&bytes[1..], &added].concat())).map(Some).map_err(|_| StorageError::Corrupt)
}

pub(crate) fn save(platform: &impl Platform, name: &str, value: &impl Stored) -> Result<(), StorageError> {
    let unfit = |error: WireError| StorageError::Unavailable(error.to_string());
    let bytes = Zeroizing::new(wire::encode(&(VERSION, value)).map_err(unfit)?);
    if bytes.len() > MAX_VALUE_LEN {
        // It could not be read again.
        return Err(StorageError::Full);
    }
    match platform.write(name, &bytes) {
        // A power cut may have left the reserve behind.
        Err(StorageError::Full) => free_reserve(platform).and_then(|()| platform.write(name, &bytes)),
        written => written,
    }
}

/// Writes a large object, unless that would leave too little room for the state.
pub(crate) fn write_if_room(platform: &impl Platform, name: &str, bytes: &[u8]) -> Result<(), StorageError> {
    let written = platform.write(RESERVE, &vec![0; RESERVE_LEN]).and_then(|()| platform.write(name, bytes));
    written.and(free_reserve(platform))
}

pub(crate) fn free_reserve(platform: &impl Platform) -> Result<(), StorageError> {
    platform.delete(RESERVE)
}

/// An object that starts with a version which this release knows.
pub(crate) fn read(
    platform: &impl Platform,
    name: &str,
    limit: usize,
) -> Result<Option<Zeroizing<Vec<u8>>>, StorageError> {
    let Some(bytes) = platform.read(name, limit)? else { return Ok(None) };
    match bytes.first() {
        Some(1..=VERSION) => Ok(Some(bytes)),
        Some(&version) if version > VERSION => Err(StorageError::Version(version)),
        _ => Err(StorageError::Corrupt),
    }
}
