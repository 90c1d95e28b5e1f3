//! Webhooks, and the alerts that wait for them.
//!
//! An alert is written in the transaction that changes a presence, once for each webhook, and stays until that
//! has taken it. Each device's alerts go out in order, and one device's never hold up another's.

use cba_policy::{Sealed, date};
use cba_proto::DeviceName;
use serde_json::json;

use crate::{
    Result, Transaction, clock,
    driver::{
        Row,
        Value::{self, Blob, Null, Text},
        encode,
    },
    random,
};

/// No alert is put off for this long, unless the clock was far ahead.
const IMPOSSIBLE_DELAY_SECONDS: u64 = 2 * 3600;
/// An alert that has no place in any order. SQLite lets a column hold a value of another kind.
const MISFILED: &str = "(CAST(webhook AS TEXT) <> webhook OR CAST(device AS TEXT) <> device
    OR CAST(serial AS BIGINT) <> serial OR serial NOT BETWEEN 0 AND 1e18 OR CAST(due AS BIGINT) <> due OR due < 0)";

pub struct StoredWebhook {
    pub id: String,
    /// There is none if it is damaged.
    pub sealed: Option<Sealed>,
    /// Since the last alert that it took.
    pub last_failure: Option<String>,
    /// By a restore, or by its receiver. Its alerts wait.
    pub is_paused: bool,
    /// Itself with its former secret, and until when that signs too.
    pub former: Option<(Sealed, u64)>,
}

#[derive(Clone)]
pub struct Alert {
    webhook: String,
    device: String,
    serial: u64,
    /// Its id and its body, unless they are damaged.
    pub message: Option<(String, String)>,
    /// How often it has been sent.
    pub tries: u64,
}

impl Alert {
    fn key(&self) -> [Value<'_>; 3] {
        [Text(&self.webhook), Text(&self.device), self.serial.into()]
    }
}

/// From the columns `id` and `body`.
pub(crate) fn message(row: Row) -> Option<(String, String)> {
    let (id, body) = (row.text(0).ok()?, row.text(1).ok()?);
    let is_whole =
        id.bytes().all(|byte| byte.is_ascii_graphic()) && body.parse::<serde_json::Value>().is_ok();
    is_whole.then(|| (id.into(), body.into()))
}

