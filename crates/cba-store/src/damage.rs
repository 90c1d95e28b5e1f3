//! Finding the rows that cannot be read.

use std::collections::BTreeMap;

use cba_policy::{Decision, Score, Sealed, SealedPairing, Token};
use csi_match::{Calibration, Template, replay};

use crate::{Result, Transaction, alerts, audit, devices, driver::Row, tallies, verdicts};

/// A table, the columns that its check needs, and that which says whose a row is.
type Check = (&'static str, &'static str, &'static str, fn(Row) -> bool);

const CHECKS: [Check; 13] = [
    ("devices", "name, record", "name", |row| devices::device(row).is_ok()),
    ("templates", "template", "device", |row| row.blob(0).is_ok_and(|one| Template::from_bytes(one).is_ok())),
    ("calibrations", "calibration", "device", |row| {
        row.blob(0).is_ok_and(|one| Calibration::from_bytes(one).is_ok())
    }),
    ("history", "fingerprints", "device", |row| {
        row.blob(0).is_ok_and(|chunk| replay::History::default().add([(0, chunk)]).is_ok())
    }),
    ("verdicts", "record", "device", |row| row.record::<Decision>(0).is_ok()),
    ("refusals", "record, grounds", "device", |row| verdicts::refusal(row).is_some()),
    ("scores", "record", "device", |row| row.record::<Score>(0).is_ok()),
    ("tallies", "record", "device", |row| row.record::<tallies::Day>(0).is_ok()),
    ("sensors", "record", "name", |row| row.record::<SealedPairing>(0).is_ok()),
    ("tokens", "record", "name", |row| row.record::<Token>(0).is_ok()),
    ("audit", audit::COLUMNS, "device", |row| audit::is_whole(row)),
    ("webhooks", "sealed", "id", |row| row.record::<Sealed>(0).is_ok()),
    ("alerts", "id, body, serial, due, webhook", "device", |row| {
        alerts::message(row).is_some()
            && row.number(2).and(row.number(3)).and(row.text(4)).and(row.text(5)).is_ok()
    }),
];

impl Transaction<'_> {
    /// In words, for each table and owner. This reads the whole database.
    pub fn damage(&mut self) -> Result<Vec<String>> {
        let mut found = BTreeMap::<_, usize>::new();
        for (table, columns, owner, is_whole) in CHECKS {
            self.driver.query(&format!("SELECT {columns}, {owner} FROM {table}"), &[], &mut |row| {
                if !is_whole(row) {
                    let owner = row.text(row.0.len() - 1).unwrap_or("the fleet");
                    *found.entry((table, owner.to_owned())).or_default() += 1;
                }
                Ok(())
            })?;
        }
        Ok(found.iter().map(|((table, owner), count)| format!("{count} of {owner} in `{table}`")).collect())
    }
}
