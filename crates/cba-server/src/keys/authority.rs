//! The two CAs, and reading the certificates and requests that devices send.

use std::time::Duration;

use cba_proto::{Assurance, DeviceName, PublicKey, server::Der};
use rcgen::{
    BasicConstraints, CertificateParams, CustomExtension, DistinguishedName, DnType, ExtendedKeyUsagePurpose,
    IsCa, Issuer, KeyUsagePurpose, PublicKeyData, SanType, SerialNumber, SignatureAlgorithm,
};
use ring::signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey};
use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use x509_cert::{
    Certificate,
    der::{
        Decode, Encode, Reader, SliceReader,
        asn1::{AnyRef, Ia5StringRef},
        oid::ObjectIdentifier,
    },
    request::CertReq,
};
use zeroize::Zeroizing;

use super::{KeyError, private::PrivateKey, random};

const COMMON_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.4.3");
/// Netscape's extension, which OpenSSL prints as text. In the subject, the mark would fail the rules of TLS servers.
const COMMENT: &[u64] = &[2, 16, 840, 1, 113_730, 1, 13];

fn named(common_name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params
}

/// Whose certificates a CA signs.
#[derive(Clone, Copy)]
pub(super) enum Realm {
    /// Those that TAs show to this server.
    Device,
    /// Those that a device's Linux shows to others.
    Place,
}

/// What a certificate says of its holder.
pub(super) struct Subject<'a> {
    pub(super) name: DeviceName,
    pub(super) key: PublicKey,
    /// A place certificate's, with the trust domain of its SPIFFE ID.
    pub(super) assurance: Option<(Assurance, &'a str)>,
    /// What a place certificate rests on, unless that is a match.
    pub(super) excuse: Option<&'static str>,
}

fn root_params(realm: Realm, key: &PrivateKey) -> Result<CertificateParams, KeyError> {
    let realm = match realm {
        Realm::Device => "device",
        Realm::Place => "place",
    };
    let mut params = named(&format!("CBA {realm} CA {}", key.signer()?.public.id()));
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(params)
}

pub(super) fn root_certificate(realm: Realm, key: &PrivateKey) -> Result<Vec<u8>, KeyError> {
    Ok(root_params(realm, key)?.self_signed(&*key.for_certificates()?)?.der().to_vec())
}

/// Only a wrapper for the key, which devices pin.
pub(super) fn server_certificate(key: &PrivateKey) -> Result<Vec<u8>, KeyError> {
    Ok(named("CBA server").self_signed(&*key.for_certificates()?)?.der().to_vec())
}

/// The key of a PKCS#10 request that is signed with it.
pub(crate) fn requested_key(der: &[u8]) -> Option<PublicKey> {
    let request = CertReq::from_der(der).ok()?;
    let key = PublicKey::from_spki(&request.info.public_key.to_der().ok()?)?;
    let signed = SliceReader::new(AnyRef::from_der(der).ok()?.value()).ok()?.tlv_bytes().ok()?;
    let verifier = UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, key.to_sec1());
    verifier.verify(signed, request.signature.as_bytes()?).ok().map(|()| key)
}

/// A client's certificate. The handshake showed that the client holds its key, and nothing more.
pub(crate) struct Presented {
    pub(crate) contents: Contents,
    pub(super) hash: [u8; 32],
    pub(super) der: CertificateDer<'static>,
}

/// What a certificate says.
#[derive(Clone, Copy)]
pub(crate) struct Contents {
    pub(crate) name: DeviceName,
    pub(crate) key: PublicKey,
    not_before: u64,
    pub(super) not_after: u64,
}

/// What a certificate for a device's recorded key is good for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CertificateStatus {
    Current,
    /// Valid, and due for renewal.
    Ageing,
    /// Expired, or from no valid CA: good only for a renewal.
    Lapsed,
}

impl Contents {
    pub(super) fn parse(der: &CertificateDer<'_>) -> Option<Self> {
        let fields = Certificate::from_der(der).ok()?.tbs_certificate;
        let mut attributes = fields.subject.0.iter().flat_map(|set| set.0.iter());
        let name = attributes.find(|attribute| attribute.oid == COMMON_NAME)?.value.value();
        Some(Self {
            name: str::from_utf8(name).ok()?.parse().ok()?,
            key: PublicKey::from_sec1(fields.subject_public_key_info.subject_public_key.as_bytes()?)?,
            not_before: fields.validity.not_before.to_unix_duration().as_secs(),
            not_after: fields.validity.not_after.to_unix_duration().as_secs(),
        })
    }

