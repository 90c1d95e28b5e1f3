//! Checks the database's certificate.
//!
//! The rules of the web come first. They refuse what the `openssl` commands in PostgreSQL's manual make:
//! a self-signed certificate that calls itself an authority, one of version 1, and one whose only name
//! is its common name. Those pass here if `sslrootcert` vouches for them, and never by the system's roots.

use std::{net::IpAddr, sync::Arc};

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key},
    pki_types::{
        CertificateDer, CertificateRevocationListDer, ServerName, SignatureVerificationAlgorithm,
        SubjectPublicKeyInfoDer, UnixTime,
    },
};
use x509_cert::{
    Certificate, Version,
    der::{Decode, Encode, oid::db::rfc4519::COMMON_NAME},
    ext::pkix::{BasicConstraints, NameConstraints, SubjectAltName, name::GeneralName},
};

#[derive(Debug)]
pub(super) struct Authorities {
    /// From the operator's file. Without any, the system's roots count.
    pub(super) own: Vec<CertificateDer<'static>>,
    pub(super) revoked: Vec<CertificateRevocationListDer<'static>>,
    /// Whether a certificate that is itself among `own` may have any name: it is the very one that was asked for.
    pub(super) spares_own_the_name: bool,
}

#[derive(Debug)]
pub(super) struct Verifier {
    /// With none, any certificate will do.
    authorities: Option<Authorities>,
    by_roots: Option<Arc<WebPkiServerVerifier>>,
    algorithms: WebPkiSupportedAlgorithms,
}

fn parse(der: &CertificateDer) -> Result<Certificate, Error> {
    Certificate::from_der(der).map_err(|_| CertificateError::BadEncoding.into())
}

fn key_of(certificate: &Certificate) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    let key = certificate.tbs_certificate.subject_public_key_info.to_der();
    Ok(key.map_err(|_| CertificateError::BadEncoding)?.into())
}

fn has_signed(
    signer: &Certificate,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    let Ok(key) = key_of(signer) else { return false };
    webpki::RawPublicKeyEntity::try_from(&key).is_ok_and(|key| {
        algorithms.iter().any(|algorithm| key.verify_signature(*algorithm, message, signature).is_ok())
    })
}

fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), Error> {
    let validity = certificate.tbs_certificate.validity;
    match now.as_secs() {
        now if now < validity.not_before.to_unix_duration().as_secs() => {
            Err(CertificateError::NotValidYet.into())
        }
        now if now > validity.not_after.to_unix_duration().as_secs() => Err(CertificateError::Expired.into()),
        _ => Ok(()),
    }
}

fn constrains_names(certificate: &Certificate) -> bool {
    !matches!(certificate.tbs_certificate.get::<NameConstraints>(), Ok(None))
}

fn is_authority(certificate: &Certificate) -> bool {
    let fields = &certificate.tbs_certificate;
    match fields.get::<BasicConstraints>() {
        Ok(Some((_, constraints))) => constraints.ca,
        _ => fields.version == Version::V1 && fields.subject == fields.issuer,
    }
}

/// As libpq matches: the common name counts only without an alternative name of the host's kind.
fn names_host(certificate: &Certificate, host: &str) -> bool {
    let (fields, address) = (&certificate.tbs_certificate, host.parse::<IpAddr>().ok());
    let matches = |name: &[u8]| match (name.strip_prefix(b"*."), host.split_once('.')) {
        (Some(parent), Some((_, own))) => address.is_none() && parent.eq_ignore_ascii_case(own.as_bytes()),
        _ => name.eq_ignore_ascii_case(host.as_bytes()),
    };
    let Ok(alternatives) = fields.get::<SubjectAltName>() else { return false };
    let mut has_own_kind = false;
    for alternative in alternatives.iter().flat_map(|(_, names)| &names.0) {
        let (is_match, is_own_kind) = match (alternative, address) {
            (GeneralName::DnsName(name), _) => (matches(name.as_bytes()), address.is_none()),
            (GeneralName::IpAddress(bytes), Some(IpAddr::V4(own))) => {
                (bytes.as_bytes() == own.octets(), true)
            }
            (GeneralName::IpAddress(bytes), Some(IpAddr::V6(own))) => {
                (bytes.as_bytes() == own.octets(), true)
            }
            _ => (false, false),
        };
        if is_match {
            return true;
        }
        has_own_kind |= is_own_kind;
    }
    let common = fields.subject.0.iter().flat_map(|part| part.0.iter()).find(|part| part.oid == COMMON_NAME);
    !has_own_kind && common.is_some_and(|name| matches(name.value.value()))
}

