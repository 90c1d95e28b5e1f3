//! Lets one thread end the calls that another makes to the TEE.

use std::{
    sync::{
        Arc, Condvar, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

type Interrupt = Box<dyn Fn() + Send>;

/// Once it is requested, it stays so.
#[derive(Default)]
pub(crate) struct Cancellation {
    pub(crate) requested: Arc<AtomicBool>,
    /// What cancels the call that is under way.
    interrupt: Mutex<Option<Interrupt>>,
    woken: Condvar,
}

impl Cancellation {
    /// Repeat this until the caller has ended: a call that is only just beginning can miss it.
    pub(crate) fn request(&self) {
        self.requested.store(true, Ordering::Relaxed);
        let interrupt = self.interrupt();
        self.woken.notify_all();
        if let Some(interrupt) = &*interrupt {
            interrupt();
        }
    }

    /// Waits for `time`, or until it is requested, and says whether it is.
    pub(crate) fn comes_within(&self, time: Duration) -> bool {
        let is_requested = || self.requested.load(Ordering::Relaxed);
        drop(self.woken.wait_timeout_while(self.interrupt(), time, |_| !is_requested()));
        is_requested()
    }

    /// Makes a call that `interrupt` can cancel. That never runs after this has returned.
    #[cfg(feature = "optee")]
    pub(crate) fn during<T>(&self, interrupt: Interrupt, call: impl FnOnce() -> T) -> T {
        *self.interrupt() = Some(interrupt);
        let result = call();
        *self.interrupt() = None;
        result
    }

    fn interrupt(&self) -> MutexGuard<'_, Option<Interrupt>> {
        self.interrupt.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
