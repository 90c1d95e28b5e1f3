//! The sensors that have names. A device has one of them if its own pairing has the same key.

use std::collections::BTreeMap;

use cba_policy::SealedPairing;

use crate::{
    Result, Transaction,
    driver::{
        Value::{Blob, Text},
        encode,
    },
};

impl Transaction<'_> {
    /// A damaged one is left out. Its devices keep their pairings.
    pub fn sensors(&mut self) -> Result<BTreeMap<String, SealedPairing>> {
        let all = self.all("SELECT name, record FROM sensors", &[], |row| {
            Ok(row.text(0).ok().map(String::from).zip(row.record(1).ok()))
        });
        Ok(all?.into_iter().flatten().collect())
    }

    /// The fleet must be locked.
    pub fn save_sensor(&mut self, name: &str, pairing: &SealedPairing) -> Result<()> {
        let sql = "INSERT INTO sensors VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET record = $2";
        self.execute(sql, &[Text(name), Blob(&encode(pairing)?)])
    }

    pub fn delete_sensor(&mut self, name: &str) -> Result<()> {
        self.execute("DELETE FROM sensors WHERE name = $1", &[Text(name)])
    }
}
