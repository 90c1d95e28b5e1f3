//! Rows that wait to go out as one statement, with an array for each column. That costs PostgreSQL the same
//! to parse and plan for any number of rows.

use tokio_postgres::types::{ToSql, Type};

use super::Parameter;
use crate::store::driver::{Insert, Value, placeholders};

const MAX_ROWS: usize = 1024;

#[derive(Debug, Default, PartialEq)]
enum Cell {
    #[default]
    Null,
    Integer(i64),
    Text(String),
    Blob(Vec<u8>),
}

pub(super) struct Joined {
    insert: &'static Insert,
    rows: Vec<Vec<Cell>>,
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
        let cell = |value: &Value| match *value {
            Value::Null => Cell::Null,
            Value::Integer(number) => Cell::Integer(number),
            Value::Text(text) => Cell::Text(text.into()),
            Value::Blob(blob) => Cell::Blob(blob.into()),
        };
        let (row, key_len) = (row.iter().map(cell).collect::<Vec<_>>(), self.insert.key_len);
        if key_len > 0 {
            self.rows.retain(|earlier| earlier[..key_len] != row[..key_len]);
        }
        self.rows.push(row);
    }

    pub(super) fn into_statement(mut self) -> (String, Vec<Parameter>) {
        let (width, mut arrays) = (self.rows.first().map_or(0, Vec::len), Vec::new());
        let mut column =
            |at: usize| match array(self.rows.iter_mut().map(|row| std::mem::take(&mut row[at])).collect()) {
                Some(array) => {
                    arrays.push(array);
                    format!("unnest(${})", arrays.len())
                }
                None => "NULL".into(),
            };
        let select = format!("SELECT {}", (0..width).map(&mut column).collect::<Vec<_>>().join(", "));
        (self.insert.sql.replacen(&format!("VALUES {}", placeholders(0, width)), &select, 1), arrays)
    }
}

/// There is none for a column of NULLs, which have no type.
fn array(cells: Vec<Cell>) -> Option<Parameter> {
    fn of<T: ToSql + Send + Sync + 'static>(
        cells: Vec<Cell>,
        value: impl Fn(Cell) -> Option<T>,
    ) -> Box<dyn ToSql + Send + Sync> {
        Box::new(Vec::from_iter(cells.into_iter().map(value)))
    }
    Some(match cells.iter().find(|cell| **cell != Cell::Null)? {
        Cell::Integer(_) => (
            of(cells, |cell| if let Cell::Integer(number) = cell { Some(number) } else { None }),
            Type::INT8_ARRAY,
        ),
        Cell::Text(_) => {
            (of(cells, |cell| if let Cell::Text(text) = cell { Some(text) } else { None }), Type::TEXT_ARRAY)
        }
        _ => {
            (of(cells, |cell| if let Cell::Blob(blob) = cell { Some(blob) } else { None }), Type::BYTEA_ARRAY)
        }
    })
}

#[test]
fn the_last_row_with_a_key_wins() {
    let mut joined =
        Joined::new(&Insert { table: "t", sql: "INSERT INTO t VALUES ($1, $2, $3) ON CONFLICT", key_len: 1 });
    for (key, value) in [("a", Value::Integer(1)), ("b", Value::Null), ("a", Value::Integer(3))] {
        joined.push(&[Value::Text(key), Value::Null, value]);
    }
    let (sql, parameters) = joined.into_statement();
    let values: Vec<_> = parameters.iter().map(|(value, _)| format!("{value:?}")).collect();
    assert_eq!(sql, "INSERT INTO t SELECT unnest($1), NULL, unnest($2) ON CONFLICT");
    assert_eq!(values, [r#"[Some("b"), Some("a")]"#, "[None, Some(3)]"]);
}
