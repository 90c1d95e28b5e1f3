//! The platform on OP-TEE.
#![allow(unsafe_code)]

mod entry;
mod heap;
mod identity;
mod keys;
mod peer;
mod socket;
mod storage;

use alloc::vec::Vec;

use cba_proto::{PublicKey, Signature, tee::Code, wire::Address};
#[doc(hidden)]
pub use entry::Instance;
#[doc(hidden)]
pub use optee_utee;
use optee_utee::{Random, Time};
use zeroize::Zeroizing;

use crate::{HeapUse, NetError, Platform, StorageError};

/// The OP-TEE that this trusted application runs on.
#[derive(Clone, Copy, Debug)]
pub struct Optee;

impl Platform for Optee {
    type Socket = socket::Tcp;
    type Peer = peer::Session;
    type Lock = optee_utee::ObjectHandle;

    fn try_lock(&self) -> Result<Option<Self::Lock>, StorageError> {
        storage::try_lock()
    }

    fn is_cancelled(&self) -> bool {
        // SAFETY: neither takes an argument. OP-TEE masks cancellation anew for each call.
        unsafe {
            optee_utee::raw::TEE_UnmaskCancellation();
            optee_utee::raw::TEE_GetCancellationFlag()
        }
    }

    fn read(&self, name: &str, limit: usize) -> Result<Option<Zeroizing<Vec<u8>>>, StorageError> {
        storage::read(name, limit)
    }

    fn write(&self, name: &str, content: &[u8]) -> Result<(), StorageError> {
        storage::create(name, None, content)
    }

    fn delete(&self, name: &str) -> Result<(), StorageError> {
        storage::delete(name)
    }

    fn generate_key(&self, name: &str) -> Result<PublicKey, StorageError> {
        keys::generate(name)
    }

    fn sign(&self, key: &str, digest: &[u8; 32]) -> Result<Signature, StorageError> {
        keys::sign(key, digest)
    }

    fn random(bytes: &mut [u8]) {
        if !bytes.is_empty() {
            Random::generate(bytes);
        }
    }

    fn millis(&self) -> u64 {
        let mut time = Time::new();
        time.system_time();
        u64::from(time.seconds) * 1000 + u64::from(time.millis)
    }

    fn untrusted_time(&self) -> u64 {
        let mut time = Time::new();
        time.ree_time();
        time.seconds.into()
    }

    fn sleep(&self, millis: u32) {
        // The normal world can cut any wait short, so callers already go by the clock.
        let _ = Time::wait(millis);
    }

    fn connect(&self, address: &Address) -> Result<Self::Socket, NetError> {
        socket::Tcp::connect(address)
    }

    fn open_csi(&self) -> Result<Self::Peer, Code> {
        peer::Session::open(cba_proto::pta::UUID)
    }

    fn is_software(&self) -> bool {
        false
    }

    fn derive_secret(&self, label: &[u8]) -> Result<Zeroizing<[u8; 32]>, Code> {
        identity::derive_secret(label)
    }

    fn code(&self) -> &'static [u8] {
        identity::code()
    }

    fn heap(&self) -> Option<HeapUse> {
        heap::usage()
    }
}

fn check(result: optee_utee::raw::TEE_Result) -> Result<(), Code> {
    if result == optee_utee::raw::TEE_SUCCESS { Ok(()) } else { Err(Code(result)) }
}
