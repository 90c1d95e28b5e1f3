//! The sensor's folder: one owner-only file with its address, its key, the hash of its pairing secret
//! and the devices that it has revoked.
//!
//! One file is replaced in one step, so a crash never leaves a sensor half made or half paired.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use cba_proto::{
    PublicKey,
    pairing::{Holder, Pairing, Sensor},
    sensor::Fault,
    wire::{Address, Secret},
};
use rcgen::KeyPair;
use ring::rand::SystemRandom;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

const FILE_NAME: &str = "sensor.json";
const VERSION: u32 = 2;
const MAX_REVOKED: usize = 200;
const MAX_FILE_LEN: usize = 32 * 1024;

#[derive(Debug, thiserror::Error)]
pub(crate) enum DirectoryError {
    #[error("{0} holds no sensor; check --dir, or make one with `cba-sensor init`")]
    Missing(PathBuf),
    #[error("{0} already holds a sensor; `cba-sensor pair` gives it a new pairing")]
    Exists(PathBuf),
    #[error("{0} has format version {1}, and this release reads version {VERSION}; upgrade cba-sensor")]
    Version(PathBuf, u32),
    #[error("{0} is damaged ({1}); restore it, or remove it and run `cba-sensor init`")]
    Damaged(PathBuf, String),
    #[error(
        "this sensor has revoked {MAX_REVOKED} devices, which is the limit; `cba-sensor pair` shuts out all, and \
         `cba-server configure NAME --sensor` lets each of the others back in"
    )]
    TooManyRevoked,
    #[error(transparent)]
    Read(#[from] cba_cli::TextError),
    #[error("cannot write {0}: {1}; check the folder's owner and free space")]
    Write(PathBuf, io::Error),
    #[error("the system gives no random numbers, so no key or secret can be made")]
    Random,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    address: Address,
    /// PKCS#8, as PEM.
    private_key: Zeroizing<String>,
    /// Each device's credential follows from it.
    #[serde(with = "hex")]
    secret_sha256: [u8; 32],
    /// Holders, as text. Version 1 has none.
    #[serde(default)]
    revoked: Vec<String>,
}

/// Who the sensor is.
pub(crate) struct Identity {
    pub(crate) sensor: Sensor,
    pub(crate) key: KeyPair,
}

#[derive(Clone, Debug)]
pub(crate) struct Directory(PathBuf);

impl Directory {
    pub(crate) fn at(path: &Path) -> Self {
        Self(path.to_owned())
    }

    pub(crate) fn file(&self) -> PathBuf {
        self.0.join(FILE_NAME)
    }

    pub(crate) fn init(&self, address: Address) -> Result<Pairing, DirectoryError> {
        if self.file().exists() {
            return Err(DirectoryError::Exists(self.0.clone()));
        }
        cba_cli::create_private_dir(&self.0).map_err(|error| DirectoryError::Write(self.0.clone(), error))?;
        let key =
            KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(|_| DirectoryError::Random)?;
        self.save_with_new_secret(address, key.serialize_pem().into())
    }

    /// Replaces the secret, which ends every credential, and the address if one is given. The key stays.
    pub(crate) fn pair(&self, address: Option<Address>) -> Result<Pairing, DirectoryError> {
        let (_lock, stored) = (self.lock()?, self.load()?);
        self.save_with_new_secret(address.unwrap_or(stored.address), stored.private_key)
    }

    pub(crate) fn identity(&self) -> Result<Identity, DirectoryError> {
        self.identity_in(&self.load()?)
    }

    /// Reads the file each time, so that `pair` and `revoke` take effect in a running sensor.
    pub(crate) fn admit(
        &self,
        holder: &Holder,
        credential: &Secret,
    ) -> Result<Result<(), Fault>, DirectoryError> {
        let stored = self.load()?;
        let is_genuine = holder.credential(&stored.secret_sha256).digest().ct_eq(&credential.digest());
        Ok(match is_genuine.into() {
            false => Err(Fault::NotPaired),
            true if stored.revoked.contains(&holder.to_string()) => Err(Fault::Revoked),
            true => Ok(()),
        })
    }

