//! Takes the waiting alerts to their webhooks.

use std::{collections::HashMap, sync::Arc, time::Duration};

use cba_store::{Access, StoreError, StoredWebhook, Transaction, clock};
use tokio::{task::JoinHandle, time::sleep};
use tracing::{debug, error, info, warn};

use crate::{
    error::{Error, Result},
    keys::random,
    serve::replica::Replica,
    webhook::{self, Sender, Untaken, Webhook},
};

pub(super) const DAMAGED_ALERT: &str = "a damaged alert is dropped; the audit log has what it told";
const POLL: Duration = Duration::from_millis(500);
/// If a replica dies with an alert in its hands, another sends it after this time.
const LEASE_SECONDS: u64 = 2 * webhook::TIMEOUT.as_secs();

/// Each webhook has a task of its own, so that one that hangs holds up no other.
pub(super) async fn run(replica: Arc<Replica>) {
    let (sender, mut tasks) = (Arc::new(Sender::default()), HashMap::<String, JoinHandle<()>>::new());
    loop {
        sleep(POLL).await;
        tasks.retain(|_, task| !task.is_finished());
        // The upkeep reports a database that is away.
        for stored in replica.store.run(Access::Read, None, with_due_alerts).await.unwrap_or_default() {
            let (replica, sender) = (replica.clone(), sender.clone());
            tasks.entry(stored.id.clone()).or_insert_with(|| {
                tokio::spawn(async move {
                    deliver(&replica, &sender, stored).await.unwrap_or_else(|error| debug!("{error}"));
                })
            });
        }
    }
}

fn with_due_alerts(tables: &mut Transaction) -> Result<Vec<StoredWebhook>, StoreError> {
    let mut webhooks = tables.webhooks()?;
    // An error is its own webhook's to meet.
    webhooks.retain(|one| !one.is_paused && !matches!(tables.due_alert(&one.id, clock::now()), Ok(None)));
    Ok(webhooks)
}

/// Sends alerts until none is due or one fails. So a webhook that is down is tried twice a second at most.
async fn deliver(replica: &Replica, sender: &Sender, stored: StoredWebhook) -> Result<()> {
    let (store, webhook) = (&replica.store, Webhook::open(&stored, &replica.sealer));
    let mut was_failing = stored.last_failure.is_some();
    loop {
        let id = stored.id.clone();
        let claim = move |tables: &mut Transaction| {
            tables.claim_alert(&id, clock::now(), clock::now() + LEASE_SECONDS)
        };
        let Some(alert) = store.run(Access::Note, None, claim).await? else { return Ok(()) };
        let (mut is_gone, [chance]) = (false, random()?);
        let sent = match (&webhook, &alert.message) {
            (Some(webhook), Some((id, body))) => sender
                .send(webhook, id, body)
                .await
                .inspect_err(|failure| is_gone = matches!(failure, Untaken::Gone))
                .map_err(|failure| (failure.to_string(), failure.pause(alert.tries, chance))),
            (None, _) => Err((
                Error::DamagedWebhook(stored.id.clone()).to_string(),
                Duration::from_secs(LEASE_SECONDS),
            )),
            (_, None) => {
                error!(webhook = stored.id, "{DAMAGED_ALERT}");
                Ok(())
            }
        };
        if let Err((why, pause)) = sent {
            replica.metrics.failed_alerts.inc();
            let retry_at = clock::now() + pause.as_secs();
            if !was_failing || stored.last_failure.as_ref() != Some(&why) {
                warn!(webhook = stored.id, "alerts wait, and are sent again: {why}");
            }
            let note = move |tables: &mut Transaction| {
                tables.alert_failed(&alert, &why, retry_at)?;
                if is_gone { tables.pause_webhook(&stored.id) } else { Ok(()) }
            };
            return Ok(store.run(Access::Note, None, note).await?);
        }
        if std::mem::take(&mut was_failing) {
            info!(webhook = stored.id, "alerts are taken again");
        }
        store.run(Access::Note, None, move |tables| tables.alert_was_taken(&alert, clock::now())).await?;
    }
}
