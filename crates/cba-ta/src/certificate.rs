//! The device's certificate request.

use alloc::vec::Vec;

use cba_platform::{Platform, StorageError};
use cba_proto::{PublicKey, server::Der};
use der::{
    Encode, Tag, TagNumber,
    asn1::{AnyRef, ObjectIdentifier},
};

const ECDSA_WITH_SHA256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.4.3.2");
const ATTRIBUTES: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber::N0 };

/// A PKCS#10 request for a stored key. It has no subject, since the server chooses the name.
pub(crate) fn request(platform: &impl Platform, name: &str, key: &PublicKey) -> Result<Der, StorageError> {
    let (version, subject) = (encode(Tag::Integer, &[&[0]])?, encode(Tag::Sequence, &[])?);
    let info = encode(Tag::Sequence, &[&version, &subject, &key.to_spki(), &encode(ATTRIBUTES, &[])?])?;
    let algorithm =
        encode(Tag::Sequence, &[&encode(Tag::ObjectIdentifier, &[ECDSA_WITH_SHA256.as_bytes()])?])?;
    let unused_bits = [0];
    let signature = encode(Tag::BitString, &[&unused_bits, &cba_tls::sign_der(platform, name, &info)?])?;
    encode(Tag::Sequence, &[&info, &algorithm, &signature])?.try_into().map_err(|_| StorageError::Corrupt)
}

fn encode(tag: Tag, parts: &[&[u8]]) -> Result<Vec<u8>, StorageError> {
    AnyRef::new(tag, &parts.concat()).and_then(|value| value.to_der()).map_err(|_| StorageError::Corrupt)
}
