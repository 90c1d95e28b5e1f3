//! The value that names one connection: `tls-exporter` of RFC 9266.
//!
//! Rustls's unbuffered client exports no keying material, and gives the secret for it only to a key log.

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use cba_proto::attestation::Binding;
use rustls::{KeyLog, crypto::tls13::OkmBlock};

use crate::provider::SUITE;

const SECRET: &str = "EXPORTER_SECRET";

/// Keeps the value, which is no secret. A key log must be `Sync`, and there is no mutex without `std`.
#[derive(Debug, Default)]
pub(crate) struct Exporter([AtomicU8; 32]);

impl Exporter {
    pub(crate) fn value(&self) -> [u8; 32] {
        self.0.each_ref().map(|byte| byte.load(Relaxed))
    }
}

impl KeyLog for Exporter {
    fn will_log(&self, label: &str) -> bool {
        label == SECRET
    }

    /// RFC 8446, section 7.5. Each block is wiped when it is dropped.
    fn log(&self, label: &str, _: &[u8], secret: &[u8]) {
        if label == SECRET {
            let value = expand(&expand(&OkmBlock::new(secret), Binding::EXPORTER_LABEL), b"exporter");
            self.0.iter().zip(value.as_ref()).for_each(|(kept, &byte)| kept.store(byte, Relaxed));
        }
    }
}

/// HKDF-Expand-Label to 32 bytes, with the hash of nothing as its context.
fn expand(secret: &OkmBlock, label: &[u8]) -> OkmBlock {
    let (prefix, context) = (b"tls13 ", SUITE.common.hash_provider.hash(&[]));
    let lengths = [0, 32, (prefix.len() + label.len()) as u8];
    let info = [&lengths[..], prefix, label, &[32], context.as_ref()];
    SUITE.hkdf_provider.expander_for_okm(secret).expand_block(&info)
}
