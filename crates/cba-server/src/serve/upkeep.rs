//! What a server does between requests.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use cba_store::{Access, Expiring, Pool, StoreError, clock};
use tokio::time::{Instant, sleep};
use tracing::{error, info, warn};

use super::replica::Replica;
use crate::error::Error;

/// Every exchange checks for new keys, but its handshake comes before that.
const FLEET_INTERVAL: Duration = Duration::from_millis(250);
/// How often writes are tried while they fail.
const RECOVERY_INTERVAL: Duration = Duration::from_secs(1);
const EXPIRY_INTERVAL: Duration = Duration::from_mins(10);

/// Keeps the keys current, and with that watches the database's health.
pub(super) async fn follow_fleet(replica: Arc<Replica>) {
    loop {
        sleep(FLEET_INTERVAL).await;
        let keyring = replica.keyring();
        let stored = replica.store.run(Access::Read, None, |tables| tables.fleet()).await;
        let followed = stored.map_err(Error::from).and_then(|stored| Ok(replica.follow(keyring, stored)?));
        match (replica.can_read.swap(followed.is_ok(), Relaxed), followed) {
            (true, Err(error)) => error!("{error}"),
            (false, Ok(_)) => info!("the database is back"),
            _ => {}
        }
    }
}

/// Notes that this replica listens, and so finds out when the database stops taking writes, and when it takes them again.
pub(super) async fn watch_writes(replica: Arc<Replica>) {
    let (store, mut told, mut probed) = (&replica.store, None, Instant::now());
    loop {
        sleep(RECOVERY_INTERVAL.min(replica.listener.pause)).await;
        let fault = store.write_fault();
        match (&told, &fault) {
            (_, Some(cause)) if told != fault => error!("not ready: {cause}"),
            (Some(_), None) => info!("the database takes writes again"),
            _ => {}
        }
        if fault.is_some() || probed.elapsed() >= replica.listener.pause {
            let own = replica.clone();
            if store.probe(move || own.listener.is_current()).await.is_ok() {
                replica.listener.note();
            }
            probed = Instant::now();
        }
        told = fault;
    }
}

/// Deletes what is past its retention.
pub(super) async fn expire(replica: Arc<Replica>) {
    let config = &replica.config;
    let mut kinds =
        [(Expiring::Audit, config.audit_retention), (Expiring::Verdicts, config.verdict_retention)]
            .map(|(what, kept)| Expiry { what, kept, last_pass: Instant::now(), has_warned: false });
    loop {
        for kind in &mut kinds {
            kind.pass(&replica.store).await.unwrap_or_else(|error| error!("{error}"));
        }
        sleep(EXPIRY_INTERVAL.min(config.audit_retention)).await;
    }
}

struct Expiry {
    what: Expiring,
    kept: Duration,
    last_pass: Instant,
    has_warned: bool,
}

impl Expiry {
    async fn pass(&mut self, store: &Pool) -> Result<(), StoreError> {
        let (what, kept, ran) = (self.what, self.kept, self.last_pass.elapsed());
        self.last_pass += ran;
        let horizon = store
            .run(Access::Note, None, move |tables| tables.horizon(what, kept, clock::now_micros(), ran))
            .await?;
        while store.run(Access::Note, None, move |tables| tables.expire(what, horizon.before)).await? {}
        if let Some(lead) = horizon.doubted_lead.filter(|_| !self.has_warned) {
            warn!(
                table = what.table(),
                "the clock is {} hours past the last time that a server ran; check it, \
                 for within a week of running, old entries will be deleted by it",
                lead.as_secs() / 3600
            );
        }
        self.has_warned = horizon.doubted_lead.is_some();
        Ok(())
    }
}
