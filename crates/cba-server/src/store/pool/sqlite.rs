//! One thread reads and one writes. All the writes that are waiting share one transaction, and so one
//! flush to disk.

use std::{
    io, iter,
    path::Path,
    sync::mpsc,
    thread::{self, JoinHandle},
    time::Instant,
};

use super::{
    MAX_WAIT, stopped, too_slow,
    work::{GATHERING, GOOD_BATCH, MAX_BATCH, Work},
};
use crate::store::{Location, Result, Store, StoreError, driver::Access, sqlite::checkpoint_until};

struct Job {
    access: Access,
    queued: Instant,
    work: Box<dyn Work>,
}

pub(super) struct Queues {
    reads: mpsc::Sender<Job>,
    writes: mpsc::Sender<Job>,
    _checkpoints: mpsc::Sender<()>,
}

impl Queues {
    /// The queues and their threads, which end once those are dropped.
    pub(super) fn start(path: &Path) -> io::Result<(Self, Vec<JoinHandle<()>>)> {
        let queue = |name: &str| {
            let (sender, jobs) = mpsc::channel();
            let worker = Worker { location: Location::Sqlite(path.into()), store: None };
            io::Result::Ok((
                sender,
                thread::Builder::new().name(name.into()).spawn(move || worker.serve(&jobs))?,
            ))
        };
        let ((reads, reader), (writes, writer)) = (queue("store-read")?, queue("store-write")?);
        let ((_checkpoints, stop), path) = (mpsc::channel(), path.to_owned());
        let checkpointer = thread::Builder::new()
            .name("store-checkpoint".into())
            .spawn(move || checkpoint_until(&path, &stop))?;
        Ok((Self { reads, writes, _checkpoints }, vec![reader, writer, checkpointer]))
    }

    pub(super) fn submit(&self, access: Access, work: Box<dyn Work>) {
        let queue = if access == Access::Read { &self.reads } else { &self.writes };
        if let Err(unsent) = queue.send(Job { access, queued: Instant::now(), work }) {
            unsent.0.work.finish(Err(stopped()));
        }
    }
}

struct Worker {
    location: Location,
    store: Option<Store>,
}

impl Worker {
    fn serve(mut self, jobs: &mpsc::Receiver<Job>) {
        let mut gathers_until = Instant::now();
        while let Ok(first) = jobs.recv() {
            let next = || jobs.recv_timeout(gathers_until.saturating_duration_since(Instant::now())).ok();
            let gathered = iter::once(first).chain(iter::from_fn(next)).take(GOOD_BATCH);
            let batch = gathered.chain(jobs.try_iter()).take(MAX_BATCH);
            let (fresh, stale): (Vec<_>, Vec<_>) = batch.partition(|job| job.queued.elapsed() < MAX_WAIT);
            for job in stale {
                job.work.finish(Err(too_slow()));
            }
            let count = fresh.len();
            if count > 0 {
                self.complete(fresh);
            }
            if count > 1 {
                gathers_until = Instant::now() + GATHERING;
            }
        }
    }

    fn complete(&mut self, mut batch: Vec<Job>) {
        match self.transact(&mut batch) {
            // One device's damaged record must not fail the others.
            Err(StoreError::Damaged(_) | StoreError::Other(_)) if batch.len() > 1 => {
                batch.into_iter().for_each(|job| self.complete(vec![job]));
            }
            outcome => batch.into_iter().for_each(|job| job.work.finish(outcome.clone())),
        }
    }

    fn transact(&mut self, batch: &mut [Job]) -> Result<()> {
        let store = match &mut self.store {
            Some(store) => store,
            empty => empty.insert(Store::open(&self.location)?),
        };
        let access = batch.iter().map(|job| job.access).max().unwrap_or(Access::Read);
        store.transact(access, |all| batch.iter_mut().try_for_each(|job| job.work.run(all)))
    }
}
