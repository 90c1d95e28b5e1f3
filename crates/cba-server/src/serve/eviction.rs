//! Tells a connection's task that it must make room.

use std::{hash::Hash, sync::Arc};

use cba_connections::{ConnectionLimit, CountedConnection};
use tokio::sync::Notify;

/// Counts a connection against a limit, until this is dropped.
pub(super) struct Evictable {
    notice: Arc<Notify>,
    _counted: CountedConnection,
}

impl Evictable {
    pub(super) fn admit<Owner: Copy + Eq + Hash + Send + Sync + 'static>(
        limit: &ConnectionLimit<Owner>,
        owner: Owner,
    ) -> Self {
        let notice = Arc::new(Notify::new());
        Self { notice: notice.clone(), _counted: limit.admit(owner, move || notice.notify_one()) }
    }

    /// Resolves, once, when the connection must make room.
    pub(super) async fn evicted(&self) {
        self.notice.notified().await;
    }
}
