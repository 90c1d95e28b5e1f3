//! One thread reads and one writes. All the writes that are waiting share one transaction, and so one
//! flush to disk.

use std::{
    io,
    path::Path,
    sync::mpsc,
    thread::{self, JoinHandle},
};

use super::lane::{Job, Lane};
use crate::store::{Location, Result, Store, StoreError, driver::Access, sqlite::checkpoint_until};

pub(super) struct Lanes {
    reads: Lane<()>,
    writes: Lane<()>,
    _checkpoints: mpsc::Sender<()>,
}

impl Lanes {
    /// The lanes and their threads, which end once those are dropped.
    pub(super) fn start(path: &Path) -> io::Result<(Self, Vec<JoinHandle<()>>)> {
        let lane = |name| {
            let mut worker = Worker { location: Location::Sqlite(path.into()), store: None };
            Lane::start(name, move |batch| worker.complete(batch))
        };
        let ((reads, reader), (writes, writer)) = (lane("store-read")?, lane("store-write")?);
        let ((_checkpoints, stop), path) = (mpsc::channel(), path.to_owned());
        let checkpointer = thread::Builder::new()
            .name("store-checkpoint".into())
            .spawn(move || checkpoint_until(&path, &stop))?;
        Ok((Self { reads, writes, _checkpoints }, vec![reader, writer, checkpointer]))
    }

    pub(super) fn submit(&self, job: Job<()>) {
        if job.access == Access::Read { &self.reads } else { &self.writes }.push(job);
    }
}

struct Worker {
    location: Location,
    store: Option<Store>,
}

impl Worker {
    fn complete(&mut self, mut batch: Vec<Job<()>>) {
        match self.transact(&mut batch) {
            // One device's damaged record must not fail the others.
            Err(StoreError::Damaged(_) | StoreError::Other(_)) if batch.len() > 1 => {
                batch.into_iter().for_each(|job| self.complete(vec![job]));
            }
            outcome => batch.into_iter().for_each(|job| job.work.finish(outcome.clone())),
        }
    }

    fn transact(&mut self, batch: &mut [Job<()>]) -> Result<()> {
        // Taken out, so that a panic closes it and its transaction.
        let mut store = self.store.take().map_or_else(|| Store::open(&self.location), Ok)?;
        let access = batch.iter().map(|job| job.access).max().unwrap_or(Access::Read);
        let outcome = store.transact(access, |all| batch.iter_mut().try_for_each(|job| job.work.run(all)));
        self.store = Some(store);
        outcome
    }
}
