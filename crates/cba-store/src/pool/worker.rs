//! A thread with a connection, which does jobs in batches. All that has waited shares one transaction, and so
//! one flush to disk.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc::{Receiver, Sender},
    },
    time::Instant,
};

use super::{Subject, work::Work};
use crate::{Access, Database, Result, Store, StoreError, Transaction};

const MAX_BATCH: usize = 256;

pub(super) struct Job {
    pub(super) access: Access,
    /// Only a job that has one may share a transaction.
    pub(super) about: Option<Subject>,
    /// From then on it fails unrun.
    pub(super) deadline: Instant,
    pub(super) work: Box<dyn Work>,
}

/// How a transaction failed.
struct Failed {
    error: StoreError,
    /// Another connection might do.
    is_connections_fault: bool,
    /// It must not run again: it may have been committed, or no connection could be made.
    is_final: bool,
}

pub(super) struct Worker {
    pub(super) database: Database,
    /// Counts the lost connections. The others go to the same server, which has restarted or been replaced.
    pub(super) losses: Arc<AtomicU64>,
    /// With the count of losses when it was made.
    pub(super) store: Option<(Store, u64)>,
}

impl Worker {
    /// One device's lock, damaged record or panic must not fail the others, so such a batch's jobs go `alone`.
    pub(super) fn run_together(mut self, queue: &Receiver<Job>, alone: &Sender<Job>) {
        while let Ok(first) = queue.recv() {
            let waiting = [first].into_iter().chain(queue.try_iter().take(MAX_BATCH - 1));
            let mut batch = Vec::from_iter(waiting.filter_map(fresh));
            let Some(access) = batch.iter().map(|job| job.access).max() else { continue };
            let mut runs = vec![true; batch.len()];
            let outcome = self.transact(access, |tables| {
                runs = tables.load_free(&Vec::from_iter(batch.iter().filter_map(|job| job.about)))?;
                batch
                    .iter_mut()
                    .zip(&runs)
                    .filter(|(_, runs)| **runs)
                    .try_for_each(|(job, _)| job.work.run(tables))
            });
            for (job, has_run) in batch.into_iter().zip(runs) {
                match &outcome {
                    Ok(()) if has_run => job.work.finish(Ok(())),
                    Err(failed) if has_run && failed.is_final => job.work.finish(Err(failed.error.clone())),
                    _ => _ = alone.send(job),
                }
            }
        }
    }

    pub(super) fn run_alone(mut self, queue: &Mutex<Receiver<Job>>) {
        let next = || queue.lock().ok()?.recv().ok();
        for mut job in std::iter::from_fn(next).filter_map(fresh) {
            let mut attempt = || self.transact(job.access, |tables| job.work.run(tables));
            let outcome = match attempt() {
                Err(Failed { is_connections_fault: true, is_final: false, .. })
                    if Instant::now() < job.deadline =>
                {
                    attempt()
                }
                first => first,
            };
            job.work.finish(outcome.map_err(|failed| failed.error));
        }
    }

    fn transact(
        &mut self,
        access: Access,
        work: impl FnOnce(&mut Transaction) -> Result<()>,
    ) -> Result<(), Failed> {
        let losses = self.losses.load(Relaxed);
        let kept = self.store.take().filter(|(store, known)| *known == losses && !store.driver.is_lost());
        let store = kept.map_or_else(|| self.database.open(), |(store, _)| Ok(store));
        let mut store =
            store.map_err(|error| Failed { error, is_connections_fault: true, is_final: true })?;
        let mut has_reached_commit = false;
        let result =
            store.transact(access, true, |tables| work(tables).inspect(|()| has_reached_commit = true));
        let is_standby = matches!(result, Err(StoreError::Standby(_)));
        let is_connections_fault = result.is_err() && (is_standby || store.driver.is_lost());
        if is_connections_fault {
            self.losses.fetch_add(1, Relaxed);
        } else {
            self.store = Some((store, losses));
        }
        let is_final = is_connections_fault && has_reached_commit && access != Access::Read && !is_standby;
        result.map_err(|error| Failed { error, is_connections_fault, is_final })
    }
}

fn fresh(job: Job) -> Option<Job> {
    if Instant::now() < job.deadline {
        return Some(job);
    }
    job.work.finish(Err(StoreError::Unavailable("it is too slow".into())));
    None
}
