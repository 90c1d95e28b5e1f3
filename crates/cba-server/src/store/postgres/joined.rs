//! Changes that wait to go out as one call of `cba_change`, with an array for each of their parameters.
//! PostgreSQL keeps a function's plans, and planning a statement costs it more than several rows do.

use std::borrow::Cow;

use super::parameters::Parameter;
use crate::store::driver::{Change, Value};

const MAX_ROWS: usize = 1024;
/// A call gives them all, since PostgreSQL would parse the defaults anew each time.
const ARGUMENTS: usize = 27;

#[derive(Default)]
pub(super) struct Joined(Vec<(&'static Change, Vec<Vec<Parameter>>)>);

impl Joined {
    /// Whether they must go out before this statement.
    pub(super) fn must_precede(&self, sql: &str) -> bool {
        self.0.iter().any(|(change, _)| sql.contains(change.table))
    }

    pub(super) fn is_full(&self) -> bool {
        self.0.iter().any(|(_, rows)| rows.len() >= MAX_ROWS)
    }

    /// One statement may not change a row twice, so a later change takes the place of an earlier with its key.
    pub(super) fn push(&mut self, change: &'static Change, parameters: &[Value]) {
        let rows = match self.0.iter().position(|(known, _)| known.first_argument == change.first_argument) {
            Some(at) => &mut self.0[at].1,
            None => &mut self.0.push_mut((change, Vec::new())).1,
        };
        let (row, key_len) = (Vec::from_iter(parameters.iter().map(Parameter::from)), change.key_len);
        if key_len > 0 {
            rows.retain(|earlier| earlier[..key_len] != row[..key_len]);
        }
        rows.push(row);
    }

    /// The call, unless nothing waits.
    pub(super) fn take(&mut self) -> Option<(String, Vec<Parameter>)> {
        let (mut arguments, mut arrays) = (vec![Cow::from("NULL"); ARGUMENTS], Vec::new());
        for (change, rows) in self.0.drain(..) {
            let mut rows = Vec::from_iter(rows.into_iter().map(Vec::into_iter));
            let count = rows.first().map_or(0, ExactSizeIterator::len);
            for argument in arguments.iter_mut().skip(change.first_argument).take(count) {
                arrays.push(Parameter::List(rows.iter_mut().filter_map(Iterator::next).collect()));
                *argument = format!("${}", arrays.len()).into();
            }
        }
        (!arrays.is_empty()).then(|| (format!("SELECT cba_change({})", arguments.join(", ")), arrays))
    }
}

#[test]
fn the_last_change_with_a_key_wins() {
    use Value::{Integer, List, Null, Text};
    let mut joined = Joined::default();
    for (key, value) in [("a", Integer(1)), ("b", Null), ("a", Integer(3))] {
        joined.push(&Change { first_argument: 1, table: "rows", sql: "", key_len: 1 }, &[Text(key), value]);
    }
    let (sql, parameters) = joined.take().unwrap();
    assert_eq!(sql, format!("SELECT cba_change(NULL, $1, $2{})", ", NULL".repeat(24)));
    assert_eq!(
        parameters,
        [List(&[Text("b"), Text("a")]), List(&[Null, Integer(3)])].each_ref().map(Parameter::from)
    );
    assert_eq!(joined.take(), None);
}
