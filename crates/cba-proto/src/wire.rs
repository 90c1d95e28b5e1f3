//! Encoding, framing and the bounded containers that messages are made of.

use alloc::{string::String, vec::Vec};
use core::{fmt, marker::PhantomData, ops::Deref, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, de};
use zeroize::{Zeroize, ZeroizeOnDrop};

use crate::csi::{Frame, Mac};

/// The longest message on any connection.
pub const MAX_MESSAGE_LEN: usize = 40 * 1024;
/// The longest message that carries no frames.
pub const MAX_CONTROL_LEN: usize = 8 * 1024;
/// The most frames in one message.
pub const MAX_BATCH_FRAMES: usize = 128;
/// The most transmitters in a filter, which is the pseudo TA's limit.
pub const MAX_TRANSMITTERS: usize = 50;

/// The frames of one message.
pub type Batch = List<Frame, MAX_BATCH_FRAMES>;
/// The transmitters to record.
pub type Transmitters = List<Mac, MAX_TRANSMITTERS>;

/// Bytes that are not the expected message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// The length prefix or a list is over its limit.
    #[error("a size of {size} is over the limit of {limit}")]
    TooLong {
        /// The size that was given.
        size: usize,
        /// The largest that is allowed.
        limit: usize,
    },
    /// The content is cut, has bytes left over or holds an impossible value.
    #[error("a message is malformed")]
    Malformed,
    /// The value has a sequence of unknown length, or refuses to be serialised.
    #[error("a value cannot be encoded")]
    Unencodable,
}

/// A value's bytes.
pub fn encode(value: &impl Serialize) -> Result<Vec<u8>, WireError> {
    postcard::to_allocvec(value).map_err(|_| WireError::Unencodable)
}

/// The value that fills `bytes` exactly.
pub fn decode<'de, T: Deserialize<'de>>(bytes: &'de [u8]) -> Result<T, WireError> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        _ => Err(WireError::Malformed),
    }
}

/// A message as it is sent: its length as four big-endian bytes, then its encoding.
pub fn frame(message: &impl Serialize) -> Result<Vec<u8>, WireError> {
    let mut bytes = postcard::to_extend(message, alloc::vec![0; 4]).map_err(|_| WireError::Unencodable)?;
    let prefix = (bytes.len() as u32 - 4).to_be_bytes();
    bytes[..4].copy_from_slice(&prefix);
    Ok(bytes)
}

/// The length that a prefix announces, if it is within `limit`. Call this before allocating.
pub fn announced_len(prefix: [u8; 4], limit: usize) -> Result<usize, WireError> {
    match u32::from_be_bytes(prefix) as usize {
        size if size > limit => Err(WireError::TooLong { size, limit }),
        size => Ok(size),
    }
}

/// As many of the next frames as one message holds.
pub fn next_batch(frames: impl IntoIterator<Item = impl core::borrow::Borrow<Frame>>) -> Batch {
    // Leaves room for the message around the frames.
    let mut room = MAX_MESSAGE_LEN - 64;
    let fitting = frames.into_iter().take(MAX_BATCH_FRAMES).map_while(|frame| {
        room = room.checked_sub(frame.borrow().encoded_len())?;
        Some(frame.borrow().clone())
    });
    List(fitting.collect())
}

/// At most `N` items. A longer list is refused before any memory is taken for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct List<T, const N: usize>(Vec<T>);

impl<T, const N: usize> Default for List<T, N> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T, const N: usize> TryFrom<Vec<T>> for List<T, N> {
    type Error = WireError;

    fn try_from(items: Vec<T>) -> Result<Self, WireError> {
        if items.len() > N {
            Err(WireError::TooLong { size: items.len(), limit: N })
        } else {
            Ok(Self(items))
        }
    }
}

impl<T, const N: usize> From<List<T, N>> for Vec<T> {
    fn from(list: List<T, N>) -> Self {
        list.0
    }
}

impl<T, const N: usize> Deref for List<T, N> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'de, T: Deserialize<'de>, const N: usize> Deserialize<'de> for List<T, N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Items<T, const N: usize>(PhantomData<T>);
        impl<'de, T: Deserialize<'de>, const N: usize> de::Visitor<'de> for Items<T, N> {
            type Value = List<T, N>;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(out, "at most {N} items")
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, mut sequence: A) -> Result<Self::Value, A::Error> {
                let mut items = Vec::with_capacity(sequence.size_hint().unwrap_or(0).min(N));
                while let Some(item) = sequence.next_element()? {
                    if items.len() == N {
                        return Err(de::Error::invalid_length(N + 1, &self));
                    }
                    items.push(item);
                }
                Ok(List(items))
            }
        }
        deserializer.deserialize_seq(Items(PhantomData))
    }
}

/// 32 random bytes that grant access. Wiped when dropped, and never printed.
#[derive(Clone, Serialize, Deserialize, Zeroize, ZeroizeOnDrop)]
pub struct Secret([u8; 32]);

impl Secret {
    /// Wraps bytes from a secure random source.
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The secret's SHA-256 hash: what the side that checks it stores and compares.
    pub fn digest(&self) -> [u8; 32] {
        <sha2::Sha256 as sha2::Digest>::digest(self.0.as_slice()).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Secret(..)")
    }
}

/// Where a server or a sensor listens: a host name or an IP address, and a TCP port.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    host: String,
    port: u16,
}

/// Text that is no address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an address is HOST:PORT, such as 192.0.2.1:7443, cba.example:7443 or [2001:db8::1]:7443")]
pub struct InvalidAddress;

impl Address {
    /// The host, without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }
}

impl FromStr for Address {
    type Err = InvalidAddress;

    fn from_str(text: &str) -> Result<Self, InvalidAddress> {
        let (host, port) = text.rsplit_once(':').ok_or(InvalidAddress)?;
        let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        let host = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(inner) if inner.parse::<core::net::Ipv6Addr>().is_ok() => inner,
            None if (1..=253).contains(&host.len()) && host.bytes().all(is_name_byte) => host,
            _ => return Err(InvalidAddress),
        };
        Ok(Self { host: host.into(), port: port.parse().map_err(|_| InvalidAddress)? })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(out, "[{host}]:{port}") } else { write!(out, "{host}:{port}") }
    }
}

impl TryFrom<String> for Address {
    type Error = InvalidAddress;

    fn try_from(text: String) -> Result<Self, InvalidAddress> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        alloc::format!("{address}")
    }
}