fn is_about_the_name(error: &Error) -> bool {
    use CertificateError::{NotValidForName, NotValidForNameContext};
    matches!(error, Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }))
}

impl Verifier {
    pub(super) fn new(
        authorities: Option<Authorities>,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, String> {
        let (mut roots, mut by_roots) = (RootCertStore::empty(), None);
        if let Some(Authorities { own, revoked, .. }) = &authorities {
            let all =
                if own.is_empty() { rustls_native_certs::load_native_certs().certs } else { own.clone() };
            if roots.add_parsable_certificates(all).0 > 0 {
                let builder = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone());
                let built = builder.with_crls(revoked.clone()).enforce_revocation_expiration().build();
                by_roots = Some(built.map_err(|error| format!("sslcrl cannot be used: {error}"))?);
            }
        }
        Ok(Self { authorities, by_roots, algorithms: provider.signature_verification_algorithms })
    }

    /// Whether `sslrootcert` holds the certificate itself or, for one of version 1, its issuer.
    fn is_vouched_for(&self, leaf: &Certificate, own: &[Certificate], now: UnixTime) -> bool {
        let (fields, Ok(signed)) = (&leaf.tbs_certificate, leaf.tbs_certificate.to_der()) else {
            return false;
        };
        let has_issued = |issuer: &Certificate| {
            is_authority(issuer)
                && !constrains_names(issuer)
                && issuer.tbs_certificate.subject == fields.issuer
                && check_dates(issuer, now).is_ok()
                && has_signed(issuer, self.algorithms.all, &signed, leaf.signature.raw_bytes())
        };
        own.contains(leaf)
            || (fields.version == Version::V1 && fields.extensions.is_none() && own.iter().any(has_issued))
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(authorities) = &self.authorities else { return Ok(ServerCertVerified::assertion()) };
        let by_roots = self.by_roots.as_ref().ok_or(CertificateError::UnknownIssuer)?;
        let refusal = match by_roots.verify_server_cert(leaf, intermediates, host, ocsp, now) {
            Err(refusal) if !authorities.own.is_empty() => refusal,
            verdict => return verdict,
        };
        let (leaf, own) = (parse(leaf)?, authorities.own.iter().flat_map(parse).collect::<Vec<_>>());
        // rustls looks at the name last, so that refusal means a sound chain.
        let may_use_common_name = if is_about_the_name(&refusal) {
            !own.iter().any(constrains_names)
                && intermediates.iter().all(|der| parse(der).is_ok_and(|one| !constrains_names(&one)))
        } else if authorities.revoked.is_empty() && self.is_vouched_for(&leaf, &own, now) {
            check_dates(&leaf, now).map(|()| true)?
        } else {
            return Err(refusal);
        };
        let is_spared = authorities.spares_own_the_name && own.contains(&leaf);
        if is_spared || (may_use_common_name && names_host(&leaf, &host.to_str())) {
            return Ok(ServerCertVerified::assertion());
        }
        Err(if is_about_the_name(&refusal) { refusal } else { CertificateError::NotValidForName.into() })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let offered = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        let is_valid =
            has_signed(&parse(leaf)?, offered.map_or(&[], |(_, all)| all), message, signed.signature());
        is_valid.then(HandshakeSignatureValid::assertion).ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(message, &key_of(&parse(leaf)?)?, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
