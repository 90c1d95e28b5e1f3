//! The tables, and their version.

use crate::{Location, Result, Store, StoreError, Transaction, driver::Dialect};

/// Entry `n` takes the schema from version `n` to the next, in SQLite's words. What it does never changes.
const MIGRATIONS: &[&str] = &[
    include_str!("migrations/1.sql"),
    include_str!("migrations/2.sql"),
    include_str!("migrations/3.sql"),
    // It made functions, which the sixth drops.
    "",
    include_str!("migrations/5.sql"),
    include_str!("migrations/6.sql"),
    include_str!("migrations/7.sql"),
    include_str!("migrations/8.sql"),
    // Only the devices' records change.
    "",
];

/// Every table that holds a fleet's state, with its columns.
pub(super) const TABLES: &[(&str, &[&str])] = &[
    ("fleet", &["revision", "record", "hand_overs"]),
    ("devices", &["name", "invite", "record"]),
    ("templates", &["device", "template"]),
    ("verdicts", &["device", "attempt", "time", "record"]),
    ("refusals", &["device", "record", "grounds"]),
    ("history", &["device", "shelf", "serial", "resumable", "fingerprints"]),
    ("audit", &["time", "device", "event", "detail"]),
    ("retention", &["kind", "believed", "checked", "jump", "doubted_for"]),
    ("scores", &["device", "time", "record"]),
    ("webhooks", &["id", "sealed", "last_failure", "paused", "former"]),
    ("alerts", &["webhook", "device", "serial", "id", "body", "due", "tries"]),
    ("calibrations", &["device", "calibration"]),
    ("listening", &["id", "listened", "noted", "steady"]),
    ("place_keys", &["point", "device", "time"]),
    ("tallies", &["device", "day", "record"]),
    ("sensors", &["name", "record"]),
    ("tokens", &["name", "digest", "record"]),
    ("replaced_pairings", &["digest"]),
];

pub(super) fn create(transaction: &mut Transaction) -> Result<()> {
    if transaction.driver.has_table("cba_schema")? {
        return Err(StoreError::NotEmpty);
    }
    migrate(transaction, 0, MIGRATIONS)
}

pub(super) fn upgrade(store: &mut Store) -> Result<()> {
    if is_current(store)? {
        return Ok(());
    }
    // Another replica may have been quicker.
    store.write(|transaction| version(transaction).and_then(|found| migrate(transaction, found, MIGRATIONS)))
}

pub(super) fn is_current(store: &mut Store) -> Result<bool> {
    Ok(check_known(store)? == MIGRATIONS.len())
}

/// Fails unless it holds a fleet, in this release's schema or an older one, and gives the version.
pub(super) fn check_known(store: &mut Store) -> Result<usize> {
    if !store.driver.has_table("cba_schema")? {
        return Err(StoreError::NoFleet(match &store.database.location {
            Location::Sqlite(path) => path.display().to_string(),
            Location::Postgres(_) => "the PostgreSQL database".into(),
        }));
    }
    store.read(version)
}

pub(super) fn version(transaction: &mut Transaction) -> Result<usize> {
    let known = MIGRATIONS.len() as u64;
    match transaction.one_locked("SELECT version FROM cba_schema", &[], |row| row.number(0))? {
        Some(found) if found > known => Err(StoreError::Newer { found, known }),
        Some(found) => Ok(found as usize),
        None => Err(StoreError::Damaged("its version is missing".into())),
    }
}

fn migrate(transaction: &mut Transaction, from: usize, migrations: &[&str]) -> Result<()> {
    for (version, sql) in (1..).zip(migrations).skip(from) {
        // Each of these writes today's records.
        match version {
            6 => transaction.convert_devices()?,
            7 if from == 6 => transaction.widen_devices()?,
            9 if from >= 7 => transaction.lengthen_devices(from)?,
            _ => {}
        }
        transaction.script(sql)?;
    }
    transaction.execute("UPDATE cba_schema SET version = $1", &[(migrations.len() as u64).into()])
}

impl Transaction<'_> {
    /// Runs statements that are in SQLite's words.
    pub(crate) fn script(&mut self, sql: &str) -> Result<()> {
        let dialect = self.driver.dialect();
        self.driver.script(&match dialect {
            Dialect::Sqlite => sql.split("-- PostgreSQL only").take(1).collect(),
            Dialect::Postgres => sql.replace(" BLOB", " BYTEA").replace(" WITHOUT ROWID", ""),
        })
    }
}

#[test]
fn a_migration_runs_whole_or_not_at_all_and_shuts_out_older_releases() {
    let (_dir, database) = crate::scratch();
    let (mut store, known) = (database.open().unwrap(), MIGRATIONS.len());
    let with =
        |store: &mut Store, next| store.write(|all| migrate(all, known, &[MIGRATIONS, &[next]].concat()));
    assert!(with(&mut store, "CREATE TABLE later (a TEXT); NONSENSE").is_err());
    assert_eq!(store.driver.has_table("later"), Ok(false));
    with(&mut store, "CREATE TABLE later (a TEXT)").unwrap();
    assert_eq!(
        database.open().err(),
        Some(StoreError::Newer { found: known as u64 + 1, known: known as u64 })
    );
}

#[test]
fn backups_cover_every_column() {
    let (_dir, database) = crate::scratch();
    let sql = "SELECT t.name || '.' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c
               WHERE t.type = 'table' AND t.name NOT IN ('cba_schema', 'probe')";
    let actual =
        database.open().unwrap().read(|tables| tables.all(sql, &[], |row| row.text(0).map(String::from)));
    let listed = TABLES.iter().flat_map(|(table, all)| all.iter().map(move |one| format!("{table}.{one}")));
    assert_eq!(actual, Ok(listed.collect()));
}
