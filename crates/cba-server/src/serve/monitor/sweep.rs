//! Lets time happen to every device, and counts the fleet for the metrics.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use cba_policy::{Cause, Device, Presence, Step};
use cba_proto::DeviceName;
use cba_store::{Access, StoreError, Subject, Transaction, clock};
use strum::IntoEnumIterator;
use tracing::{debug, error, warn};

use super::courier::DAMAGED_ALERT;
use crate::{
    advice::is_expiring,
    serve::{listening::uptime, replica::Replica},
    webhook::Webhook,
};

/// A clock that gains more than this between two sweeps has been set.
const JUMP_SECONDS: u64 = 60;

/// For each key. Devices with further values are counted together.
const MAX_LABEL_VALUES: usize = 1000;

type ByLabel = HashMap<[(&'static str, String); 3], i64>;

fn count_by_label(devices: &[Device], keys: &[String]) -> ByLabel {
    let mut counts = ByLabel::new();
    for key in keys {
        let (labelled, mut values) =
            (devices.iter().filter_map(|device| device.labels.get(key).zip(device.presence)), HashSet::new());
        for (value, presence) in labelled {
            values.extend((values.len() < MAX_LABEL_VALUES).then_some(value));
            let value = if values.contains(value) { value } else { "_other" };
            *counts
                .entry([("key", key.clone()), ("value", value.into()), ("presence", presence.name().into())])
                .or_default() += 1;
        }
    }
    counts
}

struct Sweep {
    replica: Arc<Replica>,
    /// The listening time and the uptime of the last one.
    last: Option<(u64, Duration)>,
    /// The listening time until which devices may seem silent only because of a jump.
    doubted_until: u64,
    damaged: Vec<String>,
    by_label: ByLabel,
}

pub(super) async fn run(replica: Arc<Replica>) {
    let mut sweep =
        Sweep { replica, last: None, doubted_until: 0, damaged: Vec::new(), by_label: ByLabel::new() };
    loop {
        // The upkeep reports a database that is away.
        sweep.once().await.unwrap_or_else(|error| debug!("{error}"));
        tokio::time::sleep(sweep.replica.listener.pause).await;
    }
}

impl Sweep {
    async fn once(&mut self) -> Result<(), StoreError> {
        let (replica, rules) = (self.replica.clone(), self.replica.config.rules());
        for (name, key) in replica.listener.take_turned_away() {
            self.apply(name, move |step| step.miss(&key, Cause::ServerBusy)).await?;
        }
        let read = |tables: &mut Transaction| Ok((tables.now()?, uptime(), tables.all_devices()?));
        let was_current = replica.listener.is_current();
        let (now, uptime, (stored, damaged)) = replica.store.run(Access::Read, None, read).await?;
        if !(was_current && replica.listener.is_current()) {
            return Ok(());
        }
        let may_be_silent = self.is_past_any_jump(now.listened, uptime);
        let devices = Vec::from_iter(stored.iter().map(|device| device.clone().at(&rules, now)));
        self.count(&devices, damaged).await?;
        for (_, device) in stored.iter().zip(&devices).filter(|(before, device)| before != device) {
            let (replica, is_silent) = (replica.clone(), device.presence == Some(Presence::Silent));
            // If a power cut loses this, the next sweep finds the same.
            let tick = move |step: &mut Step| {
                ((may_be_silent || !is_silent) && replica.listener.is_current()).then(|| step.tick())
            };
            self.apply(device.name, tick).await?;
        }
        Ok(())
    }

    async fn apply<T>(
        &self,
        name: DeviceName,
        event: impl Fn(&mut Step) -> T + Send + 'static,
    ) -> Result<(), StoreError> {
        let apply = move |tables: &mut Transaction| match tables.load(&name) {
            Ok(Some(mut device)) => tables.apply(&mut device, &event).map(drop),
            Ok(None) | Err(StoreError::DamagedDevice(_)) => Ok(()),
            Err(error) => Err(error),
        };
        self.replica.store.run(Access::Note, Some(Subject(name, None)), apply).await
    }

    fn is_past_any_jump(&mut self, listened: u64, uptime: Duration) -> bool {
        let doubted_until = listened + self.replica.config.silent_after.as_secs();
        self.doubted_until = self.doubted_until.min(doubted_until);
        if let Some((last, then)) = self.last.replace((listened, uptime))
            && listened > last + uptime.saturating_sub(then).as_secs() + JUMP_SECONDS
        {
            warn!("a server's clock has jumped {} s ahead; check it", listened - last);
            self.doubted_until = doubted_until;
        }
        listened > self.doubted_until
    }

    async fn count(&mut self, devices: &[Device], damaged: Vec<String>) -> Result<(), StoreError> {
        let (metrics, sealer) = (&self.replica.metrics, &self.replica.sealer);
        let count =
            |holds: &dyn Fn(&Device) -> bool| devices.iter().filter(|device| holds(device)).count() as i64;
        for presence in Presence::iter() {
            let count = count(&|device| device.presence == Some(presence));
            metrics.devices.get_or_create(&[("presence", presence.name())]).set(count);
        }
        for cause in Cause::iter() {
            metrics
                .causes
                .get_or_create(&[("cause", cause.name())])
                .set(count(&|device| device.cause() == Some(cause)));
        }
        let before = std::mem::replace(
            &mut self.by_label,
            count_by_label(devices, &self.replica.config.metric_labels),
        );
        self.by_label
            .iter()
            .for_each(|(series, &count)| _ = metrics.by_label.get_or_create(series).set(count));
        before
            .keys()
            .filter(|series| !self.by_label.contains_key(*series))
            .for_each(|series| _ = metrics.by_label.remove(series));
        metrics.may_enrol.set(count(&|device| device.may_enrol_until().is_some()));
        metrics.seem_stolen.set(count(&Device::seems_stolen));
        metrics.allowed.set(count(&|device| device.allowance.is_some()));
        metrics.expiring.set(count(&|device| is_expiring(device, clock::now())));
        let read = |tables: &mut Transaction| {
            let webhooks = tables.webhooks()?;
            let waiting: Result<u64, _> =
                webhooks.iter().map(|webhook| tables.waiting_alerts(&webhook.id)).sum();
            Ok((waiting?, webhooks, tables.has_misfiled_alerts()?))
        };
        let (waiting, webhooks, has_misfiled) = self.replica.store.run(Access::Read, None, read).await?;
        if has_misfiled {
            self.replica.store.run(Access::Note, None, |tables| tables.drop_misfiled_alerts()).await?;
            error!("{DAMAGED_ALERT}");
        }
        let shut = webhooks.iter().filter(|stored| Webhook::open(stored, sealer).is_none()).count();
        metrics.waiting_alerts.set(waiting as i64);
        metrics.damaged.set((damaged.len() + shut) as i64);
        let news = damaged.iter().filter(|name| self.damaged.binary_search(name).is_err());
        news.for_each(|name| error!("{}", StoreError::DamagedDevice(name.clone())));
        self.damaged = damaged;
        Ok(())
    }
}
