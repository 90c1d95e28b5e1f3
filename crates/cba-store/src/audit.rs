//! The audit log. An entry is written in the same transaction as what it records.

use cba_proto::DeviceName;

use crate::{
    Result, Store, Transaction, clock,
    driver::{
        Row,
        Value::{self, Null, Text},
    },
};

const PAGE_LEN: u64 = 1000;
pub(crate) const COLUMNS: &str = "time, device, event, detail";

type Entry = serde_json::Map<String, serde_json::Value>;

fn detail(row: Row) -> Option<Entry> {
    serde_json::from_str(row.text(3).ok()?).ok()
}

pub(crate) fn is_whole(row: Row) -> bool {
    row.number(0).is_ok() && row.text(2).is_ok() && detail(row).is_some()
}

/// A damaged one says so, and hides no other.
fn entry(row: Row) -> Result<Entry> {
    let mut entry = detail(row).unwrap_or_default();
    entry.extend((!is_whole(row)).then(|| ("damaged".into(), true.into())));
    entry.insert("time".into(), row.number(0).ok().map(|time| cba_policy::date(time / 1_000_000)).into());
    entry.insert("device".into(), row.text(1).ok().into());
    entry.insert("event".into(), row.text(2).ok().into());
    Ok(entry)
}

impl Transaction<'_> {
    pub fn audit(
        &mut self,
        device: Option<&DeviceName>,
        event: &str,
        mut detail: serde_json::Value,
    ) -> Result<()> {
        self.database.actor.iter().for_each(|(field, value)| detail[field] = value.clone());
        let row = [
            clock::now_micros().into(),
            device.map_or(Null, Into::into),
            Text(event),
            Text(&detail.to_string()),
        ];
        self.execute("INSERT INTO audit VALUES ($1, $2, $3, $4)", &row)
    }
}

/// A place in the log. It holds no transaction, so its reader may take any time over a page.
pub struct AuditCursor {
    device: Option<DeviceName>,
    /// The microseconds that are left to read.
    first: u64,
    last: u64,
}

impl AuditCursor {
    /// From the Unix second `since` to the entry that is now the newest.
    pub fn new(store: &mut Store, device: Option<DeviceName>, since: u64) -> Result<Self> {
        let sql = "SELECT time FROM audit ORDER BY time DESC LIMIT 1";
        let last = store.read(|tables| tables.one(sql, &[], |row| row.number(0)))?.unwrap_or(0);
        Ok(Self { device, first: since.saturating_mul(1_000_000), last })
    }

    /// The next entries, oldest first, or none at the end. After an error it has not moved.
    pub fn next_page(&mut self, store: &mut Store) -> Result<Vec<Entry>> {
        let (end, page) = store.read(|tables| {
            // A page ends at a time and not at a count, since entries may share their time.
            let sql = format!("{} LIMIT 1 OFFSET {PAGE_LEN}", self.select("time"));
            let end =
                tables.one(&sql, &self.parameters(self.last), |row| row.number(0))?.unwrap_or(self.last);
            let page = tables.all(&self.select(COLUMNS), &self.parameters(end), entry);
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
    let (_dir, database) = crate::scratch();
    let cursor = AuditCursor { device: "door".parse().ok(), first: 0, last: 1 };
    let explain = format!("EXPLAIN QUERY PLAN {}", cursor.select("*"));
    let check = |tables: &mut Transaction| {
        let plan = tables.all(&explain, &cursor.parameters(1), |row| row.text(3).map(String::from))?;
        assert_eq!(plan, ["SEARCH audit USING INDEX audit_by_device (device=? AND time>? AND time<?)"]);
        Ok::<_, crate::StoreError>(())
    };
    database.open().unwrap().read(check).unwrap();
}
