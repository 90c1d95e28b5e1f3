//! A TEE in software, for laptops, peers without a TEE and fault tests.
//!
//! It protects nothing from the account that runs it: its keys are files in a folder.

mod socket;
mod storage;

use std::{
    boxed::Box,
    path::Path,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant, SystemTime},
    vec::Vec,
};

use cba_proto::{PublicKey, Signature, tee::Code, wire::Address};
use p256::ecdsa::{self, SigningKey, signature::hazmat::PrehashSigner};
use zeroize::Zeroizing;

use self::storage::{Folder, Kind};
pub use self::{socket::SoftSocket, storage::Lock};
use crate::{Caller, NetError, Params, Peer, Platform, StorageError, TrustedApp};

type OpenCsi = dyn Fn() -> Result<Box<dyn Peer + Send>, Code> + Send + Sync;

/// The software TEE of one folder.
#[derive(Clone)]
pub struct SoftPlatform {
    folder: Folder,
    started: Instant,
    open_csi: Arc<OpenCsi>,
    cancelled: Arc<AtomicBool>,
}

impl SoftPlatform {
    /// Keeps its storage in `dir`, which it creates if need be.
    pub fn new(dir: &Path) -> Result<Self, StorageError> {
        let open_csi = Arc::new(|| Err(Code::ITEM_NOT_FOUND));
        Ok(Self {
            folder: Folder::create(dir)?,
            started: Instant::now(),
            open_csi,
            cancelled: Arc::default(),
        })
    }

    /// Makes `app` the answer to [`Platform::open_csi`].
    pub fn with_csi<A: TrustedApp<Session: Send> + Send + 'static>(self, app: A) -> Self {
        let app = Arc::new(Mutex::new(app));
        let open_csi = move || {
            let session = app.lock().unwrap_or_else(PoisonError::into_inner).open(Caller::CbaTa)?;
            Ok(Box::new(LocalSession { app: app.clone(), session: Some(session) }) as Box<dyn Peer + Send>)
        };
        Self { open_csi: Arc::new(open_csi), ..self }
    }

    /// Makes `cancelled` the answer to [`Platform::is_cancelled`].
    pub fn with_cancellation(self, cancelled: Arc<AtomicBool>) -> Self {
        Self { cancelled, ..self }
    }
}

impl Platform for SoftPlatform {
    type Socket = SoftSocket;
    type Peer = Box<dyn Peer + Send>;
    type Lock = Lock;

    fn try_lock(&self) -> Result<Option<Lock>, StorageError> {
        self.folder.try_lock()
    }

    fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::Relaxed)
    }

    fn read(&self, name: &str, limit: usize) -> Result<Option<Zeroizing<Vec<u8>>>, StorageError> {
        let object = self.folder.read(name, limit)?;
        Ok(object.map(|(kind, content)| if kind == Kind::Data { content } else { Zeroizing::default() }))
    }

    fn write(&self, name: &str, content: &[u8]) -> Result<(), StorageError> {
        self.folder.write(name, Kind::Data, content)
    }

    fn delete(&self, name: &str) -> Result<(), StorageError> {
        self.folder.delete(name)
    }

    fn generate_key(&self, name: &str) -> Result<PublicKey, StorageError> {
        let mut scalar = Zeroizing::new([0; 32]);
        let key = loop {
            Self::random(&mut *scalar);
            if let Ok(key) = SigningKey::from_slice(&*scalar) {
                break key;
            }
        };
        self.folder.write(name, Kind::Key, &*scalar)?;
        PublicKey::from_sec1(key.verifying_key().to_encoded_point(false).as_bytes())
            .ok_or(StorageError::Corrupt)
    }

    fn sign(&self, key: &str, digest: &[u8; 32]) -> Result<Signature, StorageError> {
        let Some((Kind::Key, scalar)) = self.folder.read(key, 0)? else { return Err(StorageError::Corrupt) };
        let signature: Result<ecdsa::Signature, _> =
            SigningKey::from_slice(&scalar).and_then(|key| key.sign_prehash(digest));
        Ok(Signature::from_bytes(&signature.map_err(|_| StorageError::Corrupt)?.to_bytes().into()))
    }

    fn random(bytes: &mut [u8]) {
        // Going on without randomness would give keys away.
        getrandom::getrandom(bytes).expect("the operating system gives no random bytes");
    }

    fn millis(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    fn untrusted_time(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
    }

    fn sleep(&self, millis: u32) {
        std::thread::sleep(Duration::from_millis(millis.into()));
    }

    fn connect(&self, address: &Address) -> Result<SoftSocket, NetError> {
        SoftSocket::connect(address)
    }

    fn open_csi(&self) -> Result<Self::Peer, Code> {
        (self.open_csi)()
    }

    fn is_software(&self) -> bool {
        true
    }
}

impl Peer for Box<dyn Peer + Send> {
    fn invoke(&mut self, command: u32, params: &mut Params) -> Result<(), Code> {
        (**self).invoke(command, params)
    }
}

struct LocalSession<A: TrustedApp> {
    app: Arc<Mutex<A>>,
    session: Option<A::Session>,
}

impl<A: TrustedApp> Peer for LocalSession<A> {
    fn invoke(&mut self, command: u32, params: &mut Params) -> Result<(), Code> {
        let session = self.session.as_mut().ok_or(Code::BAD_STATE)?;
        self.app.lock().map_err(|_| Code::TARGET_DEAD)?.invoke(session, command, params)
    }
}

impl<A: TrustedApp> Drop for LocalSession<A> {
    fn drop(&mut self) {
        if let (Some(session), Ok(mut app)) = (self.session.take(), self.app.lock()) {
            app.close(session);
        }
    }
}
