//! What all connections of one running server share.

use std::{
    net::{IpAddr, SocketAddr},
    num::NonZero,
    sync::{Arc, Mutex, atomic::AtomicBool},
    time::{Duration, Instant},
};

use cba_connections::ConnectionLimit;
use cba_policy::{HistoryId, TemplateId};
use cba_proto::{DeviceName, server::Refusal};
use cba_store::{History, Pool, StoredFleet, clock};
use csi_match::Template;
use lru::LruCache;
use tracing::info;

use super::{admission::Admission, cache::Cache, listening::Listener, metrics::Metrics};
use crate::{
    config::Config,
    keys::{KeyError, Keyring, Sealer, hash},
    sync::lock,
};

/// A device needs one connection. The rest are for those that it lost without the server noticing.
const CONNECTIONS_PER_DEVICE: usize = 8;
/// Refusals that cost a client nothing are audited only this often for each device and reason.
const REFUSAL_AUDIT_INTERVAL: Duration = Duration::from_mins(1);
/// Those of heartbeats, and of a wrong version, recur for as long as the device watches.
const RECURRING_AUDIT_INTERVAL: Duration = Duration::from_hours(24);
const REMEMBERED_REFUSALS: NonZero<usize> = NonZero::new(4096).unwrap();

type RefusalKind = (Option<DeviceName>, std::mem::Discriminant<Refusal>, bool);

pub(super) struct Replica {
    pub(super) config: Config,
    pub(super) admission: Admission,
    pub(super) listener: Listener,
    pub(super) store: Pool,
    pub(super) sealer: Sealer,
    pub(super) templates: Cache<TemplateId, Arc<Template>>,
    pub(super) histories: Cache<HistoryId, Arc<History>>,
    pub(super) metrics: Metrics,
    pub(super) strangers: ConnectionLimit<IpAddr>,
    /// Those that hold an invite, and were asked for evidence.
    pub(super) invitees: ConnectionLimit<DeviceName>,
    pub(super) devices: ConnectionLimit<DeviceName>,
    /// Whether the last look at the database succeeded.
    pub(super) can_read: AtomicBool,
    keyring: Mutex<Arc<Keyring>>,
    audited: Mutex<LruCache<RefusalKind, Instant>>,
}

impl Replica {
    pub(super) fn new(
        config: Config,
        address: SocketAddr,
        process: [u8; 4],
        store: Pool,
        sealer: Sealer,
        keyring: Keyring,
    ) -> Self {
        let host = format!("{:?} {address}", rustix::system::uname().nodename());
        let cache_bytes = (config.cache_mib as usize).saturating_mul(1 << 20);
        let strangers = config.max_strangers.get() as usize;
        Self {
            admission: Admission::new(&config, hash(host.as_bytes()), process, clock::now()),
            listener: Listener::new(&config),
            store,
            sealer,
            templates: Cache::new(cache_bytes),
            histories: Cache::new(cache_bytes),
            metrics: Metrics::new(),
            strangers: ConnectionLimit::new(strangers, strangers),
            invitees: ConnectionLimit::new(strangers, CONNECTIONS_PER_DEVICE),
            devices: ConnectionLimit::new(config.max_connections.get() as usize, CONNECTIONS_PER_DEVICE),
            can_read: true.into(),
            keyring: Mutex::new(keyring.into()),
            audited: Mutex::new(LruCache::new(REMEMBERED_REFUSALS)),
            config,
        }
    }

    pub(super) fn keyring(&self) -> Arc<Keyring> {
        lock(&self.keyring).clone()
    }

    /// The keys as of a transaction. A database can go back in time, so any difference from the `known` ones counts.
    pub(super) fn follow(
        &self,
        known: Arc<Keyring>,
        stored: Arc<StoredFleet>,
    ) -> Result<Arc<Keyring>, KeyError> {
        if stored == known.stored {
            return Ok(known);
        }
        let mut keyring = lock(&self.keyring);
        if stored != keyring.stored {
            *keyring = Keyring::open(stored, &self.sealer)?.into();
            info!("the fleet's keys or addresses changed");
        }
        Ok(keyring.clone())
    }

    pub(super) fn should_audit(&self, device: Option<DeviceName>, refusal: &Refusal, recurs: bool) -> bool {
        let (mut audited, kind) = (lock(&self.audited), (device, std::mem::discriminant(refusal), recurs));
        let interval = if recurs { RECURRING_AUDIT_INTERVAL } else { REFUSAL_AUDIT_INTERVAL };
        let is_due = audited.get(&kind).is_none_or(|last| last.elapsed() >= interval);
        if is_due {
            audited.put(kind, Instant::now());
        }
        is_due
    }

    pub(super) fn evict_all(&self) {
        self.strangers.evict_all();
        self.invitees.evict_all();
        self.devices.evict_all();
    }
}
