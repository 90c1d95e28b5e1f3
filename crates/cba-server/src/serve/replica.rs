//! What all connections of one running server share.

use std::{
    collections::HashSet,
    net::{IpAddr, SocketAddr},
    num::NonZero,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use cba_connections::ConnectionLimit;
use cba_proto::{DeviceName, server::Refusal};
use lru::LruCache;
use tracing::info;

use super::{metrics::Metrics, templates::Templates};
use crate::{
    config::Config,
    device::{Device, Holder, Limit},
    keys::{Fleet, KeyError, Keyring, Sealer, hash, random},
    store::Pool,
    sync::lock,
};

/// A device needs one connection. The rest are for those that it lost without the server noticing.
const CONNECTIONS_PER_DEVICE: usize = 8;
/// Refusals that cost a client nothing are audited only this often for each device and reason.
const REFUSAL_AUDIT_INTERVAL: Duration = Duration::from_mins(1);
/// Those of heartbeats recur for as long as the device watches.
const HEARTBEAT_AUDIT_INTERVAL: Duration = Duration::from_hours(24);
const REMEMBERED_REFUSALS: NonZero<usize> = NonZero::new(4096).unwrap();

type RefusalKind = (Option<DeviceName>, std::mem::Discriminant<Refusal>, bool);

pub(super) struct Replica {
    pub(super) config: Config,
    pub(super) store: Pool,
    pub(super) sealer: Sealer,
    pub(super) templates: Templates,
    pub(super) metrics: Metrics,
    pub(super) strangers: ConnectionLimit<IpAddr>,
    pub(super) devices: ConnectionLimit<DeviceName>,
    /// Whether the last look at the database succeeded.
    pub(super) can_read: AtomicBool,
    id: [u8; 8],
    keyring: Mutex<Arc<Keyring>>,
    exchanges: Mutex<HashSet<[u8; 8]>>,
    audited: Mutex<LruCache<RefusalKind, Instant>>,
    stopping: AtomicBool,
}

/// An exchange's place among those under way.
pub(super) struct Ticket {
    replica: Arc<Replica>,
    pub(super) holder: Holder,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        lock(&self.replica.exchanges).remove(&self.holder.exchange);
        self.replica.metrics.exchanges.dec();
    }
}

impl Replica {
    pub(super) fn new(
        config: Config,
        address: SocketAddr,
        store: Pool,
        sealer: Sealer,
        keyring: Keyring,
    ) -> Self {
        let place = format!("{:?} {address}", rustix::system::uname().nodename());
        let strangers = config.max_strangers.get() as usize;
        Self {
            id: hash(place.as_bytes()),
            store,
            sealer,
            templates: Templates::new((config.cache_mib as usize).saturating_mul(1 << 20)),
            metrics: Metrics::new(),
            strangers: ConnectionLimit::new(strangers, strangers),
            devices: ConnectionLimit::new(config.max_connections.get() as usize, CONNECTIONS_PER_DEVICE),
            can_read: true.into(),
            keyring: Mutex::new(keyring.into()),
            exchanges: Mutex::default(),
            audited: Mutex::new(LruCache::new(REMEMBERED_REFUSALS)),
            stopping: false.into(),
            config,
        }
    }

    pub(super) fn keyring(&self) -> Arc<Keyring> {
        lock(&self.keyring).clone()
    }

    /// Takes in what `changed_fleet` read.
    pub(super) fn follow(&self, changed: Option<(u64, Fleet)>) -> Result<Arc<Keyring>, KeyError> {
        let mut keyring = lock(&self.keyring);
        if let Some((revision, fleet)) = changed.filter(|(revision, _)| *revision > keyring.revision) {
            *keyring = Keyring::open(revision, fleet, &self.sealer)?.into();
            info!(revision, "the fleet's keys or addresses changed");
        }
        Ok(keyring.clone())
    }

    /// Lets an exchange start, unless the server is full or stopping.
    pub(super) fn admit(self: &Arc<Self>) -> Option<Ticket> {
        let exchange = random().ok()?;
        let mut exchanges = lock(&self.exchanges);
        let is_full = exchanges.len() >= self.config.max_exchanges.get() as usize
            || self.metrics.backlog.get() >= self.config.max_backlog.get().into();
        (!is_full && !self.is_stopping() && exchanges.insert(exchange)).then(|| {
            self.metrics.exchanges.inc();
            Ticket { replica: self.clone(), holder: Holder { replica: self.id, exchange } }
        })
    }

    /// Whether other exchanges take half of what the server can do. The other half is kept from heartbeats.
    pub(super) fn is_half_full(&self) -> bool {
        2 * lock(&self.exchanges).len().saturating_sub(1) >= self.config.max_exchanges.get() as usize
            || 2 * self.metrics.backlog.get() >= self.config.max_backlog.get().into()
    }

    pub(super) fn limit(&self) -> Limit {
        Limit {
            failures: self.config.max_failures.get().into(),
            window_seconds: self.config.failure_window.as_secs(),
        }
    }

    /// Drops a device's old strikes, and those that this replica left open in a crash or an outage.
    pub(super) fn expire_strikes(&self, device: &mut Device, now: u64) {
        let abandoned =
            |holder: Holder| holder.replica == self.id && !lock(&self.exchanges).contains(&holder.exchange);
        device.strikes.expire(self.limit(), now, abandoned);
    }

    pub(super) fn should_audit(
        &self,
        device: Option<DeviceName>,
        refusal: &Refusal,
        is_heartbeat: bool,
    ) -> bool {
        let (mut audited, kind) =
            (lock(&self.audited), (device, std::mem::discriminant(refusal), is_heartbeat));
        let interval = if is_heartbeat { HEARTBEAT_AUDIT_INTERVAL } else { REFUSAL_AUDIT_INTERVAL };
        let is_due = audited.get(&kind).is_none_or(|last| last.elapsed() >= interval);
        if is_due {
            audited.put(kind, Instant::now());
        }
        is_due
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Admits no more exchanges, and waits for those under way.
    pub(super) async fn drain(&self) {
        self.stopping.store(true, Relaxed);
        while self.metrics.exchanges.get() > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub(super) fn evict_all(&self) {
        self.strangers.evict_all();
        self.devices.evict_all();
    }
}
