//! A fleet's durable state, on SQLite or PostgreSQL: one schema and one set of queries over two drivers.
//!
//! A device changes only through [`Transaction::apply`], which holds the lock on its row. That alone orders
//! concurrent exchanges and operator commands, on any number of replicas.
#![allow(missing_docs, reason = "this is a part of the server, and no interface")]

mod alerts;
mod audit;
pub mod clock;
mod copy;
mod damage;
mod devices;
mod driver;
mod earlier;
mod error;
mod fleet;
mod history;
mod place_keys;
mod pool;
mod postgres;
mod retention;
mod runtime;
mod schema;
mod sensors;
mod sqlite;
mod tallies;
mod tokens;
mod verdicts;

use std::{
    collections::{HashMap, HashSet},
    path::PathBuf,
    sync::{Arc, OnceLock},
};

pub use alerts::StoredWebhook;
pub use audit::AuditCursor;
use cba_policy::{AttemptId, Device, Listening, Rules};
use cba_proto::DeviceName;
pub use driver::Access;
use driver::Driver;
use error::Result;
pub use error::StoreError;
pub use fleet::StoredFleet;
pub use history::{History, RecordingKind};
pub use pool::{Pool, Subject};
pub use postgres::PostgresUrl;
pub use retention::Expiring;
pub use tallies::TALLIED_DAYS;

#[derive(Clone, Debug)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(PostgresUrl),
}

/// A fleet's database, and the terms on which one program uses it.
#[derive(Clone)]
pub struct Database {
    pub location: Location,
    pub rules: Rules,
    /// Added to each audit entry.
    pub actor: serde_json::Map<String, serde_json::Value>,
    /// That of the SQLite file, from the first connection on. A later one must not open a file that took its place.
    pub inode: Arc<OnceLock<u64>>,
}

/// One blocking connection.
pub struct Store {
    driver: Box<dyn Driver>,
    database: Database,
}

/// An open transaction.
pub struct Transaction<'a> {
    driver: &'a mut dyn Driver,
    database: &'a Database,
    access: Access,
    // What it need not ask for again, as that is stored now. The devices are locked, unless it only reads.
    devices: HashMap<DeviceName, Device>,
    /// Proofs that are known to have no verdict.
    undecided: HashSet<(DeviceName, AttemptId)>,
    shared: Option<(Arc<StoredFleet>, Listening)>,
}

impl Database {
    fn connect(&self) -> Result<Store> {
        let driver: Box<dyn Driver> = match &self.location {
            Location::Sqlite(path) => Box::new(sqlite::Sqlite::open(path, &self.inode)?),
            Location::Postgres(url) => Box::new(postgres::Postgres::connect(url)?),
        };
        Ok(Store { driver, database: self.clone() })
    }

    /// Opens it, and brings an older schema up to date.
    pub fn open(&self) -> Result<Store> {
        let mut store = self.connect()?;
        schema::upgrade(&mut store).map(|()| store)
    }

    /// Whether opening it would leave its schema alone.
    pub fn is_current(&self) -> Result<bool> {
        schema::is_current(&mut self.connect()?)
    }

    /// Opens it in any schema that is known, for [`Transaction::template_in_use`]. That neither migrates nor writes.
    pub fn inspect(&self) -> Result<Store> {
        let mut store = match &self.location {
            Location::Sqlite(path) => {
                Store { driver: Box::new(sqlite::Sqlite::open_untouched(path)?), database: self.clone() }
            }
            Location::Postgres(_) => self.connect()?,
        };
        schema::check_known(&mut store).map(|_| store)
    }

    /// Makes the tables and lets `fill` fill them, in one transaction.
    pub fn create<T, E: From<StoreError>>(
        &self,
        fill: impl FnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        if let Location::Sqlite(path) = &self.location {
            sqlite::create_file(path)?;
        }
        let mut store = self.connect()?;
        let filled = store.write(|transaction| {
            schema::create(transaction)?;
            fill(transaction)
        })?;
        Ok(store.driver.settle().map(|()| filled)?)
    }
}

impl Store {
    /// Reads from one snapshot.
    pub fn read<T, E: From<StoreError>>(
        &mut self,
        work: impl FnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact(Access::Read, true, work)
    }

    /// Makes all of the changes, durably, or on an error none.
    pub fn write<T, E: From<StoreError>>(
        &mut self,
        work: impl FnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.write_if(true, work)
    }

    /// The same, or else a rehearsal that leaves nothing behind.
    pub fn write_if<T, E: From<StoreError>>(
        &mut self,
        is_meant: bool,
        work: impl FnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact(Access::Write, is_meant, work)
    }

    fn transact<T, E: From<StoreError>>(
        &mut self,
        access: Access,
        commits: bool,
        work: impl FnOnce(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let result = self.driver.begin(access).map_err(E::from).and_then(|()| {
            let (driver, database, devices) = (&mut *self.driver, &self.database, HashMap::new());
            let value = work(&mut Transaction {
                driver,
                database,
                access,
                devices,
                undecided: HashSet::new(),
                shared: None,
            })?;
            if commits {
                self.driver.commit()?
            } else {
                self.driver.roll_back()
            }
            Ok(value)
        });
        result.inspect_err(|_| self.driver.roll_back())
    }
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let bytes = ring::rand::generate(&ring::rand::SystemRandom::new());
    bytes
        .map(ring::rand::Random::expose)
        .map_err(|_| StoreError::Other("the system gives no random numbers".into()))
}

#[cfg(test)]
fn scratch() -> (tempfile::TempDir, Database) {
    use std::time::Duration;
    let (dir, hour) = (tempfile::tempdir().unwrap(), Duration::from_hours(1));
    let rules = Rules {
        failures: cba_policy::Limit { most: 10, window_seconds: 900 },
        heartbeats_an_hour: 360,
        silent_after: hour,
        unconfirmed_after: hour,
        live_grace: hour,
        place_certificate_lifetime: hour,
    };
    let database = Database {
        location: Location::Sqlite(dir.path().join("db")),
        rules,
        actor: Default::default(),
        inode: Arc::default(),
    };
    database.create(|_| Ok::<_, StoreError>(())).unwrap();
    (dir, database)
}
