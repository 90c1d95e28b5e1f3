//! Deleting what is old, without trusting a clock that has jumped.
//!
//! A clock that is set years ahead looks just like a long stop. So age is measured by a time of our own,
//! which advances while a server runs, and takes in a jump only once the jump has lasted.

use std::time::Duration;

use super::{Result, Transaction, driver::Value::Text};

/// A jump up to this is taken at once, as after a restart. It is well below the least verdict retention.
const TRUSTED_JUMP: Duration = Duration::from_hours(1);
/// How long servers must run before a longer one is. Nothing older outlives its whole retention, though.
const PROBATION: Duration = Duration::from_hours(7 * 24);

/// What is kept for a limited time.
#[derive(Clone, Copy, Debug)]
pub enum Expiring {
    Audit,
    Verdicts,
}

impl Expiring {
    pub fn table(self) -> &'static str {
        match self {
            Self::Audit => "audit",
            Self::Verdicts => "verdicts",
        }
    }
}

fn micros(span: Duration) -> u64 {
    span.as_micros() as u64
}

/// All in microseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
struct CautiousClock {
    believed: u64,
    /// What the last replica to look had on its clock.
    checked: u64,
    /// The lead over `believed` that is on probation, and for how long it has been.
    jump: u64,
    doubted_for: u64,
}

impl CautiousClock {
    fn at(time: u64) -> Self {
        Self { believed: time, checked: time, jump: 0, doubted_for: 0 }
    }

    /// `ran` is the time since this replica's last look, by a clock that cannot be set.
    fn advance(self, now: u64, ran: Duration, probation: Duration) -> Self {
        // What another replica has counted meanwhile is not counted again.
        let passed = micros(ran).min(now.saturating_sub(self.checked));
        let believed = self.believed.saturating_add(passed);
        let lead = now.saturating_sub(believed);
        let (jump, doubted_for) = if self.jump == 0 {
            (lead, 0)
        } else {
            (self.jump.min(lead), self.doubted_for.saturating_add(passed))
        };
        if lead <= micros(TRUSTED_JUMP) {
            Self::at(now)
        } else if doubted_for >= micros(probation) {
            Self { checked: now, ..Self::at(believed + jump) }
        } else {
            Self { believed, checked: now, jump, doubted_for }
        }
    }
}

/// What may be deleted.
pub struct Horizon {
    /// In Unix microseconds.
    pub before: u64,
    /// How far the clock is ahead of the believed time, if more would go by the clock.
    pub doubted_lead: Option<Duration>,
}

impl Transaction<'_> {
    /// `now` is in Unix microseconds, and `ran` is the time since this replica's last call.
    pub fn horizon(&mut self, what: Expiring, kept: Duration, now: u64, ran: Duration) -> Result<Horizon> {
        let kind = Text(what.table());
        let sql = format!("SELECT time FROM {} ORDER BY time LIMIT 1", what.table());
        let oldest = self.one(&sql, &[], |row| row.number(0))?.unwrap_or(now);
        self.execute(
            "INSERT INTO retention VALUES ($1, $2, $2, 0, 0) ON CONFLICT DO NOTHING",
            &[kind, oldest.into()],
        )?;
        let sql = "SELECT believed, checked, jump, doubted_for FROM retention WHERE kind = $1";
        let stored = self.one_locked(sql, &[kind], |row| {
            Ok(CautiousClock {
                believed: row.number(0)?,
                checked: row.number(1)?,
                jump: row.number(2)?,
                doubted_for: row.number(3)?,
            })
        })?;
        let CautiousClock { believed, checked, jump, doubted_for } =
            stored.unwrap_or(CautiousClock::at(oldest)).advance(now, ran, PROBATION.min(kept));
        self.execute(
            "UPDATE retention SET believed = $2, checked = $3, jump = $4, doubted_for = $5 WHERE kind = $1",
            &[kind, believed.into(), checked.into(), jump.into(), doubted_for.into()],
        )?;
        let spares_some = believed < now && oldest < now.saturating_sub(micros(kept));
        Ok(Horizon {
            before: believed.saturating_sub(micros(kept)),
            doubted_lead: spares_some.then(|| Duration::from_micros(now - believed)),
        })
    }

    /// Deletes some of what is older than `before`, in Unix microseconds, and says whether more may be left.
    pub fn expire(&mut self, what: Expiring, before: u64) -> Result<bool> {
        let table = what.table();
        // Small steps keep the transaction, which proofs may share, short.
        let sql = format!("SELECT time FROM {table} WHERE time < $1 ORDER BY time LIMIT 500");
        let Some(last) = self.one(&sql, &[before.into()], |row| row.number(0))? else {
            return Ok(false);
        };
        self.execute(&format!("DELETE FROM {table} WHERE time <= $1"), &[last.into()]).map(|()| true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3_600_000_000;
    const START: u64 = 500_000 * HOUR;
    const TWO_YEARS: u64 = 17_520 * HOUR;

    /// Starts at `from`, and runs as many replicas for some hours.
    fn run(clock: CautiousClock, from: u64, hours: u64, replicas: u64) -> CautiousClock {
        let looks = (1..=hours * replicas).map(|look| from + look * HOUR / replicas);
        let started = clock.advance(from, Duration::ZERO, PROBATION);
        looks.fold(started, |clock, now| clock.advance(now, Duration::from_hours(1), PROBATION))
    }

    #[test]
    fn a_jump_counts_after_a_week_however_many_replicas_run() {
        for replicas in [1, 4] {
            let after = |hours| run(CautiousClock::at(START), START + TWO_YEARS, hours, replicas).believed;
            assert_eq!(after(167), START + 167 * HOUR);
            assert_eq!(after(168), START + TWO_YEARS + 168 * HOUR);
        }
    }

    #[test]
    fn a_corrected_clock_is_followed_at_once() {
        let wrong = run(CautiousClock::at(START), START + TWO_YEARS, 100, 1);
        assert_eq!(run(wrong, START + 100 * HOUR, 0, 1), CautiousClock::at(START + 100 * HOUR));
    }

    #[test]
    fn a_jump_gains_nothing_from_the_probation_of_another() {
        let after_a_stop = run(CautiousClock::at(START), START + 24 * HOUR, 167, 1);
        let wrong = run(after_a_stop, START + TWO_YEARS, 100, 1);
        assert_eq!(wrong.believed, START + (24 + 167 + 100) * HOUR);
    }

    #[test]
    fn a_server_that_stops_every_night_keeps_up() {
        let last =
            (0..365).fold(CautiousClock::at(START), |clock, day| run(clock, START + day * 24 * HOUR, 8, 1));
        assert!(last.checked - last.believed < 30 * 24 * HOUR, "{last:?}");
    }
}
