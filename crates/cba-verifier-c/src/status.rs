//! The results, with their names and messages.

use std::ffi::{CStr, c_char};

use cba_verifier::{Error, ProofError};

/// CBA_OK, or why not. Later releases may add values, so take every other one for a refusal.
pub type Status = i32;

/// The proof is good.
pub const CBA_OK: Status = 0;
/// The bytes are no proof.
pub const CBA_MALFORMED: Status = 1;
/// A later release made the proof.
pub const CBA_NEWER_VERSION: Status = 2;
/// None of the keys is the one that the proof names.
pub const CBA_UNKNOWN_KEY: Status = 3;
/// A key is no point on P-256.
pub const CBA_DAMAGED_KEY: Status = 4;
/// The proof answers another nonce, or was changed.
pub const CBA_BAD_SIGNATURE: Status = 5;
/// Another device proved.
pub const CBA_WRONG_DEVICE: Status = 6;
/// The device is less well protected than the policy asks.
pub const CBA_LOW_ASSURANCE: Status = 7;
/// The measurement was not live.
pub const CBA_DEFERRED: Status = 8;
/// The proof is older than the policy allows.
pub const CBA_TOO_OLD: Status = 9;
/// The proof is dated further ahead than its greatest age.
pub const CBA_FROM_THE_FUTURE: Status = 10;
/// A pointer is NULL, or the policy has no valid device or assurance.
pub const CBA_BAD_ARGUMENT: Status = 11;
/// The text holds no key or a damaged one, or is too long.
pub const CBA_BAD_PEM: Status = 12;
/// There are more keys than there is room for.
pub const CBA_TOO_MANY_KEYS: Status = 13;
/// The library has a bug. The proof is not verified.
pub const CBA_INTERNAL_ERROR: Status = 14;

pub(crate) fn status_of(error: Error) -> Status {
    match error {
        Error::Format(ProofError::Version(_)) => CBA_NEWER_VERSION,
        Error::Format(_) => CBA_MALFORMED,
        Error::UnknownKey(_) => CBA_UNKNOWN_KEY,
        Error::DamagedKey(_) => CBA_DAMAGED_KEY,
        Error::Signature => CBA_BAD_SIGNATURE,
        Error::WrongDevice { .. } => CBA_WRONG_DEVICE,
        Error::LowAssurance { .. } => CBA_LOW_ASSURANCE,
        Error::Deferred => CBA_DEFERRED,
        Error::TooOld { .. } => CBA_TOO_OLD,
        Error::FromTheFuture { .. } => CBA_FROM_THE_FUTURE,
        _ => CBA_INTERNAL_ERROR,
    }
}

fn name_and_message(status: Status) -> (&'static CStr, &'static CStr) {
    match status {
        CBA_OK => (c"valid", c"the proof is valid"),
        CBA_MALFORMED => (c"malformed", c"this is not a proof; check that it was copied whole, and given as bytes and not as hex"),
        CBA_NEWER_VERSION => (c"newer_version", c"the proof has a newer format; upgrade the verifier"),
        CBA_UNKNOWN_KEY => (c"unknown_key", c"the verifier lacks the proof's signing key; it is another server's, or `cba-server keys` prints a new set"),
        CBA_DAMAGED_KEY => (c"damaged_key", c"a key is damaged; get it again from `cba-server keys`"),
        CBA_BAD_SIGNATURE => (c"bad_signature", c"the signature does not fit; check the nonce, or ask for a new proof"),
        CBA_WRONG_DEVICE => (c"wrong_device", c"the proof is another device's; check which device was asked"),
        CBA_LOW_ASSURANCE => (c"low_assurance", c"the device's assurance is below the policy's; ask the operator about the device"),
        CBA_DEFERRED => (c"deferred", c"the proof is deferred; ask for a new one, or allow deferred ones"),
        CBA_TOO_OLD => (c"too_old", c"the proof is too old; ask for a new one"),
        CBA_FROM_THE_FUTURE => (c"from_the_future", c"the proof is dated in the future; set the clocks of this machine and the server"),
        CBA_BAD_ARGUMENT => (c"bad_argument", c"a pointer is NULL, or the policy lacks a valid device name or one of the CBA_ASSURANCE values"),
        CBA_BAD_PEM => (c"bad_pem", c"the text is not the output of `cba-server keys`; get that again, whole"),
        CBA_TOO_MANY_KEYS => (c"too_many_keys", c"there are too many keys; give at most CBA_MAX_KEYS, and make room for as many"),
        CBA_INTERNAL_ERROR => (c"internal_error", c"the verifier failed; report this as a bug"),
        _ => (c"unknown", c"this is no status of the verifier"),
    }
}

/// A word for it, as `cba verify --json` gives. It is never NULL, and is not to be freed.
#[unsafe(no_mangle)]
pub extern "C" fn cba_status_name(status: Status) -> *const c_char {
    name_and_message(status).0.as_ptr()
}

/// Its cause and its remedy, in English. It is never NULL, and is not to be freed.
#[unsafe(no_mangle)]
pub extern "C" fn cba_status_message(status: Status) -> *const c_char {
    name_and_message(status).1.as_ptr()
}
