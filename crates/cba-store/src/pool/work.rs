//! Work that shares a transaction with other work, and whose caller waits for its result.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tokio::sync::oneshot;

use super::stopped;
use crate::{Result, StoreError, Transaction};

pub(super) trait Work: Send {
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
        let result = catch_unwind(AssertUnwindSafe(|| (self.work)(transaction)));
        result
            .map_err(|_| StoreError::Other("the server's work panicked".into()))?
            .map(|value| self.value = Some(value))
    }

    fn finish(self: Box<Self>, outcome: Result<()>) {
        let Self { value, reply, .. } = *self;
        let _ = reply.send(outcome.and_then(|()| value.ok_or_else(stopped)));
    }
}

/// The work, and its result once it is finished.
pub(super) fn call<T: Send + 'static>(
    work: impl FnMut(&mut Transaction) -> Result<T> + Send + 'static,
) -> (Box<dyn Work>, impl Future<Output = Result<T>>) {
    let (reply, result) = oneshot::channel();
    (Box::new(Call { work, value: None, reply }), async { result.await.map_err(|_| stopped())? })
}
