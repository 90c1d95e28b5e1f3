//! A thread that does jobs in batches. A channel would wake it for each job, also while it gathers a batch.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, Condvar, Mutex, PoisonError},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use super::{too_slow, work::Work};
use crate::{store::driver::Access, sync::lock};

/// The most that share a transaction.
const MAX_BATCH: usize = 256;
/// A transaction costs far more than the work in it. So after one that was shared, the next waits this long for so many.
const GATHERING: Duration = Duration::from_millis(8);
const GOOD_BATCH: usize = 16;

pub(super) struct Job<About> {
    pub(super) access: Access,
    pub(super) about: About,
    /// From then on it fails unrun.
    pub(super) deadline: Instant,
    pub(super) work: Box<dyn Work>,
}

/// Once it is dropped, its thread does the jobs that are left, and ends.
pub(super) struct Lane<About>(Arc<Queue<Job<About>>>);

impl<About: Send + 'static> Lane<About> {
    /// `complete` is given no empty batch. If it panics, the jobs of that batch fail.
    pub(super) fn start(
        name: &str,
        mut complete: impl FnMut(Vec<Job<About>>) + Send + 'static,
    ) -> io::Result<(Self, JoinHandle<()>)> {
        let queue = Arc::new(Queue::<Job<About>>::new());
        let lane = Self(queue.clone());
        let serve = move || {
            let mut patience = Duration::ZERO;
            while let Some(batch) = queue.next_batch(GOOD_BATCH, patience) {
                let (fresh, stale): (Vec<_>, Vec<_>) =
                    batch.into_iter().partition(|job| Instant::now() < job.deadline);
                stale.into_iter().for_each(|job| job.work.finish(Err(too_slow())));
                patience = if fresh.len() > 1 { GATHERING } else { Duration::ZERO };
                if !fresh.is_empty() {
                    let _ = catch_unwind(AssertUnwindSafe(|| complete(fresh)));
                }
            }
        };
        Ok((lane, thread::Builder::new().name(name.into()).spawn(serve)?))
    }

    pub(super) fn push(&self, job: Job<About>) {
        self.0.push(job);
    }
}

impl<About> Drop for Lane<About> {
    fn drop(&mut self) {
        self.0.close();
    }
}

struct Waiting<T> {
    jobs: Vec<T>,
    /// The count of jobs at which the thread is woken.
    wanted: usize,
    is_closed: bool,
}

struct Queue<T> {
    waiting: Mutex<Waiting<T>>,
    filled: Condvar,
}

impl<T> Queue<T> {
    fn new() -> Self {
        Self {
            waiting: Mutex::new(Waiting { jobs: Vec::new(), wanted: 0, is_closed: false }),
            filled: Condvar::new(),
        }
    }

    fn push(&self, job: T) {
        let mut waiting = lock(&self.waiting);
        waiting.jobs.push(job);
        let is_filled = waiting.jobs.len() == waiting.wanted;
        drop(waiting);
        if is_filled {
            self.filled.notify_one();
        }
    }

    fn close(&self) {
        lock(&self.waiting).is_closed = true;
        self.filled.notify_one();
    }

    /// Waits for `count` jobs, and after `patience` for any. There are none once it is closed and empty.
    fn next_batch(&self, count: usize, patience: Duration) -> Option<Vec<T>> {
        let is_short = |waiting: &mut Waiting<T>| waiting.jobs.len() < waiting.wanted && !waiting.is_closed;
        let mut waiting = lock(&self.waiting);
        waiting.wanted = count;
        waiting = self
            .filled
            .wait_timeout_while(waiting, patience, is_short)
            .unwrap_or_else(PoisonError::into_inner)
            .0;
        waiting.wanted = 1;
        waiting = self.filled.wait_while(waiting, is_short).unwrap_or_else(PoisonError::into_inner);
        waiting.wanted = 0;
        let count = waiting.jobs.len().min(MAX_BATCH);
        (count > 0).then(|| waiting.jobs.drain(..count).collect())
    }
}

#[test]
fn a_batch_waits_for_its_count_or_its_time_and_closing_loses_no_job() {
    let (queue, long) = (Queue::new(), Duration::from_hours(1));
    thread::scope(|scope| {
        let batch = scope.spawn(|| queue.next_batch(3, long));
        (0..3).for_each(|job| queue.push(job));
        assert_eq!(batch.join().unwrap(), Some(vec![0, 1, 2]));

        let batch = scope.spawn(|| queue.next_batch(3, Duration::from_millis(1)));
        thread::sleep(Duration::from_millis(20));
        queue.push(3);
        assert_eq!(batch.join().unwrap(), Some(vec![3]));

        let batches = scope.spawn(|| Vec::from_iter(std::iter::from_fn(|| queue.next_batch(3, long))));
        queue.push(4);
        queue.close();
        assert_eq!(batches.join().unwrap(), [[4]]);
    });
}
