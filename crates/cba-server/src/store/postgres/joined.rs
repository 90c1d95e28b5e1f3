//! Rows that wait to go out as one statement.

use super::{Parameter, typed};
use crate::store::driver::{Insert, Value, placeholders};

/// Far below the 65,535 parameters that a statement can have.
const MAX_ROWS: usize = 1024;

pub(super) struct Joined {
    insert: &'static Insert,
    /// Each with its key, in a form that compares.
    rows: Vec<(String, Vec<Parameter>)>,
}

impl Joined {
    pub(super) fn new(insert: &'static Insert) -> Self {
        Self { insert, rows: Vec::new() }
    }

    pub(super) fn is_for(&self, insert: &Insert) -> bool {
        self.insert.sql == insert.sql
    }

    /// Whether the rows must go out before this statement.
    pub(super) fn must_precede(&self, sql: &str) -> bool {
        sql.contains(self.insert.table)
    }

    pub(super) fn is_full(&self) -> bool {
        self.rows.len() >= MAX_ROWS
    }

    /// One statement may not change a row twice, so a later row takes the place of an earlier with its key.
    pub(super) fn push(&mut self, row: &[Value]) {
        let key = format!("{:?}", &row[..self.insert.key_len]);
        if self.insert.key_len > 0 {
            self.rows.retain(|(earlier, _)| *earlier != key);
        }
        self.rows.push((key, typed(row)));
    }

    pub(super) fn into_statement(self) -> (String, Vec<Parameter>) {
        let width = self.rows.first().map_or(0, |(_, row)| row.len());
        let lists: Vec<_> = (0..self.rows.len()).map(|row| placeholders(row * width, width)).collect();
        let sql = self.insert.sql.replacen(&placeholders(0, width), &lists.join(", "), 1);
        (sql, self.rows.into_iter().flat_map(|(_, row)| row).collect())
    }
}

#[test]
fn the_last_row_with_a_key_wins() {
    let mut joined =
        Joined::new(&Insert { table: "t", sql: "INSERT INTO t VALUES ($1, $2) ON CONFLICT", key_len: 1 });
    for (key, value) in [("a", 1), ("b", 2), ("a", 3)] {
        joined.push(&[Value::Text(key), Value::Integer(value)]);
    }
    let (sql, parameters) = joined.into_statement();
    let values: Vec<_> = parameters.iter().map(|(value, _)| format!("{value:?}")).collect();
    assert_eq!(sql, "INSERT INTO t VALUES ($1, $2), ($3, $4) ON CONFLICT");
    assert_eq!(values, ["\"b\"", "2", "\"a\"", "3"]);
}
