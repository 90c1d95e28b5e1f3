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

    /// Of a pairing with this digest, whether a command has replaced it.
    pub fn note_replaced(&mut self, digest: &[u8; 32], is_replaced: bool) -> Result<()> {
        let sql = match is_replaced {
            true => "INSERT INTO replaced_pairings VALUES ($1) ON CONFLICT DO NOTHING",
            false => "DELETE FROM replaced_pairings WHERE digest = $1",
        };
        self.execute(sql, &[Blob(digest)])
    }

    pub fn is_replaced(&mut self, digest: &[u8; 32]) -> Result<bool> {
        Ok(self
            .one("SELECT digest FROM replaced_pairings WHERE digest = $1", &[Blob(digest)], |_| Ok(()))?
            .is_some())
    }

    pub fn delete_sensor(&mut self, name: &str) -> Result<()> {
        self.execute("DELETE FROM sensors WHERE name = $1", &[Text(name)])
    }
}
