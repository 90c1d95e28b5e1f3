//! The device's certificate request, and what it reads from its certificate.

use alloc::vec::Vec;

use cba_platform::{Platform, StorageError};
use cba_proto::{PublicKey, server::Der};
use x509_cert::{
    Certificate,
    der::{self, Decode, Encode, asn1::BitString, oid::ObjectIdentifier},
    request::{CertReq, CertReqInfo, Version},
    spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned},
};

const ECDSA_WITH_SHA256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.4.3.2");

/// A PKCS#10 request for a stored key. It has no subject, since the server chooses the name.
pub(crate) fn request(platform: &impl Platform, name: &str, key: &PublicKey) -> Result<Der, StorageError> {
    // Encoding fails only if the stored public key is none.
    let damaged = |_: der::Error| StorageError::Corrupt;
    let info = CertReqInfo {
        version: Version::V1,
        subject: Default::default(),
        public_key: SubjectPublicKeyInfoOwned::from_der(&key.to_spki()).map_err(damaged)?,
        attributes: Default::default(),
    };
    let signature = cba_tls::sign_der(platform, name, &info.to_der().map_err(damaged)?)?;
    let request = CertReq {
        info,
        algorithm: AlgorithmIdentifierOwned { oid: ECDSA_WITH_SHA256, parameters: None },
        signature: BitString::from_bytes(&signature).map_err(damaged)?,
    };
    let der: Vec<u8> = request.to_der().map_err(damaged)?;
    der.try_into().map_err(|_| StorageError::Corrupt)
}

/// Whether a certificate can be read, and is for `key`.
pub(crate) fn is_for(certificate: &[u8], key: &PublicKey) -> bool {
    Certificate::from_der(certificate).is_ok_and(|certificate| {
        certificate.tbs_certificate.subject_public_key_info.subject_public_key.raw_bytes() == key.to_sec1()
    })
}

/// When a certificate expires, in Unix seconds.
pub(crate) fn expiry(certificate: &[u8]) -> Option<u64> {
    let validity = Certificate::from_der(certificate).ok()?.tbs_certificate.validity;
    Some(validity.not_after.to_unix_duration().as_secs())
}
