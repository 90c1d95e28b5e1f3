//! One thread reads and one writes. All the writes that are waiting share one transaction, and so one
//! flush to disk.

use std::{
    io,
    path::Path,
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use super::{
    MAX_WAIT,
    queue::Queue,
    stopped, too_slow,
    work::{GATHERING, GOOD_BATCH, Work},
};
use crate::store::{Location, Result, Store, StoreError, driver::Access, sqlite::checkpoint_until};

struct Job {
    access: Access,
    queued: Instant,
    work: Box<dyn Work>,
}

pub(super) struct Queues {
    reads: Arc<Queue<Job>>,
    writes: Arc<Queue<Job>>,
    _checkpoints: mpsc::Sender<()>,
}

impl Drop for Queues {
    fn drop(&mut self) {
        self.reads.close();
        self.writes.close();
    }
}

impl Queues {
    /// The queues and their threads, which end once those are dropped.
    pub(super) fn start(path: &Path) -> io::Result<(Self, Vec<JoinHandle<()>>)> {
        let queue = |name: &str| {
            let queue = Arc::new(Queue::new());
            let worker = Worker { location: Location::Sqlite(path.into()), store: None, jobs: queue.clone() };
            io::Result::Ok((queue, thread::Builder::new().name(name.into()).spawn(move || worker.serve())?))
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
        if let Err(unsent) = queue.push(Job { access, queued: Instant::now(), work }) {
            unsent.work.finish(Err(stopped()));
        }
    }
}

struct Worker {
    location: Location,
    store: Option<Store>,
    jobs: Arc<Queue<Job>>,
}

/// After a panic, nobody must be left waiting for it.
impl Drop for Worker {
    fn drop(&mut self) {
        self.jobs.abandon();
    }
}

impl Worker {
    fn serve(mut self) {
        let mut patience = Duration::ZERO;
        while let Some(batch) = self.jobs.next_batch(GOOD_BATCH, patience) {
            let (fresh, stale): (Vec<_>, Vec<_>) =
                batch.into_iter().partition(|job| job.queued.elapsed() < MAX_WAIT);
            for job in stale {
                job.work.finish(Err(too_slow()));
            }
            patience = if fresh.len() > 1 { GATHERING } else { Duration::ZERO };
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

#[test]
fn work_behind_a_panic_fails_and_does_not_wait() {
    use futures_util::FutureExt;
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    Store::create(&Location::Sqlite(path.clone()), |_| Ok::<_, StoreError>(())).unwrap();
    let (queues, mut threads) = Queues::start(&path).unwrap();
    let turns = Arc::new(std::sync::Barrier::new(2));
    let own = turns.clone();
    let (faulty, _) = super::work::call::<()>(move |_| panic!("{:?}", [own.wait(), own.wait()]));
    let (behind, result) = super::work::call(|_| Ok(()));
    queues.submit(Access::Write, faulty);
    turns.wait();
    queues.submit(Access::Write, behind);
    turns.wait();
    threads.remove(1).join().unwrap_err();
    assert_eq!(result.now_or_never(), Some(Err(stopped())));
}
