//! How much work a replica takes on.

use std::{
    collections::HashSet,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use cba_policy::ExchangeId;

use super::end::End;
use crate::{config::Config, sync::lock};

pub(super) struct Admission {
    max_exchanges: usize,
    max_backlog: usize,
    host: [u8; 4],
    process: [u8; 4],
    started_at: u64,
    admitted: AtomicU64,
    /// The serials of those under way.
    exchanges: Mutex<HashSet<[u8; 8]>>,
    backlog: AtomicUsize,
    stopping: AtomicBool,
}

/// An exchange's place among those under way.
pub(super) struct Ticket<'a> {
    admission: &'a Admission,
    pub(super) exchange: ExchangeId,
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        lock(&self.admission.exchanges).remove(&self.exchange.serial);
    }
}

impl Admission {
    pub(super) fn new(config: &Config, host: [u8; 4], process: [u8; 4], now: u64) -> Self {
        Self {
            max_exchanges: config.max_exchanges.get() as usize,
            max_backlog: config.max_backlog.get() as usize,
            host,
            process,
            started_at: now,
            admitted: AtomicU64::new(0),
            exchanges: Mutex::default(),
            backlog: AtomicUsize::new(0),
            stopping: false.into(),
        }
    }

    pub(super) fn exchanges(&self) -> usize {
        lock(&self.exchanges).len()
    }

    /// The rounds that wait for the matcher, or are in it.
    pub(super) fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    /// Lets an exchange start, unless the server is full or stopping.
    pub(super) fn admit(&self) -> Option<Ticket<'_>> {
        let mut exchanges = lock(&self.exchanges);
        let is_full = exchanges.len() >= self.max_exchanges || self.backlog() >= self.max_backlog;
        (!is_full && !self.is_stopping()).then(|| {
            let serial = self.admitted.fetch_add(1, Relaxed).to_le_bytes();
            exchanges.insert(serial);
            Ticket {
                admission: self,
                exchange: ExchangeId { host: self.host, process: self.process, serial },
            }
        })
    }

    /// Whether other exchanges take half of what the server can do. The other half is kept from heartbeats.
    pub(super) fn is_half_full(&self) -> bool {
        2 * self.exchanges().saturating_sub(1) >= self.max_exchanges || 2 * self.backlog() >= self.max_backlog
    }

    /// Whether this replica left an exchange open, in an outage or in a crash before this process began.
    /// One that another process of the same host opened since is a clone's, and may be under way.
    pub(super) fn has_abandoned(&self, exchange: ExchangeId, opened_at: u64) -> bool {
        exchange.host == self.host
            && match exchange.process == self.process {
                true => !lock(&self.exchanges).contains(&exchange.serial),
                false => opened_at <= self.started_at,
            }
    }

    /// Runs heavy computation on the matching threads.
    pub(super) async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, End> {
        self.backlog.fetch_add(1, Relaxed);
        let result = tokio::task::spawn_blocking(work).await;
        self.backlog.fetch_sub(1, Relaxed);
        result.map_err(|error| End::Failed(format!("the matcher failed: {error}")))
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Admits no more exchanges, and waits for those under way.
    pub(super) async fn drain(&self) {
        self.stopping.store(true, Relaxed);
        while self.exchanges() > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clone_does_not_take_its_twins_exchanges_for_abandoned() {
        let start = |host, process, now| Admission::new(&Config::default(), [host; 4], [process; 4], now);
        let (original, clone) = (start(1, 1, 100), start(1, 2, 110));
        let ticket = original.admit().unwrap();
        let exchange = ticket.exchange;
        assert!(!original.has_abandoned(exchange, 120) && !clone.has_abandoned(exchange, 120));
        drop(ticket);
        assert!(original.has_abandoned(exchange, 120));
        assert!(start(1, 3, 130).has_abandoned(exchange, 120), "a restart");
        assert!(!start(2, 4, 130).has_abandoned(exchange, 120), "another host");
    }
}
