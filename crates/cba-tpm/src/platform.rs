//! The software TEE, with a TPM under its keys and its storage.
//!
//! Each object is a nonce and, under AES-128-GCM with its name, its kind and its content. A key's content is what
//! the TPM has wrapped. The object `tpm` has the salt of the storage key, and a value that shows whose folder this is.

use std::path::Path;

use aes_gcm::{AeadInPlace, Aes128Gcm, KeyInit};
use cba_platform::{NetError, Platform, StorageError, soft::SoftPlatform};
use cba_proto::{PublicKey, Signature, tee::Code, wire::Address};
use zeroize::Zeroizing;

use crate::{Tpm, TpmError};

const MARK: &str = "tpm";
const VERSION: u8 = 1;
const DATA: u8 = 0;
const KEY: u8 = 1;
const OVERHEAD: usize = 12 + 1 + 16;
const MAX_KEY_LEN: usize = 2048;

/// The trusted application's platform, for one folder and one TPM.
#[derive(Clone)]
pub struct TpmPlatform {
    soft: SoftPlatform,
    tpm: Tpm,
    cipher: Aes128Gcm,
}

/// Why a folder cannot be used with a TPM.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Tpm(#[from] TpmError),
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error(
        "this folder was made with another TPM, or before this one was cleared; give a new folder, and a new invite"
    )]
    OtherTpm,
    #[error(
        "this folder holds a device without a TPM, or has lost its file `tpm`; give a new folder, and a new invite"
    )]
    NotEmpty,
}

/// The software TEE would take such a folder's objects for damaged ones.
pub fn is_tpms_folder(dir: &Path) -> bool {
    dir.join(MARK).exists()
}

fn unavailable(error: TpmError) -> StorageError {
    StorageError::Unavailable(error.to_string())
}

impl TpmPlatform {
    /// `soft` is the platform of `dir`.
    pub fn open(soft: SoftPlatform, dir: &Path, tpm: Tpm) -> Result<Self, OpenError> {
        // Two first commands at once must not each make a salt.
        let _lock = loop {
            match (!is_tpms_folder(dir)).then(|| soft.try_lock()).transpose()? {
                Some(None) => soft.sleep(50),
                lock => break lock,
            }
        };
        let stored = soft.read(MARK, 33)?;
        let mut salt = [0; 16];
        match stored.as_deref().map(Vec::as_slice) {
            Some([VERSION, rest @ ..]) if rest.len() == 32 => salt.copy_from_slice(&rest[..16]),
            Some(other) => return Err(StorageError::Version(other.first().copied().unwrap_or(0)).into()),
            None if dir.read_dir().is_ok_and(|mut files| files.next().is_some()) => {
                return Err(OpenError::NotEmpty);
            }
            None => SoftPlatform::random(&mut salt),
        }
        let derived = tpm.derive(&salt)?;
        let (key, check) = derived.split_first_chunk::<16>().ok_or(TpmError::Malformed)?;
        let mark = [&[VERSION], &salt[..], check].concat();
        match stored {
            Some(stored) if *stored != mark => return Err(OpenError::OtherTpm),
            Some(_) => {}
            None => soft.write(MARK, &mark)?,
        }
        Ok(Self { soft, tpm, cipher: Aes128Gcm::new(key.into()) })
    }

    fn store(&self, name: &str, kind: u8, content: &[u8]) -> Result<(), StorageError> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(content.len() + OVERHEAD));
        bytes.extend([0; 12].iter().chain([&kind]).chain(content));
        let (nonce, body) = bytes.split_at_mut(12);
        Self::random(nonce);
        let tag = self.cipher.encrypt_in_place_detached((&*nonce).into(), name.as_bytes(), body);
        bytes.extend(tag.map_err(|_| StorageError::Full)?);
        self.soft.write(name, &bytes)
    }

    /// Its kind, and then its content.
    fn fetch(&self, name: &str, limit: usize) -> Result<Option<Zeroizing<Vec<u8>>>, StorageError> {
        let Some(bytes) = self.soft.read(name, limit.max(MAX_KEY_LEN) + OVERHEAD)? else { return Ok(None) };
        let (nonce, rest) = bytes.split_first_chunk::<12>().ok_or(StorageError::Corrupt)?;
        let (body, tag) = rest.split_last_chunk::<16>().ok_or(StorageError::Corrupt)?;
        let mut plain = Zeroizing::new(body.to_vec());
        let opened =
            self.cipher.decrypt_in_place_detached(nonce.into(), name.as_bytes(), &mut plain, tag.into());
        opened.map(|()| Some(plain)).map_err(|_| StorageError::Corrupt)
    }

    fn wrapped(&self, key: &str) -> Result<Vec<u8>, StorageError> {
        self.fetch(key, 0)?
            .and_then(|plain| Some(plain.strip_prefix(&[KEY])?.into()))
            .ok_or(StorageError::Corrupt)
    }
}

impl Platform for TpmPlatform {
    type Socket = <SoftPlatform as Platform>::Socket;
    type Peer = <SoftPlatform as Platform>::Peer;
    type Lock = <SoftPlatform as Platform>::Lock;

    fn read(&self, name: &str, limit: usize) -> Result<Option<Zeroizing<Vec<u8>>>, StorageError> {
        let content = |plain: Zeroizing<Vec<u8>>| match &plain[..] {
            [DATA, content @ ..] if content.len() <= limit => Ok(content.to_vec().into()),
            [KEY, ..] => Ok(Zeroizing::default()),
            _ => Err(StorageError::Corrupt),
        };
        self.fetch(name, limit)?.map(content).transpose()
    }

    fn write(&self, name: &str, content: &[u8]) -> Result<(), StorageError> {
        self.store(name, DATA, content)
    }

    fn generate_key(&self, name: &str) -> Result<PublicKey, StorageError> {
        let (public, wrapped) = self.tpm.create().map_err(unavailable)?;
        self.store(name, KEY, &wrapped).map(|()| public)
    }

    fn sign(&self, key: &str, digest: &[u8; 32]) -> Result<Signature, StorageError> {
        self.tpm.sign(&self.wrapped(key)?, digest).map_err(unavailable)
    }

    fn activate(&self, key: &str, credential: &[u8]) -> Result<Option<[u8; 32]>, StorageError> {
        self.tpm.activate(&self.wrapped(key)?, credential).map_err(unavailable)
    }

    fn delete(&self, name: &str) -> Result<(), StorageError> {
        self.soft.delete(name)
    }

    fn try_lock(&self) -> Result<Option<Self::Lock>, StorageError> {
        self.soft.try_lock()
    }

    fn is_cancelled(&self) -> bool {
        self.soft.is_cancelled()
    }

    fn random(bytes: &mut [u8]) {
        SoftPlatform::random(bytes);
    }

    fn millis(&self) -> u64 {
        self.soft.millis()
    }

    fn untrusted_time(&self) -> u64 {
        self.soft.untrusted_time()
    }

    fn sleep(&self, millis: u32) {
        self.soft.sleep(millis);
    }

    fn connect(&self, address: &Address) -> Result<Self::Socket, NetError> {
        self.soft.connect(address)
    }

    fn open_csi(&self) -> Result<Self::Peer, Code> {
        self.soft.open_csi()
    }

    fn is_software(&self) -> bool {
        true
    }
}
