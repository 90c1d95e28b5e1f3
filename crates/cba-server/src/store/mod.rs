//! Durable state, on SQLite or PostgreSQL: one schema and one set of queries over two drivers.
//!
//! Whatever changes a device first locks its row. That alone orders concurrent exchanges and
//! operator commands, on any number of replicas.

mod alerts;
mod audit;
mod calibrations;
mod copy;
mod driver;
mod history;
mod inspection;
mod pool;
mod postgres;
mod prefetch;
mod queries;
mod retention;
mod runtime;
mod schema;
mod scores;
mod sqlite;

use std::path::PathBuf;

pub(crate) use alerts::StoredWebhook;
pub(crate) use audit::AuditCursor;
pub(crate) use driver::Access;
use driver::Driver;
pub(crate) use history::{History, RecordingKind};
pub(crate) use inspection::Unreadable;
pub(crate) use pool::Pool;
pub(crate) use postgres::PostgresUrl;
pub(crate) use prefetch::Subject;
pub(crate) use retention::Expiring;

type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the database is not available ({0}); check that it runs and can be reached, then try again")]
    Unavailable(String),
    #[error(
        "the database refused the connection ({0}); check the URL's user, password, name and TLS settings"
    )]
    Denied(String),
    #[error("cannot use the database's settings: {0}")]
    Settings(String),
    #[error("the database takes no writes ({0}); promote it, or add the primary to the hosts in `database`")]
    Standby(String),
    #[error(
        "the databases at {0} and at {1} both take writes, and neither is known to be the newer; stop one"
    )]
    TwoPrimaries(String, String),
    #[error("the database's disk is full; free some space, then try again")]
    Full,
    #[error(
        "cannot write to the database ({0}); check that it and its directory are not read-only for this user"
    )]
    ReadOnly(String),
    #[error(
        "the database's user lacks a privilege ({0}); connect as the owner of the database and its tables"
    )]
    Forbidden(String),
    #[error("cannot read or write the database's files ({0}); check the disk and its free space")]
    Disk(String),
    #[error("{0} was moved, deleted or replaced while in use; start cba-server again")]
    Replaced(String),
    #[error("the database is damaged ({0}); restore a backup with `cba-server restore`")]
    Damaged(String),
    #[error("the database has schema version {found}, and this release reads up to version {known}; upgrade")]
    Newer { found: u64, known: u64 },
    #[error("{0} holds no fleet; check `database` in server.toml, or restore a backup")]
    NoFleet(String),
    #[error(
        "the database already holds a fleet; use an empty one, or see docs/postgresql.md for adding a replica"
    )]
    NotEmpty,
    #[error("the copy of the table {0} differs from the original; nothing was changed, so try again")]
    Miscopied(&'static str),
    #[error("the database reported an error: {0}")]
    Other(String),
}

impl StoreError {
    /// Whether the cause may pass with no change to the server's files or settings.
    pub(crate) fn may_pass(&self) -> bool {
        matches!(
            self,
            Self::Unavailable(_)
                | Self::Standby(_)
                | Self::TwoPrimaries(..)
                | Self::Full
                | Self::Disk(_)
                | Self::Replaced(_)
                | Self::Miscopied(_)
        )
    }

    pub(crate) fn lost_fleet() -> Self {
        Self::Damaged("the fleet's keys are missing".into())
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Location {
    Sqlite(PathBuf),
    Postgres(PostgresUrl),
}

/// One blocking connection.
pub(crate) struct Store {
    driver: Box<dyn Driver>,
}

/// An open transaction.
pub(crate) struct Transaction<'a> {
    driver: &'a mut dyn Driver,
    fetched: prefetch::Fetched,
}

impl Store {
    fn connect(location: &Location) -> Result<Self> {
        let driver: Box<dyn Driver> = match location {
            Location::Sqlite(path) => Box::new(sqlite::Sqlite::open(path)?),
            Location::Postgres(url) => Box::new(postgres::Postgres::connect(url)?),
        };
        Ok(Self { driver })
    }

    /// Opens a fleet's database, and brings an older schema up to date.
    pub(crate) fn open(location: &Location) -> Result<Self> {
        let mut store = Self::connect(location)?;
        schema::upgrade(&mut store, location)?;
        Ok(store)
    }

    /// Makes the tables and lets `fill` fill them, in one transaction.
    pub(crate) fn create<E: From<StoreError>>(
        location: &Location,
        fill: impl FnOnce(&mut Transaction) -> Result<(), E>,
    ) -> Result<(), E> {
        if let Location::Sqlite(path) = location {
            sqlite::create_file(path)?;
        }
        let mut store = Self::connect(location)?;
        store.write(|transaction| {
            schema::create(transaction)?;
            fill(transaction)
        })?;
        Ok(store.driver.settle()?)
    }

    /// Reads from one snapshot.
    pub(crate) fn read<T, E: From<StoreError>>(
        &mut self,
        work: impl FnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact(Access::Read, work)
    }

    /// Makes all of the changes, durably, or on an error none.
    pub(crate) fn write<T, E: From<StoreError>>(
        &mut self,
        work: impl FnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact(Access::Write, work)
    }

    fn transact<T, E: From<StoreError>>(
        &mut self,
        access: Access,
        work: impl FnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let result = self.driver.begin(access).map_err(E::from).and_then(|()| {
            let value = work(&mut Transaction { driver: &mut *self.driver, fetched: Default::default() })?;
            Ok(self.driver.commit().map(|()| value)?)
        });
        result.inspect_err(|_| self.driver.roll_back())
    }
}
