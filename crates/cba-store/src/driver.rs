//! The little that the queries need from a database.

use cba_proto::wire;
use serde::de::DeserializeOwned;

use super::{Result, StoreError};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// From a snapshot that holds all that was committed before the call.
    Read,
    /// For changes that others must see, but that a power cut may lose.
    Note,
    Write,
}

/// A parameter or a column.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) enum Value<'a> {
    Null,
    Integer(i64),
    Text(&'a str),
    Blob(&'a [u8]),
}

impl From<u64> for Value<'_> {
    fn from(number: u64) -> Self {
        Self::Integer(number.try_into().unwrap_or(i64::MAX))
    }
}

impl<'a> From<&'a cba_proto::DeviceName> for Value<'a> {
    fn from(name: &'a cba_proto::DeviceName) -> Self {
        Self::Text(name.as_str())
    }
}

#[derive(Clone, Copy)]
pub(super) struct Row<'a>(pub(super) &'a [Value<'a>]);

fn unexpected() -> StoreError {
    StoreError::Damaged("a column holds a value of the wrong kind".into())
}

impl<'a> Row<'a> {
    pub(super) fn is_null(self, column: usize) -> bool {
        matches!(self.0.get(column), Some(Value::Null))
    }

    pub(super) fn number(self, column: usize) -> Result<u64> {
        match self.0.get(column) {
            Some(&Value::Integer(number)) => number.try_into().map_err(|_| unexpected()),
            _ => Err(unexpected()),
        }
    }

    pub(super) fn text(self, column: usize) -> Result<&'a str> {
        if let Some(Value::Text(text)) = self.0.get(column) { Ok(text) } else { Err(unexpected()) }
    }

    pub(super) fn blob(self, column: usize) -> Result<&'a [u8]> {
        if let Some(Value::Blob(blob)) = self.0.get(column) { Ok(blob) } else { Err(unexpected()) }
    }

    /// A column of postcard.
    pub(super) fn record<T: DeserializeOwned>(self, column: usize) -> Result<T> {
        wire::decode(self.blob(column)?).map_err(|_| StoreError::Damaged("a record cannot be read".into()))
    }
}

/// A column of postcard.
pub(super) fn encode(record: &impl serde::Serialize) -> Result<Vec<u8>> {
    wire::encode(record).map_err(|error| StoreError::Other(error.to_string()))
}

/// A list of parameters, by their numbers.
pub(super) fn slots(numbers: std::ops::RangeInclusive<usize>) -> String {
    Vec::from_iter(numbers.map(|number| format!("${number}"))).join(", ")
}

pub(super) type Visitor<'a> = &'a mut dyn FnMut(Row) -> Result<()>;

/// The databases differ in the types of columns and in locks, and in no other SQL of ours.
#[derive(Clone, Copy)]
pub(super) enum Dialect {
    Sqlite,
    Postgres,
}

/// A connection. Parameters are written `$1`, which both databases understand.
pub(super) trait Driver: Send {
    fn dialect(&self) -> Dialect;

    fn begin(&mut self, access: Access) -> Result<()>;

    fn commit(&mut self) -> Result<()>;

    /// Ends a transaction that has failed, if its error has not done so.
    fn roll_back(&mut self);

    /// Whether the connection is of no further use.
    fn is_lost(&self) -> bool {
        false
    }

    /// Runs statements that have no parameters.
    fn script(&mut self, sql: &str) -> Result<()>;

    /// Makes a change. Its error may come from a later call, at the latest from `commit`.
    fn execute(&mut self, sql: &str, parameters: &[Value]) -> Result<()>;

    /// Runs a `SELECT`, and streams its rows.
    fn query(&mut self, sql: &str, parameters: &[Value], visit: Visitor) -> Result<()>;

    fn has_table(&mut self, name: &str) -> Result<bool>;

    /// Fails if the database's own structure is damaged.
    fn check(&mut self) -> Result<()> {
        Ok(())
    }

    /// Leaves everything in the database's main file, if it has one.
    fn settle(&mut self) -> Result<()> {
        Ok(())
    }
}

impl super::Transaction<'_> {
    pub(super) fn execute(&mut self, sql: &str, parameters: &[Value]) -> Result<()> {
        self.driver.execute(sql, parameters)
    }

    pub(super) fn all<T>(
        &mut self,
        sql: &str,
        parameters: &[Value],
        read: impl Fn(Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        self.driver.query(sql, parameters, &mut |row| read(row).map(|item| items.push(item)))?;
        Ok(items)
    }

    pub(super) fn one<T>(
        &mut self,
        sql: &str,
        parameters: &[Value],
        read: impl Fn(Row) -> Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.all(sql, parameters, read)?.pop())
    }

    /// The same, with the row locked until the transaction ends, unless that only reads.
    pub(super) fn one_locked<T>(
        &mut self,
        sql: &str,
        parameters: &[Value],
        read: impl Fn(Row) -> Result<T>,
    ) -> Result<Option<T>> {
        match (self.driver.dialect(), self.access) {
            // SQLite's writer has the whole database to itself.
            (Dialect::Sqlite, _) | (_, Access::Read) => self.one(sql, parameters, read),
            _ => self.one(&format!("{sql} FOR UPDATE"), parameters, read),
        }
    }
}