    /// Says whether that is a change.
    pub(crate) fn set_revoked(&self, holder: &Holder, is_revoked: bool) -> Result<bool, DirectoryError> {
        let _lock = self.lock()?;
        let mut stored = Stored { version: VERSION, ..self.load()? };
        let holder = holder.to_string();
        match (stored.revoked.contains(&holder), is_revoked) {
            (false, true) if stored.revoked.len() >= MAX_REVOKED => {
                return Err(DirectoryError::TooManyRevoked);
            }
            (false, true) => stored.revoked.push(holder),
            (true, false) => stored.revoked.retain(|one| *one != holder),
            _ => return Ok(false),
        }
        self.save(&stored).map(|()| true).map_err(|error| DirectoryError::Write(self.file(), error))
    }

    /// Keeps one change from undoing another.
    fn lock(&self) -> Result<fs::File, DirectoryError> {
        self.load()?;
        let locked = fs::File::open(&self.0).and_then(|folder| folder.lock().map(|()| folder));
        locked.map_err(|error| DirectoryError::Write(self.0.clone(), error))
    }

    /// Whether users other than the owner may read or change the file.
    pub(crate) fn is_exposed(&self) -> bool {
        #[cfg(unix)]
        return fs::metadata(self.file())
            .is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o077 != 0);
        #[cfg(not(unix))]
        false
    }

    fn save_with_new_secret(
        &self,
        address: Address,
        private_key: Zeroizing<String>,
    ) -> Result<Pairing, DirectoryError> {
        let bytes = ring::rand::generate(&SystemRandom::new()).map_err(|_| DirectoryError::Random)?;
        let secret = Secret::new(bytes.expose());
        let stored = Stored {
            version: VERSION,
            address,
            private_key,
            secret_sha256: secret.digest(),
            revoked: Vec::new(),
        };
        let Identity { sensor, .. } = self.identity_in(&stored)?;
        self.save(&stored).map_err(|error| DirectoryError::Write(self.file(), error))?;
        Ok(Pairing { sensor, secret })
    }

    fn save(&self, stored: &Stored) -> io::Result<()> {
        let mut text = Zeroizing::new(serde_json::to_string_pretty(stored)?);
        text.push('\n');
        let earlier = fs::metadata(self.file());
        cba_cli::write_private(&self.file(), text.as_bytes())?;
        // `sudo cba-sensor pair` must not lock out a service that runs as another user.
        #[cfg(unix)]
        if let Ok(earlier) = earlier {
            use std::os::unix::fs::{MetadataExt, chown};
            chown(self.file(), Some(earlier.uid()), None)?;
        }
        Ok(())
    }

    fn load(&self) -> Result<Stored, DirectoryError> {
        #[derive(Deserialize)]
        struct AnyVersion {
            version: u32,
        }
        if matches!(self.file().try_exists(), Ok(false)) {
            return Err(DirectoryError::Missing(self.0.clone()));
        }
        let text = cba_cli::read_text(&self.file(), MAX_FILE_LEN)?;
        match serde_json::from_str::<AnyVersion>(&text).map_err(|error| self.damaged(error))?.version {
            1..=VERSION => serde_json::from_str(&text).map_err(|error| self.damaged(error)),
            other => Err(DirectoryError::Version(self.file(), other)),
        }
    }

    fn identity_in(&self, stored: &Stored) -> Result<Identity, DirectoryError> {
        let key =
            KeyPair::from_pem(&stored.private_key).map_err(|_| self.damaged("its key cannot be read"))?;
        let public =
            PublicKey::from_sec1(key.public_key_raw()).ok_or_else(|| self.damaged("its key is not P-256"))?;
        Ok(Identity { sensor: Sensor { address: stored.address.clone(), key: public }, key })
    }

    fn damaged(&self, cause: impl ToString) -> DirectoryError {
        DirectoryError::Damaged(self.file(), cause.to_string())
    }
}
