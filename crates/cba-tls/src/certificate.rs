//! Reads a certificate's key and expiry.
//!
//! A whole X.509 parser would take a tenth of a TA's image. Keys are pinned, so no other field matters.

use cba_proto::PublicKey;
use der::{
    Decode, Reader, SliceReader, Tag, Tagged,
    asn1::{AnyRef, GeneralizedTime, UtcTime},
};

/// Positions in RFC 5280's `TBSCertificate`, of version 3.
const VALIDITY: usize = 4;
const SUBJECT_PUBLIC_KEY_INFO: usize = 6;

/// The key that a certificate is for, if it is one of P-256.
pub fn key_in(certificate: &[u8]) -> Option<PublicKey> {
    PublicKey::from_spki(signed_field(certificate, SUBJECT_PUBLIC_KEY_INFO)?)
}

/// When a certificate expires, in Unix seconds.
pub fn expiry(certificate: &[u8]) -> Option<u64> {
    let not_after = member(signed_field(certificate, VALIDITY)?, 1)?;
    let utc = UtcTime::from_der(not_after).map(|time| time.to_unix_duration());
    let time = utc.or_else(|_| GeneralizedTime::from_der(not_after).map(|time| time.to_unix_duration()));
    Some(time.ok()?.as_secs())
}

fn signed_field(certificate: &[u8], position: usize) -> Option<&[u8]> {
    member(member(certificate, 0)?, position)
}

/// One member of a SEQUENCE, with its header.
fn member(sequence: &[u8], position: usize) -> Option<&[u8]> {
    let sequence = AnyRef::from_der(sequence).ok().filter(|value| value.tag() == Tag::Sequence)?;
    let mut members = SliceReader::new(sequence.value()).ok()?;
    (0..=position).try_fold(&[][..], |_, _| members.tlv_bytes().ok())
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use rcgen::{CertificateParams, KeyPair, PKCS_ECDSA_P256_SHA256, PublicKeyData, date_time_ymd};

    use super::*;

    fn certificate_until(year: i32) -> (Vec<u8>, PublicKey) {
        let (key, mut params) =
            (KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap(), CertificateParams::default());
        params.not_after = date_time_ymd(year, 1, 1);
        let public = PublicKey::from_spki(&key.subject_public_key_info()).unwrap();
        (params.self_signed(&key).unwrap().der().to_vec(), public)
    }

    #[test]
    fn both_forms_of_a_date_are_read() {
        assert_eq!(expiry(&certificate_until(2049).0), Some(2_493_072_000));
        assert_eq!(expiry(&certificate_until(2050).0), Some(2_524_608_000));
    }

    #[test]
    fn only_a_whole_certificate_has_a_key() {
        let (certificate, key) = certificate_until(2030);
        assert_eq!(key_in(&certificate), Some(key));
        assert!((0..certificate.len()).all(|len| key_in(&certificate[..len]).is_none()));
    }
}
