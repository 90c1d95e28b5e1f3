//! Blocks of PEM, as users store them.

use x509_cert::der::pem::{self, LineEnding};
use zeroize::Zeroizing;

pub(crate) fn encode(label: &str, bytes: &[u8]) -> Option<String> {
    pem::encode_string(label, LineEnding::LF, bytes).ok()
}

pub(crate) fn decode(text: &str, label: &str) -> Option<Vec<u8>> {
    pem::decode_vec(block(text, label)?.as_bytes()).ok().map(|(_, bytes)| bytes)
}

/// The first PEM block with this label, without the blanks that editors add.
pub(crate) fn block(text: &str, label: &str) -> Option<Zeroizing<String>> {
    let (begin, end) = (format!("-----BEGIN {label}-----"), format!("-----END {label}-----"));
    let body = text.split_once(&begin)?.1.split_once(&end)?.0;
    let lines = Zeroizing::new(body.split_whitespace().collect::<Vec<_>>().join("\n"));
    Some(Zeroizing::new(format!("{begin}\n{}\n{end}\n", *lines)))
}
