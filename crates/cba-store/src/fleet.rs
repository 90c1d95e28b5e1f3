//! What the fleet has once: its keys and addresses, and its listening time.

use std::sync::Arc;

use cba_policy::{Listening, Now};

use crate::{
    Result, StoreError, Transaction, clock,
    driver::{Row, Value::Blob},
};

/// The server's own records. The second is empty if there has never been one.
#[derive(Debug, PartialEq)]
pub struct StoredFleet {
    pub record: Vec<u8>,
    pub hand_overs: Vec<u8>,
}

fn fleet(row: Row) -> Result<Arc<StoredFleet>> {
    let hand_overs = if row.is_null(1) { Vec::new() } else { row.blob(1)?.into() };
    Ok(Arc::new(StoredFleet { record: row.blob(0)?.into(), hand_overs }))
}

/// Where there is none, or a damaged one, it begins at the Unix time.
fn listening(row: Row) -> Listening {
    match [0, 1, 2].map(|column| row.number(column)) {
        [Ok(listened), Ok(noted), Ok(steady)] => Listening { listened, noted, steady },
        _ => Listening::beginning(clock::now()),
    }
}

impl Transaction<'_> {
    /// Fails if the database's own structure is damaged.
    pub fn check(&mut self) -> Result<()> {
        self.driver.check()
    }

    pub fn fleet(&mut self) -> Result<Arc<StoredFleet>> {
        self.shared().map(|(fleet, _)| fleet)
    }

    /// Nearly every transaction needs both.
    fn shared(&mut self) -> Result<(Arc<StoredFleet>, Listening)> {
        if self.shared.is_none() {
            let sql =
                "SELECT record, hand_overs, listened, noted, steady FROM fleet LEFT JOIN listening ON id = 1";
            self.shared = self.one(sql, &[], |row| Ok((fleet(row)?, listening(Row(&row.0[2..])))))?;
        }
        self.shared.clone().ok_or_else(StoreError::lost_fleet)
    }

    pub fn lock_fleet(&mut self) -> Result<Arc<StoredFleet>> {
        self.one_locked("SELECT record, hand_overs FROM fleet", &[], fleet)?
            .ok_or_else(StoreError::lost_fleet)
    }

    /// Saves the locked fleet, or a new one.
    pub fn save_fleet(&mut self, fleet: &StoredFleet) -> Result<()> {
        self.shared = None;
        let row = [Blob(&fleet.record), Blob(&fleet.hand_overs)];
        self.execute("UPDATE fleet SET record = $1, hand_overs = $2", &row)?;
        self.execute("INSERT INTO fleet SELECT 1, $1, $2 WHERE NOT EXISTS (SELECT 1 FROM fleet)", &row)
    }

    pub fn now(&mut self) -> Result<Now> {
        Ok(self.shared()?.1.at(clock::now()))
    }

    /// Notes that a server listens now, and whether it has done so since its last note.
    pub fn note_listening(&mut self, has_listened: bool) -> Result<()> {
        let last =
            self.one_locked("SELECT listened, noted, steady FROM listening", &[], |row| Ok(listening(row)))?;
        let last = last.unwrap_or_else(|| listening(Row(&[])));
        self.save_listening(last.note(clock::now(), has_listened))
    }

    pub(crate) fn save_listening(&mut self, listening: Listening) -> Result<()> {
        self.shared = None;
        let sql = "INSERT INTO listening VALUES (1, $1, $2, $3)
                   ON CONFLICT (id) DO UPDATE SET listened = $1, noted = $2, steady = $3";
        self.execute(sql, &[listening.listened.into(), listening.noted.into(), listening.steady.into()])
    }

    /// Writes bytes that nobody reads, in place of the last ones.
    pub(crate) fn write_probe(&mut self, filler: &[u8]) -> Result<()> {
        self.execute("DELETE FROM probe", &[])?;
        self.execute("INSERT INTO probe VALUES ($1)", &[Blob(filler)])
    }
}