    /// Whether half of its life is over, or half of the life that certificates get now. One from a clock that
    /// was far ahead is renewed too.
    pub(super) fn is_ageing(&self, lifetime: Duration, now: u64) -> bool {
        let life = self.not_after.saturating_sub(self.not_before).min(lifetime.as_secs());
        2 * now.abs_diff(self.not_before) > life
    }
}

pub(super) struct Authority {
    params: CertificateParams,
    key: Zeroizing<rcgen::KeyPair>,
    anchor: TrustAnchor<'static>,
}

impl Authority {
    pub(super) fn new(realm: Realm, key: &PrivateKey, certificate: &[u8]) -> Result<Self, KeyError> {
        let certificate = certificate.into();
        let anchor = webpki::anchor_from_trusted_cert(&certificate).map_err(|_| KeyError::Damaged)?;
        Ok(Self { params: root_params(realm, key)?, key: key.for_certificates()?, anchor: anchor.to_owned() })
    }

    pub(super) fn issue(
        &self,
        Subject { name, key, assurance, excuse }: Subject,
        from: u64,
        until: u64,
    ) -> Result<Der, KeyError> {
        let mut params = named(name.as_str());
        if let Some((assurance, trust_domain)) = assurance {
            params.distinguished_name.push(DnType::OrganizationalUnitName, assurance.to_string());
            params.subject_alt_names =
                vec![SanType::URI(format!("spiffe://{trust_domain}/{assurance}/{name}").try_into()?)];
            // Strict verifiers insist on it.
            params.use_authority_key_identifier_extension = true;
        }
        if let Some(excuse) = excuse {
            let comment = Ia5StringRef::new(&format!("CBA basis: {excuse}")).and_then(|text| text.to_der());
            let comment = comment.map_err(|error| KeyError::Certificate(error.to_string()))?;
            params.custom_extensions.push(CustomExtension::from_oid_content(COMMENT, comment));
        }
        let der = self.sign(params, ExtendedKeyUsagePurpose::ClientAuth, key, (from, until))?;
        Der::try_from(der).map_err(|error| KeyError::Certificate(error.to_string()))
    }

    /// For a TLS server with these names. No device's certificate passes for it, nor it for one.
    pub(super) fn issue_for_server(
        &self,
        hosts: Vec<String>,
        key: PublicKey,
        validity: (u64, u64),
    ) -> Result<Vec<u8>, KeyError> {
        let mut params = named("CBA monitoring port");
        params.subject_alt_names = CertificateParams::new(hosts)?.subject_alt_names;
        params.use_authority_key_identifier_extension = true;
        self.sign(params, ExtendedKeyUsagePurpose::ServerAuth, key, validity)
    }

    fn sign(
        &self,
        mut params: CertificateParams,
        usage: ExtendedKeyUsagePurpose,
        key: PublicKey,
        (from, until): (u64, u64),
    ) -> Result<Vec<u8>, KeyError> {
        let at = |seconds| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds);
        (params.not_before, params.not_after) = (at(from), at(until));
        params.serial_number = Some(SerialNumber::from_slice(&random::<16>()?));
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![usage];
        let issuer = Issuer::from_params(&self.params, &*self.key);
        Ok(params.signed_by(&SubjectKey(key.to_sec1()), &issuer)?.der().to_vec())
    }

    /// Whether this CA signed the certificate, and it has not expired.
    pub(super) fn vouches_for(&self, presented: &Presented, now: u64) -> bool {
        // The replica that issued it may have a clock ahead of ours.
        let time = UnixTime::since_unix_epoch(Duration::from_secs(now.max(presented.contents.not_before)));
        let (algorithms, anchors) = ([webpki::ring::ECDSA_P256_SHA256], std::slice::from_ref(&self.anchor));
        webpki::EndEntityCert::try_from(&presented.der).is_ok_and(|leaf| {
            let usage = webpki::KeyUsage::client_auth();
            leaf.verify_for_usage(&algorithms, anchors, &[], time, usage, None, None).is_ok()
        })
    }
}

struct SubjectKey([u8; 65]);

impl PublicKeyData for SubjectKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &rcgen::PKCS_ECDSA_P256_SHA256
    }
}
