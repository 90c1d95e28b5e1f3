//! One thread reads and one writes. All the writes that are waiting share one transaction, and so one
//! flush to disk.

use std::{
    io,
    path::Path,
    sync::mpsc,
    thread::{self, JoinHandle},
    time::Instant,
};

use tokio::sync::oneshot;

use super::{MAX_WAIT, stopped, too_slow};
use crate::store::{
    Location, Result, Store, StoreError, Transaction, driver::Access, sqlite::checkpoint_until,
};

const MAX_BATCH: usize = 256;

trait Work: Send {
    fn run(&mut self, transaction: &mut Transaction) -> Result<()>;

    /// Reports how the transaction of the last run ended.
    fn finish(self: Box<Self>, outcome: Result<()>);
}

struct Call<F, T> {
    work: F,
    value: Option<T>,
    reply: oneshot::Sender<Result<T>>,
}

impl<T: Send, F: FnMut(&mut Transaction) -> Result<T> + Send> Work for Call<F, T> {
    fn run(&mut self, transaction: &mut Transaction) -> Result<()> {
        (self.work)(transaction).map(|value| self.value = Some(value))
    }

    fn finish(self: Box<Self>, outcome: Result<()>) {
        let Self { value, reply, .. } = *self;
        let _ = reply.send(outcome.and_then(|()| value.ok_or_else(stopped)));
    }
}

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

    pub(super) async fn run<T: Send + 'static>(
        &self,
        access: Access,
        work: impl FnMut(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (queue, (reply, result)) =
            (if access == Access::Read { &self.reads } else { &self.writes }, oneshot::channel());
        let work = Box::new(Call { work, value: None, reply });
        queue.send(Job { access, queued: Instant::now(), work }).map_err(|_| stopped())?;
        result.await.map_err(|_| stopped())?
    }
}

struct Worker {
    location: Location,
    store: Option<Store>,
}

impl Worker {
    fn serve(mut self, jobs: &mpsc::Receiver<Job>) {
        while let Ok(first) = jobs.recv() {
            let batch = std::iter::once(first).chain(jobs.try_iter()).take(MAX_BATCH);
            let (fresh, stale): (Vec<_>, Vec<_>) = batch.partition(|job| job.queued.elapsed() < MAX_WAIT);
            for job in stale {
                job.work.finish(Err(too_slow()));
            }
            if !fresh.is_empty() {
                self.complete(fresh);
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
