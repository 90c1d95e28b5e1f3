//! The structures that cross the boundary. Every bit pattern of theirs is a value, so none can be invalid.

use std::ffi::c_char;

use cba_verifier::{Assurance, DeviceName};

use crate::{CBA_BAD_ARGUMENT, Status};

/// The bytes of a nonce.
pub const CBA_NONCE_LEN: usize = 16;
/// The most bytes of a proof, with any zeros after it.
pub const CBA_MAX_PROOF_LEN: usize = 512;
/// The most bytes of a device's name.
pub const CBA_MAX_DEVICE_LEN: usize = 40;
/// The most keys in one call. A server has up to 8.
pub const CBA_MAX_KEYS: usize = 64;
/// The most bytes of text with keys.
pub const CBA_MAX_PEM_LEN: usize = 65536;

/// No TEE.
pub const CBA_ASSURANCE_SOFTWARE: u32 = 1;
/// A TEE, with a sensor that the device's Linux can reach.
pub const CBA_ASSURANCE_TEE: u32 = 2;
/// A TEE, and a sensor out of Linux's reach.
pub const CBA_ASSURANCE_ISOLATED: u32 = 3;
/// No TEE, but a key that cannot leave its TPM. It ranks between SOFTWARE and TEE, so do not compare the numbers.
pub const CBA_ASSURANCE_TPM: u32 = 4;

const _: () = assert!(CBA_MAX_DEVICE_LEN == DeviceName::MAX_LEN);

/// One of a server's signing keys.
#[repr(C)]
pub struct Key {
    /// An uncompressed point on P-256.
    pub point: [u8; 65],
}

/// What a proof must meet. Start from zeros: `device` and `least_assurance` must then be set.
#[repr(C)]
pub struct Policy {
    /// The name of the device that must have proved.
    pub device: *const c_char,
    /// A CBA_ASSURANCE value.
    pub least_assurance: u32,
    /// If not 0, a proof whose measurement was not live will do.
    pub allow_deferred: u32,
    /// If not 0, the proof's time must be within so many seconds of `now`.
    pub max_age: u64,
    /// Unix seconds.
    pub now: u64,
}

/// What the server stated.
#[repr(C)]
pub struct Claims {
    /// When it decided, in Unix seconds.
    pub time: u64,
    /// A CBA_ASSURANCE value.
    pub assurance: u32,
    /// 1 if the measurement was not live, and else 0.
    pub deferred: u32,
    /// The id of the key that signed.
    pub key: [u8; 4],
    /// The device's name, with a final zero.
    pub device: [c_char; 41],
}

impl Policy {
    /// `device` must be null, or point to a string with a final zero.
    pub(crate) unsafe fn to_rust(&self) -> Result<cba_verifier::Policy, Status> {
        let least = match self.least_assurance {
            _ if self.device.is_null() => return Err(CBA_BAD_ARGUMENT),
            CBA_ASSURANCE_SOFTWARE => Assurance::Software,
            CBA_ASSURANCE_TPM => Assurance::Tpm,
            CBA_ASSURANCE_TEE => Assurance::Tee,
            CBA_ASSURANCE_ISOLATED => Assurance::Isolated,
            _ => return Err(CBA_BAD_ARGUMENT),
        };
        // SAFETY: nothing is read beyond the final zero.
        let bytes =
            (0..=CBA_MAX_DEVICE_LEN).map(|index| unsafe { self.device.cast::<u8>().add(index).read() });
        let name: String = bytes.take_while(|&byte| byte != 0).map(char::from).collect();
        let policy = cba_verifier::Policy::new(name.parse().map_err(|_| CBA_BAD_ARGUMENT)?, least);
        let policy = policy.allow_deferred(self.allow_deferred != 0);
        Ok(if self.max_age == 0 { policy } else { policy.max_age(self.max_age, self.now) })
    }
}

impl Claims {
    pub(crate) const NONE: Self = Self { time: 0, assurance: 0, deferred: 0, key: [0; 4], device: [0; 41] };
}

impl From<&cba_verifier::Claims> for Claims {
    fn from(claims: &cba_verifier::Claims) -> Self {
        let name = claims.device.as_str().as_bytes();
        Self {
            time: claims.time,
            assurance: match claims.assurance {
                Assurance::Software => CBA_ASSURANCE_SOFTWARE,
                Assurance::Tpm => CBA_ASSURANCE_TPM,
                Assurance::Tee => CBA_ASSURANCE_TEE,
                Assurance::Isolated => CBA_ASSURANCE_ISOLATED,
            },
            deferred: claims.deferred.into(),
            key: claims.key.0,
            device: std::array::from_fn(|index| {
                c_char::from_ne_bytes([name.get(index).copied().unwrap_or(0)])
            }),
        }
    }
}
