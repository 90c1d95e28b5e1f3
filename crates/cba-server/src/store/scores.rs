//! The scores of each device's heartbeats, for a week.

use cba_proto::DeviceName;

use super::{
    Result, Transaction,
    driver::{Change, Value::Blob, encode},
};
use crate::{clock, device::Score};

const KEPT_MICROS: u64 = 7 * 24 * 3600 * 1_000_000;

const ADD: Change = Change {
    first_argument: 12,
    table: "scores",
    sql: "INSERT INTO scores VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
    key_len: 0,
};

impl Transaction<'_> {
    pub(crate) fn add_score(&mut self, name: &DeviceName, score: &Score) -> Result<()> {
        self.driver.change(&ADD, &[name.into(), clock::now_micros().into(), Blob(&encode(score)?)])
    }

    /// Those from a clock that was far ahead go too.
    pub(crate) fn drop_old_scores(&mut self, name: &DeviceName) -> Result<()> {
        let (now, sql) =
            (clock::now_micros(), "DELETE FROM scores WHERE device = $1 AND time BETWEEN $2 AND $3");
        [(0, now.saturating_sub(KEPT_MICROS)), (now + KEPT_MICROS, u64::MAX)]
            .into_iter()
            .try_for_each(|(from, to)| self.execute(sql, &[name.into(), from.into(), to.into()]))
    }

    /// Oldest first.
    pub(crate) fn scores(&mut self, name: &DeviceName) -> Result<Vec<Score>> {
        let sql = "SELECT record FROM scores WHERE device = $1 ORDER BY time";
        self.all(sql, &[name.into()], |row| row.record(0))
    }
}
