//! The tables, and their version.

use super::{Location, Result, Store, StoreError, Transaction};

/// Entry `n` takes the schema from version `n` to the next. A released entry never changes.
const MIGRATIONS: &[&str] = &[
    "
    CREATE TABLE cba_schema (version BIGINT NOT NULL);
    INSERT INTO cba_schema VALUES (0);

    CREATE TABLE fleet (revision BIGINT NOT NULL, record BLOB NOT NULL);

    CREATE TABLE devices (name TEXT PRIMARY KEY, invite BLOB UNIQUE, record BLOB NOT NULL) WITHOUT ROWID;

    CREATE TABLE templates (device TEXT PRIMARY KEY, template BLOB NOT NULL);

    CREATE TABLE verdicts (
        device TEXT NOT NULL, attempt BLOB NOT NULL, time BIGINT NOT NULL, record BLOB NOT NULL,
        PRIMARY KEY (device, attempt)
    ) WITHOUT ROWID;
    CREATE INDEX verdicts_by_time ON verdicts (time);

    CREATE TABLE refusals (device TEXT PRIMARY KEY, record BLOB NOT NULL, grounds TEXT NOT NULL);

    CREATE TABLE history (
        device TEXT NOT NULL, shelf BIGINT NOT NULL, serial BIGINT NOT NULL,
        resumable BLOB, fingerprints BLOB NOT NULL,
        PRIMARY KEY (device, shelf, serial)
    );

    CREATE TABLE audit (time BIGINT NOT NULL, device TEXT, event TEXT NOT NULL, detail TEXT NOT NULL);
    CREATE INDEX audit_by_time ON audit (time);
",
    "
    ALTER TABLE devices ADD COLUMN watch BLOB;
",
];

/// Every table that holds a fleet's state, with its columns.
pub(super) const TABLES: &[(&str, &[&str])] = &[
    ("fleet", &["revision", "record"]),
    ("devices", &["name", "invite", "record", "watch"]),
    ("templates", &["device", "template"]),
    ("verdicts", &["device", "attempt", "time", "record"]),
    ("refusals", &["device", "record", "grounds"]),
    ("history", &["device", "shelf", "serial", "resumable", "fingerprints"]),
    ("audit", &["time", "device", "event", "detail"]),
];

pub(super) fn create(transaction: &mut Transaction) -> Result<()> {
    if transaction.driver.has_table("cba_schema")? {
        return Err(StoreError::NotEmpty);
    }
    migrate(transaction, 0, MIGRATIONS)
}

pub(super) fn upgrade(store: &mut Store, location: &Location) -> Result<()> {
    if !store.driver.has_table("cba_schema")? {
        return Err(StoreError::NoFleet(match location {
            Location::Sqlite(path) => path.display().to_string(),
            Location::Postgres(_) => "the PostgreSQL database".into(),
        }));
    }
    upgrade_to(store, MIGRATIONS)
}

fn upgrade_to(store: &mut Store, migrations: &[&str]) -> Result<()> {
    let known = migrations.len() as u64;
    let version = |transaction: &mut Transaction, sql| match transaction.one(sql, &[], |row| row.number(0))? {
        Some(found) if found > known => Err(StoreError::Newer { found, known }),
        Some(found) => Ok(found),
        None => Err(StoreError::Damaged("its version is missing".into())),
    };
    if store.read(|transaction| version(transaction, "SELECT version FROM cba_schema"))? == known {
        return Ok(());
    }
    store.write(|transaction| {
        // Another replica may have been quicker.
        let found = version(transaction, "SELECT version FROM cba_schema FOR UPDATE")?;
        migrate(transaction, found as usize, migrations)
    })
}

fn migrate(transaction: &mut Transaction, from: usize, migrations: &[&str]) -> Result<()> {
    migrations.iter().skip(from).try_for_each(|migration| transaction.driver.script(migration))?;
    transaction.execute("UPDATE cba_schema SET version = ?1", &[(migrations.len() as u64).into()])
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
        let with = |next| [MIGRATIONS, &[next]].concat();
        assert!(upgrade_to(&mut store, &with("CREATE TABLE later (a TEXT); NONSENSE")).is_err());
        assert_eq!(store.driver.has_table("later"), Ok(false));
        for _ in 0..2 {
            upgrade_to(&mut store, &with("CREATE TABLE later (a TEXT)")).unwrap();
        }
        let known = MIGRATIONS.len() as u64;
        assert_eq!(Store::open(&location).err(), Some(StoreError::Newer { found: known + 1, known }));
    }

    #[test]
    fn backups_cover_every_column() {
        let (mut store, _) = new_store(&tempfile::tempdir().unwrap());
        let sql = "SELECT t.name || '.' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c
                   WHERE t.type = 'table' AND t.name != 'cba_schema'";
        let actual = store.read(|tables| tables.all(sql, &[], |row| row.text(0).map(String::from))).unwrap();
        let listed =
            TABLES.iter().flat_map(|(table, all)| all.iter().map(move |one| format!("{table}.{one}")));
        assert_eq!(actual, listed.collect::<Vec<_>>());
    }
}
