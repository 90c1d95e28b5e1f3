//! The tables, and their version.

use super::{Location, Result, Store, StoreError, Transaction, driver::Dialect};

const SELECT_VERSION: &str = "SELECT version FROM cba_schema";

/// One step, as each database takes it.
#[derive(Clone, Copy)]
struct Migration {
    sqlite: &'static str,
    postgres: &'static str,
}

/// Entry `n` takes the schema from version `n` to the next. A released entry never changes.
const MIGRATIONS: &[Migration] = &[
    Migration {
        sqlite: include_str!("migrations/1-sqlite.sql"),
        postgres: include_str!("migrations/1-postgres.sql"),
    },
    Migration {
        sqlite: include_str!("migrations/2-sqlite.sql"),
        postgres: include_str!("migrations/2-postgres.sql"),
    },
    Migration {
        sqlite: include_str!("migrations/3-sqlite.sql"),
        postgres: include_str!("migrations/3-postgres.sql"),
    },
    Migration { sqlite: "", postgres: include_str!("migrations/4-postgres.sql") },
    Migration {
        sqlite: include_str!("migrations/5-sqlite.sql"),
        postgres: include_str!("migrations/5-postgres.sql"),
    },
];

/// Every table that holds a fleet's state, with its columns.
pub(super) const TABLES: &[(&str, &[&str])] = &[
    ("fleet", &["revision", "record", "hand_overs"]),
    ("devices", &["name", "invite", "record", "watch"]),
    ("templates", &["device", "template"]),
    ("verdicts", &["device", "attempt", "time", "record"]),
    ("refusals", &["device", "record", "grounds"]),
    ("history", &["device", "shelf", "serial", "resumable", "fingerprints"]),
    ("audit", &["time", "device", "event", "detail"]),
    ("retention", &["kind", "believed", "checked", "jump", "doubted_for"]),
    ("scores", &["device", "time", "record"]),
    ("webhooks", &["id", "sealed", "last_failure"]),
    ("alerts", &["webhook", "device", "serial", "id", "body", "due", "tries"]),
    ("attestations", &["device", "record"]),
    ("calibrations", &["device", "record", "calibration"]),
];

pub(super) fn create(transaction: &mut Transaction) -> Result<()> {
    if transaction.driver.has_table("cba_schema")? {
        return Err(StoreError::NotEmpty);
    }
    migrate(transaction, 0, MIGRATIONS)
}

pub(super) fn upgrade(store: &mut Store, location: &Location) -> Result<()> {
    check_known(store, location)?;
    upgrade_to(store, MIGRATIONS)
}

/// Fails unless it holds a fleet, in this release's schema or an older one.
pub(super) fn check_known(store: &mut Store, location: &Location) -> Result<()> {
    if !store.driver.has_table("cba_schema")? {
        return Err(StoreError::NoFleet(match location {
            Location::Sqlite(path) => path.display().to_string(),
            Location::Postgres(_) => "the PostgreSQL database".into(),
        }));
    }
    version(store, MIGRATIONS).map(drop)
}

fn version(store: &mut Store, migrations: &[Migration]) -> Result<usize> {
    known(store.read(|transaction| transaction.one(SELECT_VERSION, &[], |row| row.number(0)))?, migrations)
}

fn known(version: Option<u64>, migrations: &[Migration]) -> Result<usize> {
    let known = migrations.len() as u64;
    match version {
        Some(found) if found > known => Err(StoreError::Newer { found, known }),
        Some(found) => Ok(found as usize),
        None => Err(StoreError::Damaged("its version is missing".into())),
    }
}

fn upgrade_to(store: &mut Store, migrations: &[Migration]) -> Result<()> {
    if version(store, migrations)? == migrations.len() {
        return Ok(());
    }
    store.write(|transaction| {
        // Another replica may have been quicker.
        let found = known(transaction.one_locked(SELECT_VERSION, &[], |row| row.number(0))?, migrations)?;
        migrate(transaction, found, migrations)
    })
}

fn migrate(transaction: &mut Transaction, from: usize, migrations: &[Migration]) -> Result<()> {
    for migration in migrations.iter().skip(from) {
        transaction.driver.script(match transaction.driver.dialect() {
            Dialect::Sqlite => migration.sqlite,
            Dialect::Postgres => migration.postgres,
        })?;
    }
    transaction.execute("UPDATE cba_schema SET version = $1", &[(migrations.len() as u64).into()])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn new_store(dir: &tempfile::TempDir) -> (Store, Location) {
        let location = Location::Sqlite(dir.path().join("db"));
        Store::create(&location, |_| Ok::<_, StoreError>(())).unwrap();
        (Store::open(&location).unwrap(), location)
    }

    #[test]
    fn a_migration_runs_whole_and_once_and_shuts_out_older_releases() {
        let dir = tempfile::tempdir().unwrap();
        let (mut store, location) = new_store(&dir);
        let with = |next| [MIGRATIONS, &[Migration { sqlite: next, postgres: next }]].concat();
        assert!(upgrade_to(&mut store, &with("CREATE TABLE later (a TEXT); NONSENSE")).is_err());
        assert_eq!(store.driver.has_table("later"), Ok(false));
        for _ in 0..2 {
            upgrade_to(&mut store, &with("CREATE TABLE later (a TEXT)")).unwrap();
        }
        let known = MIGRATIONS.len() as u64;
        assert_eq!(Store::open(&location).err(), Some(StoreError::Newer { found: known + 1, known }));
    }

    #[test]
    fn both_databases_get_the_same_tables() {
        for Migration { sqlite, postgres } in MIGRATIONS {
            let shared = postgres.split("-- PostgreSQL only").next().unwrap().trim_end();
            assert_eq!(sqlite.replace(" BLOB", " BYTEA").replace(" WITHOUT ROWID", "").trim_end(), shared);
        }
    }

    #[test]
    fn backups_cover_every_column() {
        let dir = tempfile::tempdir().unwrap();
        let (mut store, _) = new_store(&dir);
        let sql = "SELECT t.name || '.' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c
                   WHERE t.type = 'table' AND t.name NOT IN ('cba_schema', 'probe')";
        let actual = store.read(|tables| tables.all(sql, &[], |row| row.text(0).map(String::from))).unwrap();
        let listed =
            TABLES.iter().flat_map(|(table, all)| all.iter().map(move |one| format!("{table}.{one}")));
        assert_eq!(actual, listed.collect::<Vec<_>>());
    }
}
