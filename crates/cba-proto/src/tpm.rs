//! What a device's TPM and the server must agree on, to the byte.

use alloc::vec::Vec;

use crate::PublicKey;

/// A `TPM2B`: the bytes behind their length.
pub fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// A `TPMS_ECC_POINT`.
pub fn point(key: &PublicKey) -> Vec<u8> {
    key.to_sec1()[1..].chunks(32).flat_map(sized).collect()
}

/// The `TPMT_PUBLIC` of a device's key, up to its point. The key's name is a hash of both, so a TPM that opens a
/// credential for that name vouches for these attributes.
pub const DEVICE_KEY: [u8; 18] = [
    0x00, 0x23, // ECC
    0x00, 0x0b, // named by SHA-256
    0x00, 0x04, 0x04, 0x72, // sign, noDA, userWithAuth, sensitiveDataOrigin, fixedParent, fixedTPM
    0x00, 0x00, // no policy
    0x00, 0x10, // no cipher
    0x00, 0x10, // any scheme
    0x00, 0x03, // P-256
    0x00, 0x10, // no KDF
];
