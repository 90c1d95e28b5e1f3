//! Invites, pairings and key sets as text that survives mail, editors and terminals.
//!
//! A block looks like PEM. It holds a format version, the postcard value and four check bytes.
//! Text around the block and white space within it are ignored.

use alloc::{format, string::String, vec::Vec};

use base64ct::{Base64, Encoding};
use serde::{Serialize, de::DeserializeOwned};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::{
    PublicKey,
    wire::{self, WireError},
};

const VERSION: u8 = 1;
const CHECK_LEN: usize = 4;

/// The longest text that may hold a block.
pub const MAX_TEXT_LEN: usize = 32 * 1024;

/// Text that does not hold the expected block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TextError {
    /// There is no such block.
    #[error("no line says -----BEGIN {0}-----; check that this is the right file")]
    Missing(&'static str),
    /// There is more than one.
    #[error("there are several {0} blocks; keep only the one to use")]
    Several(&'static str),
    /// It was cut or changed.
    #[error("the {0} block is cut or damaged; copy it again, whole")]
    Damaged(&'static str),
    /// A later release wrote it.
    #[error("the {0} block has format version {1}, and this release reads version {VERSION}; upgrade")]
    Version(&'static str, u8),
}

/// A value that people pass around as text.
pub trait Block: Serialize + DeserializeOwned {
    /// What follows `BEGIN`.
    const LABEL: &'static str;

    /// The block, ending in a line break.
    fn to_text(&self) -> Result<String, WireError> {
        let mut bytes = Zeroizing::new(wire::encode(&(VERSION, self))?);
        let check = Sha256::digest(&*bytes);
        bytes.extend_from_slice(&check[..CHECK_LEN]);
        Ok(armour(Self::LABEL, &bytes))
    }

    /// Finds and reads the one block of this kind.
    fn from_text(text: &str) -> Result<Self, TextError> {
        let damaged = TextError::Damaged(Self::LABEL);
        let mut found = blocks(Self::LABEL, text);
        let bytes = found.next().ok_or(TextError::Missing(Self::LABEL))??;
        if found.next().is_some() {
            return Err(TextError::Several(Self::LABEL));
        }
        let (content, check) = bytes.split_last_chunk::<CHECK_LEN>().ok_or(damaged)?;
        match content {
            _ if !Sha256::digest(content).starts_with(check) => Err(damaged),
            [VERSION, value @ ..] => wire::decode(value).map_err(|_| damaged),
            [version, ..] => Err(TextError::Version(Self::LABEL, *version)),
            [] => Err(damaged),
        }
    }
}

const PUBLIC_KEY: &str = "PUBLIC KEY";

/// A key as a standard PEM `PUBLIC KEY` block.
pub fn public_key_to_pem(key: &PublicKey) -> String {
    armour(PUBLIC_KEY, &key.to_spki())
}

/// The P-256 keys in all PEM `PUBLIC KEY` blocks of the text; at least one.
pub fn public_keys_from_pem(text: &str) -> Result<Vec<PublicKey>, TextError> {
    let keys =
        blocks(PUBLIC_KEY, text).map(|der| PublicKey::from_spki(&der?).ok_or(TextError::Damaged(PUBLIC_KEY)));
    let keys: Vec<_> = keys.collect::<Result<_, _>>()?;
    if keys.is_empty() { Err(TextError::Missing(PUBLIC_KEY)) } else { Ok(keys) }
}

fn armour(label: &str, bytes: &[u8]) -> String {
    let mut text = format!("-----BEGIN {label}-----\n");
    for line in bytes.chunks(48) {
        text += &Zeroizing::new(Base64::encode_string(line));
        text.push('\n');
    }
    text + &format!("-----END {label}-----\n")
}

fn blocks(label: &'static str, text: &str) -> impl Iterator<Item = Result<Zeroizing<Vec<u8>>, TextError>> {
    let (begin, end) = (format!("-----BEGIN {label}-----"), format!("-----END {label}-----"));
    let starts: Vec<_> = text.split(&begin).skip(1).collect();
    starts.into_iter().map(move |rest| {
        let (body, _) = rest.split_once(&end).ok_or(TextError::Damaged(label))?;
        let digits = Zeroizing::new(body.replace(char::is_whitespace, ""));
        Base64::decode_vec(&digits).map(Zeroizing::new).map_err(|_| TextError::Damaged(label))
    })
}
