//! A pool of connections. Work on single devices shares transactions: whatever has waited while one ran goes
//! into the next. Other work, and any whose device is locked elsewhere, has a transaction to itself.

use std::{
    io,
    sync::{Arc, Mutex},
};

use deadpool::managed::{Manager, Metrics, Object, Pool, PoolError, RecycleError, RecycleResult};
use tokio::{
    runtime::Builder,
    sync::Notify,
    time::{Instant, timeout, timeout_at},
};

use super::{
    MAX_WAIT, stopped, too_slow,
    work::{GATHERING, GOOD_BATCH, MAX_BATCH, Work},
};
use crate::{
    store::{
        Location, Result, Store, StoreError, Subject, Transaction, driver::Access, runtime::PrivateRuntime,
    },
    sync::lock,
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

struct Job {
    access: Access,
    subject: Subject,
    deadline: Instant,
    work: Box<dyn Work>,
    has_run: bool,
}

/// Jobs that wait for the next shared transaction.
#[derive(Default)]
struct Lane {
    /// There is no list while the lane is idle.
    waiting: Mutex<Option<Vec<Job>>>,
    filled: Notify,
}

impl Lane {
    /// Says whether the lane was idle.
    fn push(&self, job: Job) -> bool {
        let mut waiting = lock(&self.waiting);
        let (was_idle, jobs) = (waiting.is_none(), waiting.get_or_insert_default());
        jobs.push(job);
        if jobs.len() == GOOD_BATCH {
            self.filled.notify_one();
        }
        was_idle
    }

    async fn until_filled(&self) {
        while lock(&self.waiting).as_ref().is_none_or(|jobs| jobs.len() < GOOD_BATCH) {
            self.filled.notified().await;
        }
    }

    /// The lane is idle once this gives nothing.
    fn next_batch(&self) -> Option<Vec<Job>> {
        let mut waiting = lock(&self.waiting);
        waiting.take_if(|jobs| jobs.is_empty());
        waiting.as_mut().map(|jobs| jobs.drain(..jobs.len().min(MAX_BATCH)).collect())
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

pub(super) struct Connections {
    pool: Pool<Connector>,
    reads: Lane,
    writes: Lane,
}

impl Connections {
    pub(super) fn new(location: &Location, count: usize) -> io::Result<Arc<Self>> {
        // An attempt to connect keeps its thread for a while after its caller has given up.
        let threads = PrivateRuntime::build(
            Builder::new_current_thread().thread_name("store").max_blocking_threads(2 * count),
        );
        let connector = Connector { location: location.clone(), threads: threads.map_err(io::Error::other)? };
        let pool = Pool::builder(connector).max_size(count).build().map_err(io::Error::other)?;
        Ok(Arc::new(Self { pool, reads: Lane::default(), writes: Lane::default() }))
    }

    pub(super) fn submit(self: &Arc<Self>, access: Access, subject: Option<Subject>, work: Box<dyn Work>) {
        let deadline = Instant::now() + MAX_WAIT;
        let Some(subject) = subject else { return self.run_alone(access, deadline, work) };
        if self.lane(access).push(Job { access, subject, deadline, work, has_run: false }) {
            tokio::spawn(self.clone().drain(access));
        }
    }

    fn lane(&self, access: Access) -> &Lane {
        if access == Access::Read { &self.reads } else { &self.writes }
    }

    async fn drain(self: Arc<Self>, access: Access) {
        while let Some(batch) = self.lane(access).next_batch() {
            let (fresh, stale): (Vec<_>, Vec<_>) =
                batch.into_iter().partition(|job| Instant::now() < job.deadline);
            stale.into_iter().for_each(|job| job.work.finish(Err(too_slow())));
            let is_shared = fresh.len() > 1;
            self.run_together(fresh).await;
            if is_shared {
                let _ = timeout(GATHERING, self.lane(access).until_filled()).await;
            }
        }
    }

    async fn run_together(self: &Arc<Self>, batch: Vec<Job>) {
        let Some(deadline) = batch.first().map(|job| job.deadline) else { return };
        let access = batch.iter().map(|job| job.access).fold(Access::Read, Access::max);
        let run = move |batch: &mut Vec<Job>, tables: &mut Transaction| {
            tables.prefetch(access, &batch.iter().map(|job| job.subject).collect::<Vec<_>>())?;
            batch.iter_mut().for_each(|job| job.has_run = tables.has_fetched(job.subject));
            batch.iter_mut().filter(|job| job.has_run).try_for_each(|job| job.work.run(tables))
        };
        let Some((batch, outcome)) = self.transact(access, deadline, batch, run).await else { return };
        for job in batch {
            match &outcome {
                Ok(()) if job.has_run => job.work.finish(Ok(())),
                Err(failed) if job.has_run && failed.is_in_doubt => {
                    job.work.finish(Err(failed.error.clone()))
                }
                // One device's lock or damaged record must not fail the others.
                _ => self.run_alone(job.access, job.deadline, job.work),
            }
        }
    }

    fn run_alone(self: &Arc<Self>, access: Access, deadline: Instant, work: Box<dyn Work>) {
        let connections = self.clone();
        let attempt = async move |work| {
            connections
                .transact(access, deadline, work, |work: &mut Box<dyn Work>, tables| work.run(tables))
                .await
        };
        tokio::spawn(async move {
            let (work, outcome) = match attempt(work).await? {
                (work, Err(Failed { is_in_doubt: false, is_connections_fault: true, .. }))
                    if Instant::now() < deadline =>
                {
                    attempt(work).await?
                }
                first => first,
            };
            work.finish(outcome.map_err(|failed| failed.error));
            Some(())
        });
    }

    /// Gives `work` back, unless the server is stopping.
    async fn transact<W: Send + 'static>(
        &self,
        access: Access,
        deadline: Instant,
        mut work: W,
        run: impl FnOnce(&mut W, &mut Transaction) -> Result<()> + Send + 'static,
    ) -> Option<(W, Result<(), Failed>)> {
        let store = match timeout_at(deadline, self.pool.get()).await {
            Ok(Ok(store)) => store,
            Ok(Err(PoolError::Backend(error))) => return Some((work, Err(error.into()))),
            Ok(Err(_)) => return None,
            Err(_) => return Some((work, Err(too_slow().into()))),
        };
        let running = self.pool.manager().threads.spawn_blocking(move || {
            let outcome = attempt(store, access, |tables| run(&mut work, tables));
            (work, outcome)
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
