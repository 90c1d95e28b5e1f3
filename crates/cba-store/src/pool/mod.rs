//! The store as a running server uses it.

mod work;
mod worker;

use std::{
    io,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        mpsc::{Sender, channel},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use cba_policy::AttemptId;
use cba_proto::DeviceName;
use worker::{Job, Worker};

use crate::{Access, Database, Result, StoreError, Transaction, random};

/// Work that has waited this long fails unrun, so that an outage leaves no pile behind.
const MAX_WAIT: Duration = Duration::from_secs(20);
/// More than a proof or an enrolment writes, so that the last free page does not pass for a recovery.
const RECOVERY_PROBE_LEN: usize = 256 * 1024;

fn stopped() -> StoreError {
    StoreError::Unavailable("the server is stopping".into())
}

/// The one device that some work locks, and the proof whose verdict it may look for.
#[derive(Clone, Copy)]
pub struct Subject(pub DeviceName, pub Option<AttemptId>);

/// Work on single devices shares transactions: one connection reads for it, and one writes. Other work, and any
/// whose device is locked elsewhere, has a transaction to itself on one of the others.
pub struct Pool {
    reads: Sender<Job>,
    writes: Sender<Job>,
    alone: Sender<Job>,
    write_fault: Mutex<Option<StoreError>>,
}

impl Pool {
    /// The pool, with at least three connections, and its threads, which end once it is dropped.
    pub fn start(database: &Database, connections: usize) -> io::Result<(Self, Vec<JoinHandle<()>>)> {
        let ((alone, queue), losses, mut threads) = (channel(), Arc::default(), Vec::new());
        let worker = || Worker { database: database.clone(), losses: Arc::clone(&losses), store: None };
        let (queue, named) = (Arc::new(Mutex::new(queue)), || thread::Builder::new().name("store".into()));
        for _ in 2..connections.max(3) {
            let (worker, queue) = (worker(), queue.clone());
            threads.push(named().spawn(move || worker.run_alone(&queue))?);
        }
        let mut lane = || {
            let ((lane, queue), worker, alone) = (channel(), worker(), alone.clone());
            threads.push(named().spawn(move || worker.run_together(&queue, &alone))?);
            io::Result::Ok(lane)
        };
        Ok((Self { reads: lane()?, writes: lane()?, alone, write_fault: Mutex::default() }, threads))
    }

    /// Runs work on the fleet, or `about` one device if it locks nothing else. It may be run again after a failed
    /// transaction, so it must have no effect outside the store.
    pub async fn run<T: Send + 'static>(
        &self,
        access: Access,
        about: Option<Subject>,
        work: impl FnMut(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        use StoreError::{Disk, Forbidden, Full, ReadOnly, Standby};
        let (work, result) = work::call(work);
        let queue = match (about, access) {
            (None, _) => &self.alone,
            (_, Access::Read) => &self.reads,
            _ => &self.writes,
        };
        _ = queue.send(Job { access, about, deadline: Instant::now() + MAX_WAIT, work });
        let result = result.await;
        // Other errors may concern one device alone, and are left to the probe.
        if let Err(fault @ (Full | Disk(_) | ReadOnly(_) | Forbidden(_) | Standby(_))) = &result
            && access != Access::Read
        {
            *self.fault() = Some(fault.clone());
        }
        result
    }

    /// Why the database takes no writes, from the first that failed until a probe succeeds.
    pub fn write_fault(&self) -> Option<StoreError> {
        self.fault().clone()
    }

    fn fault(&self) -> MutexGuard<'_, Option<StoreError>> {
        self.write_fault.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes that a server listens, as [`Transaction::note_listening`] does. That also shows a fault or a recovery
    /// while no device is asking. `has_listened` is asked at the moment of the note.
    pub async fn probe(&self, has_listened: impl Fn() -> bool + Send + 'static) -> Result<()> {
        let was_faulty = self.write_fault().is_some();
        let probe = self.run(Access::Write, None, move |tables| {
            if was_faulty {
                // Random, so that it cannot be compressed.
                let filler: Result<Vec<[u8; 64]>> = (0..RECOVERY_PROBE_LEN / 64).map(|_| random()).collect();
                tables.write_probe(filler?.as_flattened())?;
            }
            tables.note_listening(!was_faulty && has_listened())
        });
        let result = probe.await;
        if was_faulty || result.is_err() {
            *self.fault() = result.clone().err();
        }
        result
    }
}

#[test]
fn work_that_panics_fails_alone_and_changes_nothing() {
    use futures_util::FutureExt;
    let ((_dir, database), (go_on, gate)) = (crate::scratch(), channel());
    let (pool, _) = Pool::start(&database, 3).unwrap();
    let names = ["gate", "before", "faulty", "after"].map(|name| name.parse().unwrap());
    // The others wait behind this one, and so share a transaction.
    let (has_begun, begun) = channel();
    let hold = move |_: &mut Transaction| Ok(has_begun.send(()).map(|()| gate.recv()));
    let mut holding = Box::pin(pool.run(Access::Write, Some(Subject(names[0], None)), hold));
    assert!((&mut holding).now_or_never().is_none() && begun.recv().is_ok());
    let jobs = [1, 2, 3].map(|at| {
        let add = move |tables: &mut Transaction| tables.load_or_add(&names[at]).map(|_| assert_ne!(at, 2));
        let mut job = Box::pin(pool.run(Access::Write, Some(Subject(names[at], None)), add));
        assert!((&mut job).now_or_never().is_none());
        job
    });
    go_on.send(()).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    assert_eq!(jobs.map(|job| runtime.block_on(job).is_ok()), [true, false, true]);
    assert_eq!(database.open().unwrap().read(|tables| tables.device_names()), Ok(vec![names[3], names[1]]));
}
