//! The database that replicas share.
//!
//! Nothing outlasts a transaction, neither a setting nor a prepared statement, so a pooler may give each
//! to another session. Only what returns rows costs a round trip: `BEGIN` and the changes are sent at
//! once, and their answers are read with the next query's or the commit's.

mod connect;
mod error;
mod files;
mod options;
mod parameters;
mod primary;
mod tls;
mod url;
mod verifier;

use std::{
    mem,
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use futures_util::{FutureExt, TryStreamExt};
use parameters::{Parameter, typed};
use tokio::{runtime::Builder, time::timeout};
use tokio_postgres::{Client, RowStream, types::Type};
pub use url::PostgresUrl;

use super::{
    Result,
    driver::{Access, Dialect, Driver, Row, Value, Visitor},
    runtime::PrivateRuntime,
};

/// The longest wait for one answer or one row.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// A migration may index a long audit log.
const SCRIPT_TIMEOUT: Duration = Duration::from_hours(1);
const MAX_UNANSWERED: usize = 64;

const BEGIN_READ: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL lock_timeout = '20s'";
/// A replica that freezes with a device locked must not hold the others up for long, and no default
/// of the database may weaken durability.
const BEGIN_WRITE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '20s';
    SET LOCAL idle_in_transaction_session_timeout = '15s';
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";
const BEGIN_NOTE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '20s';
    SET LOCAL idle_in_transaction_session_timeout = '15s'; SET LOCAL synchronous_commit = off";

type Answer<T> = Result<T, tokio_postgres::Error>;
type Statement = Pin<Box<dyn Future<Output = Answer<()>> + Send>>;

pub(super) struct Postgres {
    client: Arc<Client>,
    /// Statements that have been sent, oldest first.
    unanswered: Vec<Statement>,
    /// Whether `BEGIN` is among them.
    is_beginning: bool,
    is_in_transaction: bool,
    is_lost: bool,
    /// Runs the connection on the caller's thread, while that waits for an answer.
    runtime: PrivateRuntime,
}

impl Postgres {
    pub(super) fn connect(url: &PostgresUrl) -> Result<Self> {
        let runtime = PrivateRuntime::build(Builder::new_current_thread().enable_all())?;
        let client = runtime.block_on(connect::connect(url))?.into();
        Ok(Self {
            client,
            unanswered: Vec::new(),
            is_beginning: false,
            is_in_transaction: false,
            is_lost: false,
            runtime,
        })
    }

    fn wait<T>(&mut self, limit: Duration, answer: impl Future<Output = Answer<T>>) -> Result<T> {
        if self.is_lost {
            return Err(error::silence(limit));
        }
        // Most rows have arrived with an earlier one, and need no timer.
        let mut answer = pin!(answer);
        if let Some(answer) = (&mut answer).now_or_never() {
            return Ok(answer?);
        }
        let answer = self.runtime.block_on(async { timeout(limit, answer).await });
        self.is_lost = answer.is_err();
        Ok(answer.map_err(|_| error::silence(limit))??)
    }

    /// The library queues a statement when it is first polled.
    fn send(&mut self, statement: impl Future<Output = Answer<()>> + Send + 'static) -> Result<()> {
        let mut statement = Box::pin(statement);
        if let Some(answer) = (&mut statement).now_or_never() {
            return Ok(answer?);
        }
        self.unanswered.push(statement);
        Ok(())
    }

    fn send_script(&mut self, sql: String) -> Result<()> {
        let client = self.client.clone();
        self.send(async move { client.batch_execute(&sql).await })
    }

    /// Reads every answer that is due. The first error is the cause of those after it.
    fn catch_up(&mut self, limit: Duration) -> Result<()> {
        self.is_beginning = false;
        let answers: Vec<_> =
            mem::take(&mut self.unanswered).into_iter().map(|one| self.wait(limit, one)).collect();
        answers.into_iter().collect()
    }

    /// The visitor runs outside the runtime, since it may use another connection.
    fn visit_rows(&mut self, rows: RowStream, visit: Visitor) -> Result<()> {
        let mut rows = pin!(rows);
        while let Some(row) = self.wait(ANSWER_TIMEOUT, rows.try_next())? {
            let values = row.columns().iter().enumerate().map(|(index, column)| {
                let value = match *column.type_() {
                    Type::INT8 => row.try_get::<_, Option<_>>(index)?.map(Value::Integer),
                    Type::TEXT => row.try_get::<_, Option<_>>(index)?.map(Value::Text),
                    _ => row.try_get::<_, Option<_>>(index)?.map(Value::Blob),
                };
                Ok(value.unwrap_or(Value::Null))
            });
            visit(Row(&values.collect::<Result<Vec<_>>>()?))?;
        }
        Ok(())
    }

    /// Were `BEGIN` to fail, a change sent behind it would be committed by itself.
    fn prepare_for_change(&mut self) -> Result<()> {
        let must_wait = self.is_beginning || self.unanswered.len() >= MAX_UNANSWERED;
        if must_wait { self.catch_up(ANSWER_TIMEOUT) } else { Ok(()) }
    }
}

impl Driver for Postgres {
    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn begin(&mut self, access: Access) -> Result<()> {
        (self.is_beginning, self.is_in_transaction) = (true, true);
        self.send_script(String::from(match access {
            Access::Read => BEGIN_READ,
            Access::Note => BEGIN_NOTE,
            Access::Write => BEGIN_WRITE,
        }))
    }

    /// After a change that failed, PostgreSQL takes `COMMIT` for `ROLLBACK`.
    fn commit(&mut self) -> Result<()> {
        self.is_in_transaction = false;
        self.send_script("COMMIT".into())?;
        self.catch_up(ANSWER_TIMEOUT)
    }

    fn roll_back(&mut self) {
        self.is_in_transaction = false;
        let _ = self.catch_up(ANSWER_TIMEOUT);
        self.is_lost =
            self.send_script("ROLLBACK".into()).and_then(|()| self.catch_up(ANSWER_TIMEOUT)).is_err();
    }

    fn is_lost(&self) -> bool {
        // Only a panic leaves a transaction open.
        self.is_lost || self.is_in_transaction || self.client.is_closed()
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        self.prepare_for_change()?;
        self.send_script(sql.into())?;
        self.catch_up(SCRIPT_TIMEOUT)
    }

    fn execute(&mut self, sql: &str, parameters: &[Value]) -> Result<()> {
        self.prepare_for_change()?;
        let (client, sql) = (self.client.clone(), sql.to_owned());
        let parameters = Vec::from_iter(parameters.iter().map(Parameter::from));
        self.send(async move { client.execute_typed(&sql, &typed(&parameters)).await.map(drop) })
    }

    fn query(&mut self, sql: &str, parameters: &[Value], visit: Visitor) -> Result<()> {
        let (client, parameters) =
            (self.client.clone(), Vec::from_iter(parameters.iter().map(Parameter::from)));
        let mut query = pin!(client.query_typed_raw(sql, typed(&parameters)));
        let at_once = (&mut query).now_or_never();
        self.catch_up(ANSWER_TIMEOUT)?;
        let rows = match at_once {
            Some(answer) => answer?,
            None => self.wait(ANSWER_TIMEOUT, query)?,
        };
        self.visit_rows(rows, visit)
    }

    fn has_table(&mut self, name: &str) -> Result<bool> {
        let mut found = false;
        self.query("SELECT to_regclass($1)::text", &[Value::Text(name)], &mut |row| {
            found = !row.is_null(0);
            Ok(())
        })?;
        Ok(found)
    }
}
