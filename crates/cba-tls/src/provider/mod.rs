//! TLS_AES_128_GCM_SHA256 with secp256r1, from RustCrypto's primitives.

mod aead;
mod exchange;
mod hash;
#[cfg(test)]
mod vectors;

use alloc::{sync::Arc, vec};
use core::{fmt, marker::PhantomData, time::Duration};

use cba_platform::Platform;
use rustls::{
    CipherSuite, SupportedCipherSuite, Tls13CipherSuite,
    crypto::{
        CipherSuiteCommon, CryptoProvider, GetRandomFailed, KeyProvider, SecureRandom,
        WebPkiSupportedAlgorithms, tls13::HkdfUsingHmac,
    },
    pki_types::{PrivateKeyDer, UnixTime},
    sign::SigningKey,
    time_provider::TimeProvider,
};

pub(crate) static SUITE: Tls13CipherSuite = Tls13CipherSuite {
    common: CipherSuiteCommon {
        suite: CipherSuite::TLS13_AES_128_GCM_SHA256,
        hash_provider: &hash::Sha256Provider,
        // Records under one key, within the margin of RFC 8446, section 5.5.
        confidentiality_limit: 1 << 24,
    },
    hkdf_provider: &HkdfUsingHmac(&hash::Sha256Provider),
    aead_alg: &aead::AesGcm,
    quic: None,
};

pub(crate) fn provider<P: Platform>() -> CryptoProvider {
    let random: &'static RandomOf<P> = &RandomOf(PhantomData);
    CryptoProvider {
        cipher_suites: vec![SupportedCipherSuite::Tls13(&SUITE)],
        kx_groups: vec![random],
        // `Trust` checks signatures itself.
        signature_verification_algorithms: WebPkiSupportedAlgorithms { all: &[], mapping: &[] },
        secure_random: random,
        key_provider: &Unused,
    }
}

/// The platform's random source, and the key exchange that draws on it.
struct RandomOf<P>(PhantomData<fn() -> P>);

impl<P> fmt::Debug for RandomOf<P> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("the TEE's random source")
    }
}

impl<P: Platform> SecureRandom for RandomOf<P> {
    fn fill(&self, bytes: &mut [u8]) -> Result<(), GetRandomFailed> {
        P::random(bytes);
        Ok(())
    }
}

/// What rustls requires and pinning never consults: a key loader and a date.
#[derive(Debug)]
pub(crate) struct Unused;

impl KeyProvider for Unused {
    fn load_private_key(&self, _: PrivateKeyDer<'static>) -> Result<Arc<dyn SigningKey>, rustls::Error> {
        Err(rustls::Error::General("keys stay in secure storage".into()))
    }
}

impl TimeProvider for Unused {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(Duration::ZERO))
    }
}
