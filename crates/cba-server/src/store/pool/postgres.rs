//! A pool of connections. Work on single devices shares transactions: whatever has waited while one ran goes
//! into the next. Other work, and any whose device is locked elsewhere, has a transaction to itself.

use std::{io, time::Instant};

use deadpool::managed::{Manager, Metrics, Object, Pool, PoolError, RecycleError, RecycleResult};
use tokio::{
    runtime::{Builder, Handle, Runtime},
    time::timeout_at,
};

use super::{
    lane::{Job, Lane},
    stopped, too_slow,
};
use crate::store::{
    Location, Result, Store, StoreError, Subject, Transaction, driver::Access, runtime::PrivateRuntime,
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

/// How a transaction failed.
struct Failed {
    error: StoreError,
    /// It may have been committed all the same.
    is_in_doubt: bool,
    /// Another connection might do.
    is_connections_fault: bool,
}

impl From<StoreError> for Failed {
    fn from(error: StoreError) -> Self {
        Self { error, is_in_doubt: false, is_connections_fault: false }
    }
}

pub(super) struct Lanes {
    connections: Connections,
    reads: Lane<Subject>,
    writes: Lane<Subject>,
}

impl Lanes {
    /// Work that has a transaction to itself waits on `runtime`.
    pub(super) fn start(location: &Location, count: usize, runtime: &Handle) -> io::Result<Self> {
        // An attempt to connect keeps its thread for a while after its caller has given up.
        let threads = PrivateRuntime::build(
            Builder::new_current_thread().thread_name("store").max_blocking_threads(2 * count),
        );
        let connector = Connector { location: location.clone(), threads: threads.map_err(io::Error::other)? };
        let pool = Pool::builder(connector).max_size(count).build().map_err(io::Error::other)?;
        let connections = Connections { pool, runtime: runtime.clone() };
        let lane = |name| {
            let timers = PrivateRuntime::build(Builder::new_current_thread().enable_time())
                .map_err(io::Error::other)?;
            let connections = connections.clone();
            Lane::start(name, move |batch| connections.run_together(&timers, batch)).map(|(lane, _)| lane)
        };
        Ok(Self { reads: lane("store-read")?, writes: lane("store-write")?, connections })
    }

    pub(super) fn submit(&self, job: Job<()>, subject: Option<Subject>) {
        let Some(about) = subject else { return self.connections.run_alone(job) };
        let Job { access, deadline, work, .. } = job;
        if access == Access::Read { &self.reads } else { &self.writes }.push(Job {
            access,
            about,
            deadline,
            work,
        });
    }
}

#[derive(Clone)]
struct Connections {
    pool: Pool<Connector>,
    runtime: Handle,
}

impl Connections {
    async fn take(&self, deadline: Instant) -> Result<Object<Connector>> {
        timeout_at(deadline.into(), self.pool.get()).await.map_err(|_| too_slow())?.map_err(|error| {
            match error {
                PoolError::Backend(error) => error,
                _ => stopped(),
            }
        })
    }

    fn run_together(&self, timers: &Runtime, mut batch: Vec<Job<Subject>>) {
        let Some(deadline) = batch.first().map(|job| job.deadline) else { return };
        let access = batch.iter().map(|job| job.access).fold(Access::Read, Access::max);
        let mut has_run = vec![false; batch.len()];
        let run = |tables: &mut Transaction| {
            tables.prefetch(access, &Vec::from_iter(batch.iter().map(|job| job.about)))?;
            has_run = Vec::from_iter(batch.iter().map(|job| tables.has_fetched(job.about)));
            batch
                .iter_mut()
                .zip(&has_run)
                .filter(|&(_, &runs)| runs)
                .try_for_each(|(job, _)| job.work.run(tables))
        };
        let store = timers.block_on(self.take(deadline));
        let outcome = store.map_err(Failed::from).and_then(|store| attempt(store, access, run));
        for (job, has_run) in batch.into_iter().zip(has_run) {
            match &outcome {
                Ok(()) if has_run => job.work.finish(Ok(())),
                Err(failed) if has_run && failed.is_in_doubt => job.work.finish(Err(failed.error.clone())),
                // One device's lock or damaged record must not fail the others.
                _ => self.run_alone(job),
            }
        }
    }

    fn run_alone<About: Send + 'static>(&self, job: Job<About>) {
        let connections = self.clone();
        self.runtime.spawn(async move {
            let (job, outcome) = match connections.transact(job).await? {
                (job, Err(Failed { is_in_doubt: false, is_connections_fault: true, .. }))
                    if Instant::now() < job.deadline =>
                {
                    connections.transact(job).await?
                }
                first => first,
            };
            job.work.finish(outcome.map_err(|failed| failed.error));
            Some(())
        });
    }

    /// Gives the job back, unless the server is stopping.
    async fn transact<About: Send + 'static>(
        &self,
        mut job: Job<About>,
    ) -> Option<(Job<About>, Result<(), Failed>)> {
        let store = match self.take(job.deadline).await {
            Ok(store) => store,
            Err(error) => return Some((job, Err(error.into()))),
        };
        let running = self.pool.manager().threads.spawn_blocking(move || {
            let outcome = attempt(store, job.access, |tables| job.work.run(tables));
            (job, outcome)
        });
        running.await.ok()
    }
}

fn attempt(
    mut pooled: Object<Connector>,
    access: Access,
    work: impl FnOnce(&mut Transaction) -> Result<()>,
) -> Result<(), Failed> {
    let mut has_reached_commit = false;
    let result = pooled.transact(access, |tables| work(tables).inspect(|()| has_reached_commit = true));
    let Err(error) = result else { return Ok(()) };
    let is_standby = matches!(error, StoreError::Standby(_));
    if !(is_standby || pooled.driver.is_lost()) {
        return Err(error.into());
    }
    // The idle connections go to the same server, which has restarted or been replaced.
    Object::pool(&pooled).map(|pool| pool.retain(|_, _| false));
    drop(Object::take(pooled));
    let is_in_doubt = has_reached_commit && access != Access::Read && !is_standby;
    Err(Failed { error, is_in_doubt, is_connections_fault: true })
}
