//! Copying a fleet between databases of either kind, for backups, restores and moves.

use std::hash::{DefaultHasher, Hash, Hasher};

use zeroize::Zeroizing;

use super::{
    Result, StoreError, Transaction,
    driver::{Row, Value::Text, slots},
    schema::TABLES,
};

/// The number of rows, and a sum of their hashes that does not depend on their order.
#[derive(Default, PartialEq)]
struct Tally(u64, u64);

impl Tally {
    fn add(&mut self, row: Row) {
        let mut hasher = DefaultHasher::new();
        row.0.hash(&mut hasher);
        *self = Self(self.0 + 1, self.1.wrapping_add(hasher.finish()));
    }
}

impl Transaction<'_> {
    /// Copies every row into empty tables, and reads them back to compare.
    pub fn copy_to(&mut self, target: &mut Transaction) -> Result<()> {
        for (table, columns) in TABLES {
            let select = format!("SELECT {} FROM {table}", columns.join(", "));
            let insert =
                format!("INSERT INTO {table} ({}) VALUES ({})", columns.join(", "), slots(1..=columns.len()));
            let (mut original, mut copy) = (Tally::default(), Tally::default());
            self.driver
                .query(&select, &[], &mut |row| target.execute(&insert, row.0).map(|()| original.add(row)))?;
            target.driver.query(&select, &[], &mut |row| {
                copy.add(row);
                Ok(())
            })?;
            if copy != original {
                return Err(StoreError::Miscopied(table));
            }
        }
        Ok(())
    }

    /// Puts a file of the server directory into a backup.
    pub fn attach_file(&mut self, name: &str, content: &str) -> Result<()> {
        self.driver
            .script("CREATE TABLE IF NOT EXISTS files (name TEXT PRIMARY KEY, content TEXT NOT NULL)")?;
        self.execute("INSERT INTO files VALUES ($1, $2)", &[Text(name), Text(content)])
    }

    pub fn attached_file(&mut self, name: &str) -> Result<Option<Zeroizing<String>>> {
        if !self.driver.has_table("files")? {
            return Ok(None);
        }
        self.one("SELECT content FROM files WHERE name = $1", &[Text(name)], |row| {
            Ok(row.text(0)?.to_owned().into())
        })
    }
}
