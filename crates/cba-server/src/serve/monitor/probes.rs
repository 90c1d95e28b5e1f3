//! `/metrics`, `/healthz` and `/readyz`, which name no device and are open to all.

use std::sync::atomic::Ordering::Relaxed;

use cba_store::StoreError;

use crate::serve::replica::Replica;

/// Why the server cannot serve devices, if it cannot.
pub(super) fn obstacle(replica: &Replica) -> Option<&'static str> {
    match (replica.admission.is_stopping(), replica.can_read.load(Relaxed)) {
        (true, _) => Some("stopping"),
        (_, false) => Some("the database is not available"),
        _ => replica.store.write_fault().map(|fault| match fault {
            StoreError::Full => "the database's disk is full",
            _ => "the database takes no writes",
        }),
    }
}

pub(super) fn metrics(replica: &Replica) -> String {
    let metrics = &replica.metrics;
    let strangers = replica.strangers.count() + replica.invitees.count();
    for (kind, count) in [("device", replica.devices.count()), ("stranger", strangers)] {
        metrics.connections.get_or_create(&[("kind", kind)]).set(count as i64);
    }
    metrics.exchanges.set(replica.admission.exchanges() as i64);
    metrics.backlog.set(replica.admission.backlog() as i64);
    metrics.ready.set(obstacle(replica).is_none().into());
    metrics.text()
}