impl Transaction<'_> {
    pub(crate) fn add_alert(&mut self, name: &DeviceName, kind: &str, data: serde_json::Value) -> Result<()> {
        let (id, now) = (format!("msg_{}", hex::encode(random::<16>()?)), clock::now());
        let body = json!({ "type": kind, "timestamp": date(now), "data": data }).to_string();
        let sql = "INSERT INTO alerts SELECT CAST(webhooks.id AS TEXT), $1,
                 (SELECT COALESCE(MAX(serial), 0) + 1 FROM alerts
                     WHERE webhook = CAST(webhooks.id AS TEXT) AND device = $1 AND serial BETWEEN 0 AND 1e18),
                 $2, $3, $4, 0
             FROM webhooks";
        self.execute(sql, &[name.into(), Text(&id), Text(&body), now.into()])
    }

    pub fn webhooks(&mut self) -> Result<Vec<StoredWebhook>> {
        self.all(
            "SELECT CAST(id AS TEXT), sealed, last_failure, paused, former FROM webhooks ORDER BY id",
            &[],
            |row| {
                let (id, last_failure) =
                    (row.text(0).unwrap_or("?").into(), row.text(2).ok().map(Into::into));
                Ok(StoredWebhook {
                    id,
                    sealed: row.record(1).ok(),
                    last_failure,
                    is_paused: row.number(3) == Ok(1),
                    former: row.record(4).ok(),
                })
            },
        )
    }

    pub fn save_webhook(&mut self, id: &str, sealed: &Sealed, former: Option<(Sealed, u64)>) -> Result<()> {
        let sql = "INSERT INTO webhooks VALUES ($1, $2, NULL, 0, $3) ON CONFLICT (id) DO UPDATE SET sealed = $2, former = $3";
        let former = former.as_ref().map(encode).transpose()?;
        self.execute(sql, &[Text(id), Blob(&encode(sealed)?), former.as_deref().map_or(Null, Blob)])
    }

    pub fn pause_webhook(&mut self, id: &str) -> Result<()> {
        self.execute("UPDATE webhooks SET paused = 1 WHERE CAST(id AS TEXT) = $1", &[Text(id)])
    }

    pub fn pause_webhooks(&mut self, is_paused: bool) -> Result<()> {
        self.execute("UPDATE webhooks SET paused = $1", &[u64::from(is_paused).into()])
    }

    /// Its alerts go with it.
    pub fn delete_webhook(&mut self, id: &str) -> Result<()> {
        self.execute("DELETE FROM webhooks WHERE CAST(id AS TEXT) = $1", &[Text(id)])?;
        self.execute("DELETE FROM alerts WHERE webhook = $1", &[Text(id)])
    }

    pub fn waiting_alerts(&mut self, webhook: &str) -> Result<u64> {
        let count =
            self.one("SELECT COUNT(*) FROM alerts WHERE webhook = $1", &[Text(webhook)], |row| row.number(0));
        Ok(count?.unwrap_or(0))
    }

    pub fn has_misfiled_alerts(&mut self) -> Result<bool> {
        Ok(self.one(&format!("SELECT due FROM alerts WHERE {MISFILED} LIMIT 1"), &[], |_| Ok(()))?.is_some())
    }

    pub fn drop_misfiled_alerts(&mut self) -> Result<()> {
        self.execute(&format!("DELETE FROM alerts WHERE {MISFILED}"), &[])
    }

    /// An alert whose time has come, and that is its device's oldest.
    pub fn due_alert(&mut self, webhook: &str, now: u64) -> Result<Option<Alert>> {
        let sql =
            "SELECT id, body, device, serial, tries FROM alerts this WHERE webhook = $1 AND due BETWEEN $2 AND $3
                   AND NOT EXISTS (SELECT 1 FROM alerts
                       WHERE webhook = this.webhook AND device = this.device AND serial < this.serial)
                   ORDER BY due LIMIT 1";
        for (from, to) in [(0, now), (now + IMPOSSIBLE_DELAY_SECONDS, u64::MAX)] {
            let found = self.one(sql, &[Text(webhook), from.into(), to.into()], |row| {
                let (device, serial, tries) =
                    (row.text(2)?.into(), row.number(3)?, row.number(4).unwrap_or(0));
                Ok(Alert { webhook: webhook.into(), device, serial, message: message(row), tries })
            })?;
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }

    /// Takes a due alert out of the other replicas' reach until `lease_end`.
    pub fn claim_alert(&mut self, webhook: &str, now: u64, lease_end: u64) -> Result<Option<Alert>> {
        if !self.lock_webhook(webhook)? {
            return Ok(None);
        }
        let alert = self.due_alert(webhook, now)?;
        alert.map(|alert| self.put_off(&alert, lease_end).map(|()| alert)).transpose()
    }

    pub fn alert_was_taken(&mut self, alert: &Alert, now: u64) -> Result<()> {
        self.note_result(alert, None)?;
        let sql = "DELETE FROM alerts WHERE webhook = $1 AND device = $2 AND serial = $3";
        self.execute(sql, &alert.key())?;
        self.put_off(alert, now)
    }

    pub fn alert_failed(&mut self, alert: &Alert, why: &str, retry_at: u64) -> Result<()> {
        self.note_result(alert, Some(why))?;
        let sql = "UPDATE alerts SET tries = tries + 1 WHERE webhook = $1 AND device = $2 AND serial = $3";
        self.execute(sql, &alert.key())?;
        self.put_off(alert, retry_at)
    }

    /// Says whether it is still there.
    fn lock_webhook(&mut self, id: &str) -> Result<bool> {
        Ok(self
            .one_locked("SELECT id FROM webhooks WHERE CAST(id AS TEXT) = $1", &[Text(id)], |_| Ok(()))?
            .is_some())
    }

    /// This also locks the webhook, which must come before any change to its alerts.
    fn note_result(&mut self, alert: &Alert, failure: Option<&str>) -> Result<()> {
        let sql = "UPDATE webhooks SET last_failure = $2 WHERE CAST(id AS TEXT) = $1";
        self.execute(sql, &[Text(&alert.webhook), failure.map_or(Null, Text)])
    }

    /// The device's later alerts wait too, so that no search for a due one passes over them.
    fn put_off(&mut self, alert: &Alert, due: u64) -> Result<()> {
        let sql = "UPDATE alerts SET due = $3 WHERE webhook = $1 AND device = $2";
        self.execute(sql, &[Text(&alert.webhook), Text(&alert.device), due.into()])
    }
}
