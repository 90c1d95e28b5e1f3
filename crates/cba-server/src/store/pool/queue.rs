//! Jobs that wait for a thread. A channel would wake that thread for each one, also while it gathers a batch.

use std::{
    sync::{Condvar, Mutex, PoisonError},
    time::Duration,
};

use super::work::MAX_BATCH;
use crate::sync::lock;

struct Waiting<T> {
    jobs: Vec<T>,
    /// The count of jobs at which the thread is woken.
    wanted: usize,
    is_closed: bool,
}

pub(super) struct Queue<T> {
    waiting: Mutex<Waiting<T>>,
    filled: Condvar,
}

impl<T> Queue<T> {
    pub(super) fn new() -> Self {
        Self {
            waiting: Mutex::new(Waiting { jobs: Vec::new(), wanted: 0, is_closed: false }),
            filled: Condvar::new(),
        }
    }

    /// Gives the job back if the queue is closed.
    pub(super) fn push(&self, job: T) -> Result<(), T> {
        let mut waiting = lock(&self.waiting);
        if waiting.is_closed {
            return Err(job);
        }
        waiting.jobs.push(job);
        let is_filled = waiting.jobs.len() == waiting.wanted;
        drop(waiting);
        if is_filled {
            self.filled.notify_one();
        }
        Ok(())
    }

    pub(super) fn close(&self) {
        lock(&self.waiting).is_closed = true;
        self.filled.notify_one();
    }

    /// Closes it, and drops the jobs that wait.
    pub(super) fn abandon(&self) {
        self.close();
        // Outside the lock: a job may hold the last reference to whatever closes this queue.
        let jobs = std::mem::take(&mut lock(&self.waiting).jobs);
        drop(jobs);
    }

    /// Waits for `count` jobs, and after `patience` for any. There are none once it is closed and empty.
    pub(super) fn next_batch(&self, count: usize, patience: Duration) -> Option<Vec<T>> {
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
    std::thread::scope(|scope| {
        let batch = scope.spawn(|| queue.next_batch(3, long));
        (0..3).try_for_each(|job| queue.push(job)).unwrap();
        assert_eq!(batch.join().unwrap(), Some(vec![0, 1, 2]));

        let batch = scope.spawn(|| queue.next_batch(3, Duration::from_millis(1)));
        std::thread::sleep(Duration::from_millis(20));
        queue.push(3).unwrap();
        assert_eq!(batch.join().unwrap(), Some(vec![3]));

        let batches = scope.spawn(|| Vec::from_iter(std::iter::from_fn(|| queue.next_batch(3, long))));
        queue.push(4).unwrap();
        queue.close();
        assert_eq!((batches.join().unwrap(), queue.push(5)), (vec![vec![4]], Err(5)));
    });
}
