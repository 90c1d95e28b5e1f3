//! The store as the network threads use it.

mod lane;
mod postgres;
mod sqlite;
mod work;

use std::{
    io,
    sync::Mutex,
    thread::JoinHandle,
    time::{Duration, Instant},
};

use lane::Job;
use tokio::runtime::Handle;

use super::{Location, Result, StoreError, Subject, Transaction, driver::Access};
use crate::{keys::random, sync::lock};

/// Work that has waited this long fails unrun, so that an outage leaves no pile behind.
const MAX_WAIT: Duration = Duration::from_secs(20);
/// More than a proof or an enrolment writes, so that the last free page does not pass for a recovery.
const RECOVERY_PROBE_LEN: usize = 256 * 1024;

fn stopped() -> StoreError {
    StoreError::Unavailable("the server is stopping".into())
}

fn too_slow() -> StoreError {
    StoreError::Unavailable("it is too slow".into())
}

enum Backend {
    Sqlite(sqlite::Lanes),
    Postgres(postgres::Lanes),
}

/// Work may be run again after a failed transaction, so it must have no effect outside the store.
pub(crate) struct Pool {
    backend: Backend,
    write_fault: Mutex<Option<StoreError>>,
}

impl Pool {
    /// The pool, and the threads to wait for once it is dropped.
    pub(crate) fn start(
        location: &Location,
        connections: usize,
        runtime: &Handle,
    ) -> io::Result<(Self, Vec<JoinHandle<()>>)> {
        let (backend, threads) = match location {
            Location::Sqlite(path) => {
                let (lanes, threads) = sqlite::Lanes::start(path)?;
                (Backend::Sqlite(lanes), threads)
            }
            Location::Postgres(_) => {
                (Backend::Postgres(postgres::Lanes::start(location, connections, runtime)?), Vec::new())
            }
        };
        Ok((Self { backend, write_fault: Mutex::default() }, threads))
    }

    /// For work on the fleet, or on several devices.
    pub(crate) fn fleet(&self) -> Scope<'_> {
        Scope { pool: self, subject: None }
    }

    /// For work that touches no other device, and locks nothing else. It may share a transaction.
    pub(crate) fn about(&self, subject: Subject) -> Scope<'_> {
        Scope { pool: self, subject: Some(subject) }
    }

    /// Why the database takes no writes, from the first that failed until a probe succeeds.
    pub(crate) fn write_fault(&self) -> Option<StoreError> {
        lock(&self.write_fault).clone()
    }

    /// Tries a write, to learn of a fault or a recovery while no device is asking.
    pub(crate) async fn probe_writes(&self) {
        let was_faulty = self.write_fault().is_some();
        // Random, so that it cannot be compressed.
        let blocks = if was_faulty { RECOVERY_PROBE_LEN / 64 } else { 1 };
        let filler: Vec<_> = (0..blocks).flat_map(|_| random().unwrap_or([0; 64])).collect();
        let result = self.fleet().write(move |tables| tables.write_probe(&filler)).await;
        if was_faulty || result.is_err() {
            *lock(&self.write_fault) = result.err();
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pool: &'a Pool,
    subject: Option<Subject>,
}

impl Scope<'_> {
    /// Reads from a snapshot that holds all that was committed before the call.
    pub(crate) async fn read<T: Send + 'static>(
        self,
        work: impl FnMut(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run(Access::Read, work).await
    }

    /// Returns once the changes are durable.
    pub(crate) async fn write<T: Send + 'static>(
        self,
        work: impl FnMut(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run(Access::Write, work).await
    }

    /// Returns once every replica sees the changes. A power cut may still lose them.
    pub(crate) async fn note<T: Send + 'static>(
        self,
        work: impl FnMut(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run(Access::Note, work).await
    }

    pub(crate) async fn run<T: Send + 'static>(
        self,
        access: Access,
        work: impl FnMut(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (work, result) = work::call(work);
        let job = Job { access, about: (), deadline: Instant::now() + MAX_WAIT, work };
        match &self.pool.backend {
            Backend::Sqlite(lanes) => lanes.submit(job),
            Backend::Postgres(lanes) => lanes.submit(job, self.subject),
        }
        let result = result.await;
        // Other errors may concern one device alone, and are left to the probe.
        if let Err(
            fault @ (StoreError::Full
            | StoreError::Disk(_)
            | StoreError::ReadOnly(_)
            | StoreError::Forbidden(_)
            | StoreError::Standby(_)),
        ) = &result
            && access != Access::Read
        {
            *lock(&self.pool.write_fault) = Some(fault.clone());
        }
        result
    }
}

#[test]
fn work_that_panics_fails_alone_and_changes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let (location, name) = (Location::Sqlite(dir.path().join("db")), "door".parse().unwrap());
    super::Store::create(&location, |_| Ok::<_, StoreError>(())).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let (pool, _) = Pool::start(&location, 1, runtime.handle()).unwrap();
    let faulty =
        pool.fleet().write::<()>(move |tables| panic!("{:?}", tables.lock_or_add_device(&name).unwrap()));
    assert_eq!(runtime.block_on(faulty), Err(stopped()));
    assert_eq!(runtime.block_on(pool.fleet().write(move |tables| tables.device(&name))), Ok(None));
}
