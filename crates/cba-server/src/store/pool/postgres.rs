//! A pool of connections, each of which runs one piece of work at a time.
//!
//! PostgreSQL groups its commits itself, and one device to a transaction rules out deadlocks.

use std::io;

use deadpool::managed::{Manager, Metrics, Object, Pool, PoolError, RecycleError, RecycleResult};
use tokio::{
    runtime::Builder,
    time::{Instant, timeout_at},
};

use super::{MAX_WAIT, stopped, too_slow};
use crate::store::{
    Location, Result, Store, StoreError, Transaction, driver::Access, runtime::PrivateRuntime,
};

struct Connector {
    location: Location,
    /// Lends the threads that wait for the database. The server's own are the matcher's.
    threads: PrivateRuntime,
}

impl Manager for Connector {
    type Type = Store;
    type Error = StoreError;

    async fn create(&self) -> Result<Store> {
        let location = self.location.clone();
        self.threads.spawn_blocking(move || Store::open(&location)).await.map_err(|_| stopped())?
    }

    /// Asks the database nothing: `BEGIN` finds a dead connection as soon, and before any change.
    async fn recycle(&self, store: &mut Store, _: &Metrics) -> RecycleResult<StoreError> {
        if store.driver.is_lost() { Err(RecycleError::message("lost")) } else { Ok(()) }
    }
}

pub(super) struct Connections(Pool<Connector>);

impl Connections {
    pub(super) fn new(location: &Location, count: usize) -> io::Result<Self> {
        // An attempt to connect keeps its thread for a while after its caller has given up.
        let threads = PrivateRuntime::build(
            Builder::new_current_thread().thread_name("store").max_blocking_threads(2 * count),
        );
        let connector = Connector { location: location.clone(), threads: threads.map_err(io::Error::other)? };
        Pool::builder(connector).max_size(count).build().map(Self).map_err(io::Error::other)
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        access: Access,
        mut work: impl FnMut(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (deadline, mut is_first_try) = (Instant::now() + MAX_WAIT, true);
        loop {
            let store = match timeout_at(deadline, self.0.get()).await.map_err(|_| too_slow())? {
                Ok(store) => store,
                Err(PoolError::Backend(error)) => return Err(error),
                Err(_) => return Err(stopped()),
            };
            let running =
                self.0.manager().threads.spawn_blocking(move || (attempt(store, access, &mut work), work));
            let ((result, may_repeat), same_work) = running.await.map_err(|_| stopped())?;
            if !(may_repeat && is_first_try && Instant::now() < deadline) {
                return result;
            }
            (work, is_first_try) = (same_work, false);
        }
    }
}

/// The result, and whether the work is certainly undone and might succeed on a new connection.
fn attempt<T>(
    mut pooled: Object<Connector>,
    access: Access,
    work: impl FnOnce(&mut Transaction) -> Result<T>,
) -> (Result<T>, bool) {
    let mut has_reached_commit = false;
    let result = pooled.transact(access, |tables| work(tables).inspect(|_| has_reached_commit = true));
    let is_standby = matches!(result, Err(StoreError::Standby(_)));
    if result.is_ok() || !(is_standby || pooled.driver.is_lost()) {
        return (result, false);
    }
    // The idle connections go to the same server, which has restarted or been replaced.
    Object::pool(&pooled).map(|pool| pool.retain(|_, _| false));
    drop(Object::take(pooled));
    (result, is_standby || access == Access::Read || !has_reached_commit)
}
