//! The services of a TEE.

use alloc::{string::String, vec::Vec};

use cba_proto::{PublicKey, Signature, tee::Code, wire::Address};
use zeroize::Zeroizing;

use crate::Params;

/// A handle to the TEE, private to one trusted application.
///
/// Objects and keys share one space of names, which are short and of `a-z`, `0-9` and `-`.
pub trait Platform: Clone + Send + Sync + 'static {
    /// A TCP connection, carried by the normal world. Dropping it closes it.
    type Socket: Socket;
    /// A session with a pseudo TA or the bridge. Dropping it closes it.
    type Peer: Peer;
    /// The lock that all instances of this trusted application share. Dropping it frees it, as does a crash.
    type Lock;

    /// The lock, unless another instance holds it.
    fn try_lock(&self) -> Result<Option<Self::Lock>, StorageError>;
    /// Whether the caller has asked that the command end.
    fn is_cancelled(&self) -> bool;

    /// The object's content, or `None` if there is no such object. One over `limit` bytes is `Corrupt`.
    /// A key reads as empty. The TEE removes an object that fails its integrity check.
    fn read(&self, name: &str, limit: usize) -> Result<Option<Zeroizing<Vec<u8>>>, StorageError>;
    /// Creates or replaces an object, durably. After a crash it is the old, the new or, in RPMB, gone.
    fn write(&self, name: &str, content: &[u8]) -> Result<(), StorageError>;
    /// Removes an object or a key, if there is one.
    fn delete(&self, name: &str) -> Result<(), StorageError>;

    /// Creates or replaces a P-256 key that can sign and cannot be read.
    fn generate_key(&self, name: &str) -> Result<PublicKey, StorageError>;
    /// Signs a SHA-256 hash. A missing key is `Corrupt`.
    fn sign(&self, key: &str, digest: &[u8; 32]) -> Result<Signature, StorageError>;

    /// Fills `bytes` from a secure random source. It takes no handle, as rustls wants a static one.
    fn random(bytes: &mut [u8]);

    /// Milliseconds on a clock that never goes back. For deadlines only.
    fn millis(&self) -> u64;
    /// Unix seconds, as the normal world claims.
    fn untrusted_time(&self) -> u64;
    /// Does nothing for a while.
    fn sleep(&self, millis: u32);

    /// Opens a TCP connection.
    fn connect(&self, address: &Address) -> Result<Self::Socket, NetError>;
    /// Opens a session with [`cba_proto::pta::UUID`].
    fn open_csi(&self) -> Result<Self::Peer, Code>;

    /// What a TPM finds in a credential that was made for its endorsement key and for `key`, if it can open that.
    fn activate(&self, _key: &str, _credential: &[u8]) -> Result<Option<[u8; 32]>, StorageError> {
        Ok(None)
    }

    /// Whether it runs in the normal world.
    fn is_software(&self) -> bool;
    /// A secret that only this trusted application gets for `label`, and only on this device. It needs no
    /// storage. A TEE that has none gives ITEM_NOT_FOUND.
    fn derive_secret(&self, _label: &[u8]) -> Result<Zeroizing<[u8; 32]>, Code> {
        Err(Code::ITEM_NOT_FOUND)
    }
    /// This trusted application's code and constants in memory, where there is a secret to vouch for them with.
    fn code(&self) -> &'static [u8] {
        &[]
    }

    /// The heap's state, where the TEE tells.
    fn heap(&self) -> Option<HeapUse> {
        None
    }
}

/// A TCP connection.
pub trait Socket {
    /// Sends some of `bytes`, and says how many.
    fn send(&mut self, bytes: &[u8], timeout_millis: u32) -> Result<usize, NetError>;
    /// Receives some bytes, and says how many; 0 means that the peer has closed.
    fn receive(&mut self, bytes: &mut [u8], timeout_millis: u32) -> Result<usize, NetError>;
}

/// A session with another trusted application.
pub trait Peer {
    /// Runs a command. On success the outputs in `params` hold what it wrote. No memref may be empty.
    fn invoke(&mut self, command: u32, params: &mut Params) -> Result<(), Code>;
}

/// Bytes of heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeapUse {
    /// In use now.
    pub used: u32,
    /// The most that was ever in use.
    pub peak: u32,
}

/// Why secure storage failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StorageError {
    /// An object fails its integrity check.
    #[error(
        "secure storage is damaged; run `cba forget --yes` and provision the device with a new invite, or \
         put back the newest copy of it"
    )]
    Corrupt,
    /// The disk is full.
    #[error("secure storage is full; free some space on its disk, or run `cba queue clear`")]
    Full,
    /// A later release wrote an object.
    #[error("secure storage has format version {0}, which a later release wrote; install that release again")]
    Version(u8),
    /// Anything else, with what is known of the cause.
    #[error("secure storage is unavailable ({0}); check that its folder exists, is writable and has room")]
    Unavailable(String),
}

/// Why a connection failed. The text follows the peer's name: "sensor at HOST:PORT ...".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NetError {
    /// Nothing listens there.
    #[error("refused the connection; check that it is running and can be reached")]
    Refused,
    /// There is a route, and the normal world does not say why the connection failed.
    #[error("refused the connection, or its host is down; check that it is running and can be reached")]
    RefusedOrDown,
    /// The name has no address.
    #[error("has a name that does not resolve; check the name and the device's DNS")]
    UnknownHost,
    /// There is no route, or the normal world gives no socket.
    #[error("cannot be reached; check the device's network")]
    Unreachable,
    /// No answer came in time.
    #[error("did not answer in time; check that it is running and can be reached")]
    Timeout,
    /// The peer closed or reset the connection.
    #[error("closed the connection; check its log")]
    Closed,
    /// The caller has asked that the command end.
    #[error("was still awaited when the command was cancelled")]
    Cancelled,
}
