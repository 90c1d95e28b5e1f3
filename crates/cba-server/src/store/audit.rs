//! The audit log. An entry is written in the same transaction as what it records.

use cba_proto::DeviceName;

use super::{
    Result, Store, StoreError, Transaction,
    driver::{
        Change, Row,
        Value::{self, Null, Text},
    },
};
use crate::clock;

const PAGE_LEN: u64 = 1000;

pub(crate) struct Entry {
    /// In Unix seconds.
    pub(crate) time: u64,
    pub(crate) device: Option<String>,
    pub(crate) event: String,
    pub(crate) detail: serde_json::Map<String, serde_json::Value>,
}

fn entry(row: Row) -> Result<Entry> {
    Ok(Entry {
        time: row.number(0)? / 1_000_000,
        device: if row.is_null(1) { None } else { Some(row.text(1)?.into()) },
        event: row.text(2)?.into(),
        detail: serde_json::from_str(row.text(3)?).map_err(|error| StoreError::Damaged(error.to_string()))?,
    })
}

impl Transaction<'_> {
    pub(crate) fn audit(
        &mut self,
        device: Option<&DeviceName>,
        event: &str,
        detail: &serde_json::Value,
    ) -> Result<()> {
        let detail = detail.to_string();
        let row = [clock::now_micros().into(), device.map_or(Null, Into::into), Text(event), Text(&detail)];
        self.driver.change(
            &Change {
                first_argument: 15,
                table: "audit",
                sql: "INSERT INTO audit VALUES ($1, $2, $3, $4)",
                key_len: 0,
            },
            &row,
        )
    }
}

/// A place in the log. It holds no transaction, so its reader may take any time over a page.
pub(crate) struct AuditCursor {
    device: Option<DeviceName>,
    /// The microseconds that are left to read.
    first: u64,
    last: u64,
}

impl AuditCursor {
    /// From the Unix second `since` to the entry that is now the newest.
    pub(crate) fn new(store: &mut Store, device: Option<DeviceName>, since: u64) -> Result<Self> {
        let sql = "SELECT time FROM audit ORDER BY time DESC LIMIT 1";
        let last = store.read(|tables| tables.one(sql, &[], |row| row.number(0)))?.unwrap_or(0);
        Ok(Self { device, first: since.saturating_mul(1_000_000), last })
    }

    /// The next entries, oldest first, or none at the end. After an error it has not moved.
    pub(crate) fn next_page(&mut self, store: &mut Store) -> Result<Vec<Entry>> {
        let (end, page) = store.read(|tables| {
            // A page ends at a time and not at a count, since entries may share their time.
            let sql = format!("{} LIMIT 1 OFFSET {PAGE_LEN}", self.select("time"));
            let end =
                tables.one(&sql, &self.parameters(self.last), |row| row.number(0))?.unwrap_or(self.last);
            let page = tables.all(&self.select("time, device, event, detail"), &self.parameters(end), entry);
            page.map(|page| (end, page))
        })?;
        self.first = self.first.max(end + 1);
        Ok(page)
    }

    fn select(&self, columns: &str) -> String {
        let of_device = if self.device.is_some() { "AND device = $3" } else { "" };
        format!("SELECT {columns} FROM audit WHERE time BETWEEN $1 AND $2 {of_device} ORDER BY time")
    }

    fn parameters(&self, last: u64) -> Vec<Value<'_>> {
        [self.first.into(), last.into()].into_iter().chain(self.device.as_ref().map(Into::into)).collect()
    }
}

#[test]
fn the_entries_of_a_device_are_found_by_an_index() {
    let dir = tempfile::tempdir().unwrap();
    let cursor = AuditCursor { device: "door".parse().ok(), first: 0, last: 1 };
    let explain = format!("EXPLAIN QUERY PLAN {}", cursor.select("*"));
    let check = |tables: &mut Transaction| {
        let plan = tables.all(&explain, &cursor.parameters(1), |row| row.text(3).map(String::from))?;
        assert_eq!(plan, ["SEARCH audit USING INDEX audit_by_device (device=? AND time>? AND time<?)"]);
        Ok::<_, StoreError>(())
    };
    Store::create(&super::Location::Sqlite(dir.path().join("db")), check).unwrap();
}
