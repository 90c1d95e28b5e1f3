//! The time of each heartbeat and the cause of each miss, in a row for each day. That takes a few bytes for each.

use cba_policy::Cause;
use cba_proto::DeviceName;

use crate::{
    Result, Transaction, clock,
    driver::{Value::Blob, encode},
};

pub const TALLIED_DAYS: u64 = 100;
const DAY_SECONDS: u64 = 24 * 3600;

/// Each with its second of the day.
pub(crate) type Day = Vec<(u64, Option<Cause>)>;

impl Transaction<'_> {
    /// The device must be locked. A damaged day begins anew.
    pub(crate) fn tally(&mut self, name: &DeviceName, cause: Option<Cause>) -> Result<()> {
        let now = clock::now();
        let (day, sql) = (now / DAY_SECONDS, "SELECT record FROM tallies WHERE device = $1 AND day = $2");
        let stored =
            self.one(sql, &[name.into(), day.into()], |row| Ok(row.record::<Day>(0).unwrap_or_default()))?;
        if stored.is_none() {
            // By their number and not their age, so that a clock which jumps costs one day.
            let sql = "DELETE FROM tallies WHERE device = $1 AND day NOT IN
                           (SELECT day FROM tallies WHERE device = $1 ORDER BY day DESC LIMIT $2)";
            self.execute(sql, &[name.into(), TALLIED_DAYS.into()])?;
        }
        let record = encode(&[stored.unwrap_or_default(), vec![(now % DAY_SECONDS, cause)]].concat())?;
        let sql =
            "INSERT INTO tallies VALUES ($1, $2, $3) ON CONFLICT (device, day) DO UPDATE SET record = $3";
        self.execute(sql, &[name.into(), day.into(), Blob(&record)])
    }

    /// Each heartbeat's Unix time, with its cause unless it matched; oldest first.
    pub fn tallies(&mut self, name: &DeviceName) -> Result<Vec<(u64, Option<Cause>)>> {
        let days = self.all("SELECT day, record FROM tallies WHERE device = $1", &[name.into()], |row| {
            Ok(row.number(0).ok().zip(row.record::<Day>(1).ok()))
        })?;
        let dated = |(day, beats): (u64, Day)| {
            beats
                .into_iter()
                .map(move |(second, cause)| (day.saturating_mul(DAY_SECONDS).saturating_add(second), cause))
        };
        let mut all = Vec::from_iter(days.into_iter().flatten().flat_map(dated));
        all.sort_by_key(|&(time, _)| time);
        Ok(all)
    }
}
