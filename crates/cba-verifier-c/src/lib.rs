//! The verifier as a C library. Its comments are those of `include/cbaverify.h`, which is its interface.
#![allow(unsafe_code, clippy::missing_safety_doc, reason = "each function says in C's terms what it reads")]

mod status;
mod types;

use std::{
    ffi::c_char,
    panic::{UnwindSafe, catch_unwind},
    slice,
};

use cba_verifier::{PublicKey, Verifier, bind_to_session, keys_from_pem};
pub use status::*;
pub use types::*;

/// Reads the output of `cba-server keys`: `pem_len` bytes, at most CBA_MAX_PEM_LEN, which need no final zero.
/// It fills `keys`, which has room for `capacity`, and sets `*count`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cba_keys_from_pem(
    pem: *const c_char,
    pem_len: usize,
    keys: *mut Key,
    capacity: usize,
    count: *mut usize,
) -> Status {
    guarded(move || {
        // SAFETY: the caller gives null, or pointers to as much as it says.
        unsafe { write(count, 0) }?;
        let pem = unsafe { items(pem.cast::<u8>(), pem_len, CBA_MAX_PEM_LEN, CBA_BAD_PEM) }?;
        // PEM is ASCII, so this also reads UTF-16.
        let text: String =
            pem.iter().filter(|byte| matches!(byte, 1..=127)).copied().map(char::from).collect();
        let found = keys_from_pem(&text).map_err(|_| CBA_BAD_PEM)?;
        if found.len() > capacity.min(CBA_MAX_KEYS) {
            return Err(CBA_TOO_MANY_KEYS);
        }
        for (index, key) in found.iter().enumerate() {
            // SAFETY: as above. With null, the first of these fails.
            unsafe { write(keys.wrapping_add(index), Key { point: key.to_sec1() }) }?;
        }
        unsafe { write(count, found.len()) }
    })
}

/// Gives CBA_OK only if one of the keys signed the proof, and that answers the nonce of CBA_NONCE_LEN bytes and
/// meets the policy. Choose the nonce at random, and accept one proof for it. `claims` may be NULL; after a refusal
/// it holds zeros.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cba_verify(
    keys: *const Key,
    key_count: usize,
    nonce: *const u8,
    proof: *const u8,
    proof_len: usize,
    policy: *const Policy,
    claims: *mut Claims,
) -> Status {
    guarded(move || {
        // SAFETY: the caller gives null, or pointers to as much as it says.
        let _ = unsafe { write(claims, Claims::NONE) };
        let keys = unsafe { items(keys, key_count, CBA_MAX_KEYS, CBA_TOO_MANY_KEYS) }?;
        let (nonce, policy) = unsafe { (read(nonce.cast())?, read(policy)?.to_rust()?) };
        let proof = unsafe { items(proof, proof_len, CBA_MAX_PROOF_LEN, CBA_MALFORMED) }?;
        let keys: Option<Vec<_>> = keys.iter().map(|key| PublicKey::from_sec1(&key.point)).collect();
        let keys = keys.ok_or(CBA_DAMAGED_KEY)?;
        let verified = Verifier::new(&keys).verify(&nonce, proof, &policy).map_err(status_of)?;
        let _ = unsafe { write(claims, verified.claims().into()) };
        Ok(())
    })
}

/// Derives the nonce that answers a challenge in one TLS 1.3 session, which stops a relay. `challenge` and `nonce`
/// have CBA_NONCE_LEN bytes. `exported` has the 32 that the session exports under the label "EXPORTER-CBA-proof".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cba_bind_to_session(
    challenge: *const u8,
    exported: *const u8,
    nonce: *mut u8,
) -> Status {
    // SAFETY: the caller gives null, or pointers to as much as the header says.
    guarded(move || unsafe {
        write(nonce.cast(), bind_to_session(&read(challenge.cast())?, &read(exported.cast())?))
    })
}

/// A panic that reached C would abort the caller.
fn guarded(work: impl FnOnce() -> Result<(), Status> + UnwindSafe) -> Status {
    catch_unwind(work).unwrap_or(Err(CBA_INTERNAL_ERROR)).err().unwrap_or(CBA_OK)
}

unsafe fn read<T>(pointer: *const T) -> Result<T, Status> {
    if pointer.is_null() { Err(CBA_BAD_ARGUMENT) } else { Ok(unsafe { pointer.read_unaligned() }) }
}

unsafe fn write<T>(pointer: *mut T, value: T) -> Result<(), Status> {
    if pointer.is_null() {
        return Err(CBA_BAD_ARGUMENT);
    }
    unsafe { pointer.write_unaligned(value) };
    Ok(())
}

/// `T` must need no alignment. A length over the limit is refused before anything is read.
unsafe fn items<'a, T>(
    pointer: *const T,
    len: usize,
    limit: usize,
    too_long: Status,
) -> Result<&'a [T], Status> {
    match len {
        0 => Ok(&[]),
        _ if pointer.is_null() => Err(CBA_BAD_ARGUMENT),
        _ if len > limit => Err(too_long),
        _ => Ok(unsafe { slice::from_raw_parts(pointer, len) }),
    }
}
