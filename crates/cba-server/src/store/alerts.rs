//! Webhooks, and the alerts that wait for them.
//!
//! An alert is written in the transaction that changes a presence, once for each webhook, and stays until that
//! has taken it. Each device's alerts go out in order, and one device's never hold up another's.

use serde_json::json;

use super::{
    Result, StoreError, Transaction,
    driver::{
        Value::{Blob, Null, Text},
        encode,
    },
};
use crate::{
    clock,
    device::{Device, Patience, Presence},
    keys::{Sealed, random},
};

/// No alert is put off for this long, unless the clock was far ahead.
const IMPOSSIBLE_DELAY_SECONDS: u64 = 2 * 3600;

pub(crate) struct StoredWebhook {
    pub(crate) id: String,
    pub(crate) sealed: Sealed,
    /// Since the last alert that it took.
    pub(crate) last_failure: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Alert {
    webhook: String,
    device: String,
    pub(crate) id: String,
    pub(crate) body: String,
    /// How often it has been sent.
    pub(crate) tries: u64,
}

impl Transaction<'_> {
    /// Saves a locked device, and announces its presence if that has changed. Silence is left to the sweep,
    /// which knows whether a server was listening.
    pub(crate) fn save_announcing(&mut self, device: &mut Device, patience: Patience) -> Result<()> {
        let presence = device.presence(patience, clock::now());
        if presence != Some(Presence::Silent) {
            self.announce(device, presence, device.state())?;
        }
        self.save_device(device)
    }

    /// Audits a locked device's presence and alerts every webhook to it, unless it is the announced one.
    pub(crate) fn announce(
        &mut self,
        device: &mut Device,
        presence: Option<Presence>,
        state: &str,
    ) -> Result<()> {
        let previous = std::mem::replace(&mut device.announced, presence);
        if previous == presence {
            return Ok(());
        }
        let (name, now) = (&device.name, clock::now());
        let mut data =
            json!({ "presence": presence.map(Presence::name), "previous": previous.map(Presence::name) });
        self.audit(Some(name), "presence", &data)?;
        (data["device"], data["state"]) = (json!(name), json!(state));
        data["last_contact"] = json!(device.last_contact().map(clock::format));
        data["last_match"] = json!(device.last_match().map(clock::format));
        let body =
            json!({ "type": "device.presence", "timestamp": clock::format(now), "data": data }).to_string();
        let id = random::<16>().map_err(|error| StoreError::Other(error.to_string()))?;
        let sql = "INSERT INTO alerts SELECT webhooks.id, $1,
                       (SELECT COALESCE(MAX(serial), 0) + 1 FROM alerts WHERE webhook = webhooks.id AND device = $1),
                       $2, $3, $4, 0
                   FROM webhooks";
        self.execute(sql, &[name.into(), Text(&format!("msg_{}", hex::encode(id))), Text(&body), now.into()])
    }

    pub(crate) fn webhooks(&mut self) -> Result<Vec<StoredWebhook>> {
        self.all("SELECT id, sealed, last_failure FROM webhooks ORDER BY id", &[], |row| {
            let last_failure = if row.is_null(2) { None } else { Some(row.text(2)?.into()) };
            Ok(StoredWebhook { id: row.text(0)?.into(), sealed: row.record(1)?, last_failure })
        })
    }

    pub(crate) fn save_webhook(&mut self, id: &str, sealed: &Sealed) -> Result<()> {
        let sql = "INSERT INTO webhooks VALUES ($1, $2, NULL) ON CONFLICT (id) DO UPDATE SET sealed = excluded.sealed";
        self.execute(sql, &[Text(id), Blob(&encode(sealed)?)])
    }

    /// Its alerts go with it.
    pub(crate) fn delete_webhook(&mut self, id: &str) -> Result<()> {
        self.execute("DELETE FROM webhooks WHERE id = $1", &[Text(id)])?;
        self.execute("DELETE FROM alerts WHERE webhook = $1", &[Text(id)])
    }

    pub(crate) fn waiting_alerts(&mut self, webhook: &str) -> Result<u64> {
        let count =
            self.one("SELECT COUNT(*) FROM alerts WHERE webhook = $1", &[Text(webhook)], |row| row.number(0));
        Ok(count?.unwrap_or(0))
    }

    /// An alert whose time has come, and that is its device's oldest.
    pub(crate) fn due_alert(&mut self, webhook: &str, now: u64) -> Result<Option<Alert>> {
        let sql =
            "SELECT device, id, body, tries FROM alerts this WHERE webhook = $1 AND due BETWEEN $2 AND $3
                   AND NOT EXISTS (SELECT 1 FROM alerts
                       WHERE webhook = this.webhook AND device = this.device AND serial < this.serial)
                   ORDER BY due LIMIT 1";
        for (from, to) in [(0, now), (now + IMPOSSIBLE_DELAY_SECONDS, u64::MAX)] {
            let found = self.one(sql, &[Text(webhook), from.into(), to.into()], |row| {
                let (device, id, body) = (row.text(0)?.into(), row.text(1)?.into(), row.text(2)?.into());
                Ok(Alert { webhook: webhook.into(), device, id, body, tries: row.number(3)? })
            })?;
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }

    /// Takes a due alert out of the other replicas' reach until `lease_end`.
    pub(crate) fn claim_alert(&mut self, webhook: &str, now: u64, lease_end: u64) -> Result<Option<Alert>> {
        if !self.lock_webhook(webhook)? {
            return Ok(None);
        }
        let alert = self.due_alert(webhook, now)?;
        alert.map(|alert| self.put_off(&alert, lease_end).map(|()| alert)).transpose()
    }

    pub(crate) fn alert_was_taken(&mut self, alert: &Alert, now: u64) -> Result<()> {
        self.note_result(alert, None)?;
        let sql = "DELETE FROM alerts WHERE webhook = $1 AND device = $2 AND id = $3";
        self.execute(sql, &[Text(&alert.webhook), Text(&alert.device), Text(&alert.id)])?;
        self.put_off(alert, now)
    }

    pub(crate) fn alert_failed(&mut self, alert: &Alert, why: &str, retry_at: u64) -> Result<()> {
        self.note_result(alert, Some(why))?;
        let sql = "UPDATE alerts SET tries = tries + 1 WHERE webhook = $1 AND device = $2 AND id = $3";
        self.execute(sql, &[Text(&alert.webhook), Text(&alert.device), Text(&alert.id)])?;
        self.put_off(alert, retry_at)
    }

    /// Says whether it is still there.
    fn lock_webhook(&mut self, id: &str) -> Result<bool> {
        Ok(self.one_locked("SELECT id FROM webhooks WHERE id = $1", &[Text(id)], |_| Ok(()))?.is_some())
    }

    /// This also locks the webhook, which must come before any change to its alerts.
    fn note_result(&mut self, alert: &Alert, failure: Option<&str>) -> Result<()> {
        let sql = "UPDATE webhooks SET last_failure = $2 WHERE id = $1";
        self.execute(sql, &[Text(&alert.webhook), failure.map_or(Null, Text)])
    }

    /// The device's later alerts wait too, so that no search for a due one passes over them.
    fn put_off(&mut self, alert: &Alert, due: u64) -> Result<()> {
        let sql = "UPDATE alerts SET due = $3 WHERE webhook = $1 AND device = $2";
        self.execute(sql, &[Text(&alert.webhook), Text(&alert.device), due.into()])
    }
}
