//! What has been decided: each proof, the latest refusal, and a week of heartbeats. Where these are only shown,
//! a damaged one is passed over, so that it does not hide the device.

use cba_policy::{AttemptId, Decision, RefusalDetails, Score};
use cba_proto::DeviceName;

use crate::{
    Result, StoreError, Subject, Transaction, clock,
    driver::{
        Row,
        Value::{Blob, Text},
        encode, slots,
    },
};

/// How far the clocks of a fleet's hosts may be apart.
const CLOCK_SPREAD_MICROS: u64 = 60_000_000;
const SCORES_KEPT_MICROS: u64 = 7 * 24 * 3600 * 1_000_000;

/// From the columns `record` and `grounds`.
pub(crate) fn refusal(row: Row) -> Option<(Decision, RefusalDetails)> {
    Some((row.record(0).ok()?, serde_json::from_str(row.text(1).ok()?).ok()?))
}

impl Transaction<'_> {
    pub fn decision(&mut self, name: &DeviceName, attempt: AttemptId) -> Result<Option<Decision>> {
        if self.undecided.contains(&(*name, attempt)) {
            return Ok(None);
        }
        let sql = "SELECT record FROM verdicts WHERE device = $1 AND attempt = $2";
        self.one(sql, &[name.into(), Blob(&attempt.0)], |row| row.record(0))
    }

    /// Asks for many locked devices at once, since a statement costs PostgreSQL far more than a row. Nearly
    /// always, none of their proofs has a verdict yet.
    pub(crate) fn find_undecided(&mut self, subjects: &[Subject]) -> Result<()> {
        let proofs =
            Vec::from_iter(subjects.iter().filter_map(|&Subject(name, attempt)| Some((name, attempt?))));
        let names = proofs.iter().map(|(name, _)| name.into());
        let parameters = Vec::from_iter(names.chain(proofs.iter().map(|(_, attempt)| Blob(&attempt.0))));
        let (names, attempts) = (slots(1..=proofs.len()), slots(proofs.len() + 1..=parameters.len()));
        let sql = format!("SELECT time FROM verdicts WHERE device IN ({names}) AND attempt IN ({attempts})");
        if proofs.len() > 1 && self.one(&sql, &parameters, |_| Ok(()))?.is_none() {
            self.undecided.extend(proofs.iter().copied());
        }
        Ok(())
    }

    /// The latest, newest first. Those from a clock that was far ahead come last, or they would hide all others
    /// until their time.
    pub fn decisions(&mut self, name: &DeviceName, count: u64) -> Result<Vec<Decision>> {
        let sql = "SELECT record FROM verdicts WHERE device = $1 ORDER BY time > $3, time DESC LIMIT $2";
        let parameters = [name.into(), count.into(), (clock::now_micros() + CLOCK_SPREAD_MICROS).into()];
        Ok(self.all(sql, &parameters, |row| Ok(row.record(0)))?.into_iter().flatten().collect())
    }

    pub(crate) fn add_decision(
        &mut self,
        name: &DeviceName,
        attempt: AttemptId,
        decision: &Decision,
    ) -> Result<()> {
        self.undecided.remove(&(*name, attempt));
        let row = [name.into(), Blob(&attempt.0), clock::now_micros().into(), Blob(&encode(decision)?)];
        self.execute("INSERT INTO verdicts VALUES ($1, $2, $3, $4)", &row)
    }

    /// The device's latest refused proof or heartbeat.
    pub fn refusal(&mut self, name: &DeviceName) -> Result<Option<(Decision, RefusalDetails)>> {
        let sql = "SELECT record, grounds FROM refusals WHERE device = $1";
        Ok(self.one(sql, &[name.into()], |row| Ok(refusal(row)))?.flatten())
    }

    pub(crate) fn save_refusal(
        &mut self,
        name: &DeviceName,
        decision: &Decision,
        why: &RefusalDetails,
    ) -> Result<()> {
        let why = serde_json::to_string(why).map_err(|error| StoreError::Other(error.to_string()))?;
        let sql = "INSERT INTO refusals VALUES ($1, $2, $3) ON CONFLICT (device) DO UPDATE SET record = $2, grounds = $3";
        self.execute(sql, &[name.into(), Blob(&encode(decision)?), Text(&why)])
    }

    /// Oldest first.
    pub fn scores(&mut self, name: &DeviceName) -> Result<Vec<Score>> {
        let sql = "SELECT record FROM scores WHERE device = $1 ORDER BY time";
        Ok(self.all(sql, &[name.into()], |row| Ok(row.record(0)))?.into_iter().flatten().collect())
    }

    pub(crate) fn add_score(&mut self, name: &DeviceName, score: &Score) -> Result<()> {
        let sql = "INSERT INTO scores VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
        self.execute(sql, &[name.into(), clock::now_micros().into(), Blob(&encode(score)?)])
    }

    /// Those from a clock that was far ahead go too.
    pub(crate) fn drop_old_scores(&mut self, name: &DeviceName) -> Result<()> {
        let (now, sql) =
            (clock::now_micros(), "DELETE FROM scores WHERE device = $1 AND time BETWEEN $2 AND $3");
        [(0, now.saturating_sub(SCORES_KEPT_MICROS)), (now + SCORES_KEPT_MICROS, u64::MAX)]
            .into_iter()
            .try_for_each(|(from, to)| self.execute(sql, &[name.into(), from.into(), to.into()]))
    }
}
