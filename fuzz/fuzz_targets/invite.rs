//! Invites, key sets and pairings: as text, and as the bytes behind the text's checksum.
#![no_main]

use cba_proto::{
    invite::{Invite, KeySet, Signed},
    pairing::Pairing,
    text::{Block, public_keys_from_pem},
    wire,
};

fn check<T: Block>(bytes: &[u8], text: &str) -> Option<T> {
    let _ = T::from_text(&format!("-----BEGIN {0}-----{text}-----END {0}-----", T::LABEL));
    let value = T::from_text(text).ok().or_else(|| wire::decode::<T>(bytes).ok())?;
    assert_eq!(T::from_text(&value.to_text().unwrap()).unwrap().to_text().unwrap(), value.to_text().unwrap());
    Some(value)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    let _ = public_keys_from_pem(&text);
    check::<Pairing>(bytes, &text);
    let _ = check::<Signed<KeySet>>(bytes, &text).map(Signed::open);
    let _ = check::<Signed<Invite>>(bytes, &text).map(Signed::open);
});
