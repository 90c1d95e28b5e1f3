//! Checks the server by its key alone: a TA has no trusted date, and no use for names.

use alloc::{vec, vec::Vec};

use cba_proto::PublicKey;
use p256::ecdsa::{Signature, VerifyingKey, signature::Verifier};
use rustls::{
    CertificateError, DigitallySignedStruct, Error, PeerIncompatible, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    pki_types::{CertificateDer, ServerName, UnixTime},
};

use crate::certificate::key_in;

/// Which servers to talk to.
#[derive(Debug)]
pub enum Trust {
    /// Those that hold one of these keys.
    Pinned(Vec<PublicKey>),
    /// Any. Only for fetching what carries a signature of its own.
    Anyone,
}

pub(crate) fn is_signature(key: &PublicKey, message: &[u8], der: &[u8]) -> bool {
    let key = VerifyingKey::from_sec1_bytes(&key.to_sec1());
    key.and_then(|key| key.verify(message, &Signature::from_der(der)?)).is_ok()
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match (self, key_in(certificate)) {
            (Self::Pinned(keys), Some(key)) if keys.contains(&key) => Ok(ServerCertVerified::assertion()),
            (Self::Anyone, Some(_)) => Ok(ServerCertVerified::assertion()),
            _ => Err(CertificateError::ApplicationVerificationFailure.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _certificate: &CertificateDer<'_>,
        _signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let is_valid = signed.scheme == SignatureScheme::ECDSA_NISTP256_SHA256
            && key_in(certificate).is_some_and(|key| is_signature(&key, message, signed.signature()));
        if is_valid {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ECDSA_NISTP256_SHA256]
    }
}
