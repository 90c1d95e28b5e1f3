//! Announces the changes of presence that time alone brings, and counts the fleet for the metrics.

use std::{sync::Arc, time::Duration};

use cba_proto::DeviceName;
use strum::IntoEnumIterator;
use tracing::{debug, error};

use crate::{
    clock,
    device::{Device, Patience, Presence},
    serve::replica::Replica,
    store::{StoreError, Transaction},
};

const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// After a longer gap between two sweeps, the server was away or its clock has jumped.
const GAP_SECONDS: u64 = 60;

pub(super) async fn run(replica: Arc<Replica>) {
    let config = &replica.config;
    let pause = (config.silent_after.min(config.unconfirmed_after) / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
    let (mut listening_since, mut last_sweep) = (0, 0);
    loop {
        let now = clock::now();
        if now.abs_diff(last_sweep) > GAP_SECONDS || replica.store.write_fault().is_some() {
            listening_since = now;
        }
        // Devices that nobody could hear are not silent.
        let may_be_silent = now.saturating_sub(listening_since) > config.silent_after.as_secs();
        match sweep(&replica, may_be_silent).await {
            Ok(()) => last_sweep = clock::now(),
            Err(error @ StoreError::Damaged(_)) => error!("no silence is announced: {error}"),
            // The upkeep reports a database that is away.
            Err(error) => debug!("{error}"),
        }
        tokio::time::sleep(pause).await;
    }
}

async fn sweep(replica: &Replica, may_be_silent: bool) -> Result<(), StoreError> {
    let (store, patience) = (replica.store.fleet(), replica.config.patience());
    let (each, now) = (store.read(|tables| tables.each_device()).await?, clock::now());
    // One damaged record must not hide the silence of the others.
    let devices =
        Vec::from_iter(each.into_iter().filter_map(|one| one.inspect_err(|error| error!("{error}")).ok()));
    let presences: Vec<_> = devices.iter().map(|device| device.presence(patience, now)).collect();
    for presence in Presence::iter() {
        let count = presences.iter().filter(|&&other| other == Some(presence)).count();
        replica.metrics.devices.get_or_create(&[("presence", presence.name())]).set(count as i64);
    }
    replica.metrics.waiting_alerts.set(store.read(waiting_alerts).await? as i64);
    let changed = devices.iter().filter(|device| has_news(device, patience, may_be_silent));
    for name in changed.map(|device| device.name).collect::<Vec<_>>() {
        // If a power cut loses this, the next sweep finds the same.
        store.note(move |tables| announce(tables, &name, patience, may_be_silent)).await?;
    }
    Ok(())
}

fn has_news(device: &Device, patience: Patience, may_be_silent: bool) -> bool {
    let presence = device.presence(patience, clock::now());
    presence != device.announced && (may_be_silent || presence != Some(Presence::Silent))
}

fn announce(
    tables: &mut Transaction,
    name: &DeviceName,
    patience: Patience,
    may_be_silent: bool,
) -> Result<(), StoreError> {
    // Another replica or a heartbeat may have come first.
    let device = tables.lock_device(name)?.filter(|device| has_news(device, patience, may_be_silent));
    let Some(mut device) = device else { return Ok(()) };
    let (presence, state) = (device.presence(patience, clock::now()), device.state());
    tables.announce(&mut device, presence, state)?;
    tables.save_device(&device)
}

fn waiting_alerts(tables: &mut Transaction) -> Result<u64, StoreError> {
    tables.webhooks()?.iter().map(|webhook| tables.waiting_alerts(&webhook.id)).sum()
}
