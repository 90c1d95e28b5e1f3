//! Persistent objects.
//!
//! These are OP-TEE's system calls, not the GlobalPlatform functions over them: those panic on any
//! result that the standard does not list, and the normal world can cause several with a damaged file.

use alloc::{string::ToString, vec, vec::Vec};
use core::ffi::c_ulong;

use cba_proto::tee::Code;
use optee_utee::{GenericObject, ObjectHandle, TransientObject, raw};
use zeroize::Zeroizing;

use super::{Optee, check};
use crate::{Platform, StorageError};

const PRIVATE: c_ulong = raw::TEE_STORAGE_PRIVATE as c_ulong;
const READ_ALONE: u32 = raw::TEE_DATA_FLAG_ACCESS_READ;
pub(super) const READ: u32 = READ_ALONE | raw::TEE_DATA_FLAG_SHARE_READ;
/// An empty object. OP-TEE lets one handle be open on it, and keeps track of that in its own memory.
const LOCK: &str = "lock";
/// How long another instance may have an object open, to read or replace it.
const CONFLICT_MILLIS: u64 = 10_000;
const CONFLICT_POLL_MILLIS: u32 = 10;

pub(super) fn try_lock() -> Result<Option<ObjectHandle>, StorageError> {
    let opened = match open_now(LOCK, READ_ALONE) {
        Err(Code::ITEM_NOT_FOUND | Code::CORRUPT_OBJECT) => create_now(LOCK, READ_ALONE, 0, &[]),
        opened => opened,
    };
    match opened {
        Err(Code::ACCESS_CONFLICT) => Ok(None),
        opened => own(opened.map_err(from_code)?).map(Some),
    }
}

pub(super) fn read(name: &str, limit: usize) -> Result<Option<Zeroizing<Vec<u8>>>, StorageError> {
    let Some(object) = open(name, READ)? else { return Ok(None) };
    let len = object.info().map_err(from_library)?.data_size();
    if len > limit {
        return Err(StorageError::Corrupt);
    }
    let mut content = Zeroizing::new(vec![0; len]);
    let mut count = 0;
    if len > 0 {
        // SAFETY: `content` has room for `len` bytes.
        let result =
            unsafe { raw::_utee_storage_obj_read(id(&object), content.as_mut_ptr().cast(), len, &mut count) };
        if result == raw::TEE_ERROR_CORRUPT_OBJECT {
            // OP-TEE has closed it, and a second close is a panic.
            object.forget();
        }
        check(result).map_err(from_code)?;
    }
    if count == len as u64 { Ok(Some(content)) } else { Err(StorageError::Corrupt) }
}

/// Creates or replaces an object. OP-TEE writes a new file and then switches to it: on Linux's disk in
/// one commit, and in RPMB by one write that drops the old name and another that sets the new.
pub(super) fn create(name: &str, key: Option<&TransientObject>, content: &[u8]) -> Result<(), StorageError> {
    let (flags, key) = (READ_ALONE | raw::TEE_DATA_FLAG_OVERWRITE, key.map_or(0, id));
    own(patiently(|| create_now(name, flags, key, content)).map_err(from_code)?).map(drop)
}

pub(super) fn delete(name: &str) -> Result<(), StorageError> {
    let open = || open(name, raw::TEE_DATA_FLAG_ACCESS_WRITE_META);
    // OP-TEE removes an object that it finds damaged, so the second try finds none.
    let Some(object) = open().or_else(|_| open())? else { return Ok(()) };
    // SAFETY: the handle is open. The call closes it whether or not the file goes.
    let result = unsafe { raw::_utee_storage_obj_del(id(&object)) };
    object.forget();
    check(result).map_err(from_code)
}

pub(super) fn open(name: &str, access: u32) -> Result<Option<ObjectHandle>, StorageError> {
    match patiently(|| open_now(name, access)) {
        Ok(handle) => own(handle).map(Some),
        Err(Code::ITEM_NOT_FOUND) => Ok(None),
        Err(code) => Err(from_code(code)),
    }
}

fn patiently(attempt: impl Fn() -> Result<u32, Code>) -> Result<u32, Code> {
    let deadline = Optee.millis() + CONFLICT_MILLIS;
    loop {
        match attempt() {
            Err(Code::ACCESS_CONFLICT) if Optee.millis() < deadline => Optee.sleep(CONFLICT_POLL_MILLIS),
            result => return result,
        }
    }
}

fn open_now(name: &str, access: u32) -> Result<u32, Code> {
    let mut handle = 0;
    // SAFETY: the pointer comes with the length of its slice.
    check(unsafe {
        raw::_utee_storage_obj_open(PRIVATE, name.as_ptr().cast(), name.len(), access as c_ulong, &mut handle)
    })?;
    Ok(handle)
}

fn create_now(name: &str, flags: u32, key: c_ulong, content: &[u8]) -> Result<u32, Code> {
    let data = if content.is_empty() { core::ptr::null() } else { content.as_ptr().cast() };
    let (flags, mut handle) = (flags as c_ulong, 0);
    // SAFETY: each pointer comes with the length of its slice.
    check(unsafe {
        let (name, name_len) = (name.as_ptr().cast(), name.len());
        raw::_utee_storage_obj_create(PRIVATE, name, name_len, flags, key, data, content.len(), &mut handle)
    })?;
    Ok(handle)
}

/// Takes charge of closing a handle that a system call returned.
fn own(handle: u32) -> Result<ObjectHandle, StorageError> {
    ObjectHandle::from_raw(handle as usize as raw::TEE_ObjectHandle).map_err(from_library)
}

/// A handle as system calls take it.
fn id(object: &impl GenericObject) -> c_ulong {
    // SAFETY: the number is only passed to system calls, while `object` lives.
    unsafe { *object.as_raw_ref() as c_ulong }
}

pub(super) fn from_library(error: optee_utee::Error) -> StorageError {
    from_code(Code(error.raw_code()))
}

fn from_code(code: Code) -> StorageError {
    match code {
        Code::CORRUPT_OBJECT | Code::SECURITY | Code::BAD_FORMAT | Code(raw::TEE_ERROR_MAC_INVALID) => {
            StorageError::Corrupt
        }
        Code::STORAGE_NO_SPACE => StorageError::Full,
        other => StorageError::Unavailable(other.to_string()),
    }
}
