//! A TLS client that offers what the TAs offer, and pins the server's key as they do.
//!
//! It shares no code with theirs, and uses ring, so that a benchmark's clients take little time.

use std::sync::Arc;

use cba_proto::PublicKey;
use rustls::{
    ClientConfig, ConfigBuilder, DigitallySignedStruct, Error, SignatureScheme,
    client::{
        WantsClientCert,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, ring},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

/// One cipher suite and one group.
#[allow(deprecated, reason = "the TA offers no post-quantum key exchange either")]
pub fn provider() -> CryptoProvider {
    CryptoProvider {
        cipher_suites: vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256],
        kx_groups: vec![ring::kx_group::SECP256R1],
        ..ring::default_provider()
    }
}

/// A client that talks only to a server with one of the `keys`.
pub fn pinning(keys: &[PublicKey]) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let provider = provider();
    let verifier = Arc::new(Pinned(keys.into(), provider.signature_verification_algorithms));
    let builder = ClientConfig::builder_with_provider(provider.into());
    let builder =
        builder.with_protocol_versions(&[&rustls::version::TLS13]).expect("the suite is of TLS 1.3");
    builder.dangerous().with_custom_certificate_verifier(verifier)
}

#[derive(Debug)]
struct Pinned(Vec<PublicKey>, WebPkiSupportedAlgorithms);

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let key = PublicKey::from_spki(&ParsedCertificate::try_from(leaf)?.subject_public_key_info());
        let is_pinned = key.is_some_and(|key| self.0.contains(&key));
        is_pinned.then(ServerCertVerified::assertion).ok_or(Error::General("not a pinned key".into()))
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        unreachable!("TLS 1.2 is not offered")
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        rustls::crypto::verify_tls13_signature(message, leaf, signature, &self.1)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ECDSA_NISTP256_SHA256]
    }
}
