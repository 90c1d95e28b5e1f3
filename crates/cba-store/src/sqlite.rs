//! The embedded database.

use std::{
    fs::OpenOptions,
    io::ErrorKind,
    os::unix::{
        ffi::OsStrExt,
        fs::{MetadataExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
    sync::OnceLock,
    time::{Duration, SystemTime},
};

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{
    Connection, ErrorCode, OpenFlags,
    config::DbConfig,
    types::{ToSqlOutput, ValueRef},
};

use super::{
    Result, StoreError,
    driver::{Access, Dialect, Driver, Row, Value, Visitor},
};

/// Waits about 20 s for another process's transaction. SQLite's own waiting backs off, and would let
/// a busy server starve a revocation.
fn wait_for_lock(tries: i32) -> bool {
    std::thread::sleep(Duration::from_millis(1));
    tries < 20_000
}

pub(super) struct Sqlite {
    connection: Connection,
    path: PathBuf,
    inode: u64,
    syncs: bool,
    /// When the file was last changed, if it is read without locks.
    unlocked_since: Option<SystemTime>,
}

/// Makes an empty database that only its owner can read. SQLite gives its side files the same mode.
pub(super) fn create_file(path: &Path) -> Result<()> {
    let created = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path);
    created.map(drop).map_err(|error| match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => StoreError::Full,
        _ if cba_cli::exit_status_of(&error) == cba_cli::EXIT_TRY_LATER => {
            StoreError::Disk(error.to_string())
        }
        _ => StoreError::ReadOnly(format!("{}: {error}", path.display())),
    })
}

/// SQLite names a full disk only where it writes a page. If it cannot make or flush a file, for want
/// of room or of descriptors, it gives no cause.
fn true_cause(error: StoreError, path: &Path) -> StoreError {
    if !matches!(error, StoreError::ReadOnly(_) | StoreError::Disk(_)) {
        return error;
    }
    // Opening the database itself would drop this process's locks on it.
    let (disk, opened) = (rustix::fs::statvfs(path), std::fs::File::open("/"));
    match (disk, opened) {
        (Ok(disk), _) if disk.f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY) => error,
        (Ok(disk), _)
            if (disk.f_blocks > 0 && disk.f_bavail == 0) || (disk.f_files > 0 && disk.f_favail == 0) =>
        {
            StoreError::Full
        }
        (_, Err(cause)) if cause.kind() != ErrorKind::PermissionDenied => {
            StoreError::Unavailable(cause.to_string())
        }
        _ => error,
    }
}

impl Sqlite {
    pub(super) fn open(path: &Path, first_inode: &OnceLock<u64>) -> Result<Self> {
        if !path.exists() {
            return Err(StoreError::NoFleet(path.display().to_string()));
        }
        let opened = Self::connect(path).map_err(|error| true_cause(error, path))?;
        Ok(Self { inode: *first_inode.get_or_init(|| opened.inode), ..opened })
    }

    fn connect(path: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        // A relative path that starts with "file:" would be taken for a URI.
        let connection = Connection::open_with_flags(Path::new(".").join(path), flags)?;
        connection.busy_handler(Some(wait_for_lock))?;
        connection.set_prepared_statement_cache_capacity(64);
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -4096;
             PRAGMA wal_autocheckpoint = 16000; PRAGMA journal_size_limit = 67108864;
             PRAGMA trusted_schema = OFF; PRAGMA temp_store = MEMORY",
        )?;
        let inode = path.metadata().map_err(|error| StoreError::Disk(error.to_string()))?.ino();
        Ok(Self { connection, path: path.into(), inode, syncs: true, unlocked_since: None })
    }

    /// For reading only. A plain read-only connection would still make or change the log and its index.
    pub(super) fn open_untouched(path: &Path) -> Result<Self> {
        let missing = |_| StoreError::NoFleet(path.display().to_string());
        // The side files are beside the true file.
        let real = path.canonicalize().map_err(missing)?;
        let file = real.metadata().map_err(missing)?;
        let has = |suffix: &str| {
            let mut name = real.clone().into_os_string();
            name.push(suffix);
            Path::new(&name).exists()
        };
        let (is_shared, options, locking) = match (has("-wal"), has("-shm")) {
            (true, true) => (true, "readonly_shm=1", "NORMAL"),
            // No process has it open. This keeps the log's index in memory.
            (true, false) => (false, "vfs=unix-none", "EXCLUSIVE"),
            (false, _) => (false, "immutable=1", "NORMAL"),
        };
        let uri = format!("file:{}?{options}", percent_encode(real.as_os_str().as_bytes(), NON_ALPHANUMERIC));
        let flags =
            OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(uri, flags)?;
        connection.busy_handler(Some(wait_for_lock))?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.execute_batch(&format!("PRAGMA locking_mode = {locking}; PRAGMA trusted_schema = OFF"))?;
        let unlocked_since = file.modified().ok().filter(|_| !is_shared);
        Ok(Self { connection, path: path.into(), inode: file.ino(), syncs: true, unlocked_since })
    }

    /// SQLite goes on with a file that has lost its name, which no later revocation or rotation reaches.
    fn check_in_place(&self) -> Result<()> {
        match self.path.metadata() {
            Ok(file) if file.ino() == self.inode => Ok(()),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(StoreError::Disk(error.to_string())),
            _ => Err(StoreError::Replaced(self.path.display().to_string())),
        }
    }

    fn cached(&mut self, sql: &str) -> Result<()> {
        self.execute(sql, &[])
    }

    fn run(&mut self, sql: &str, parameters: &[Value], visit: Visitor) -> Result<()> {
        let mut statement = self.connection.prepare_cached(sql)?;
        // To SQLite `$2` is a name, which it numbers by where it first appears.
        for index in 1..=statement.parameter_count() {
            let number = statement
                .parameter_name(index)
                .and_then(|name| name.strip_prefix('$')?.parse::<usize>().ok());
            let value = number.and_then(|number| parameters.get(number.checked_sub(1)?));
            statement.raw_bind_parameter(
                index,
                value.ok_or_else(|| StoreError::Other(format!("a parameter is missing: {sql}")))?,
            )?;
        }
        let columns = statement.column_count();
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            let values = (0..columns).map(|column| match row.get_ref(column)? {
                ValueRef::Null | ValueRef::Real(_) => Ok(Value::Null),
                ValueRef::Integer(number) => Ok(Value::Integer(number)),
                ValueRef::Blob(blob) => Ok(Value::Blob(blob)),
                ValueRef::Text(text) => Ok(str::from_utf8(text).map_or(Value::Blob(text), Value::Text)),
            });
            visit(Row(&values.collect::<Result<Vec<_>>>()?))?;
        }
        Ok(())
    }
}

impl Driver for Sqlite {
    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

    fn begin(&mut self, access: Access) -> Result<()> {
        self.check_in_place()?;
        if access == Access::Read {
            return self.cached("BEGIN");
        }
        let syncs = access == Access::Write;
        if syncs != self.syncs {
            self.script(if syncs { "PRAGMA synchronous = FULL" } else { "PRAGMA synchronous = NORMAL" })?;
            self.syncs = syncs;
        }
        self.cached("BEGIN IMMEDIATE")
    }

    fn commit(&mut self) -> Result<()> {
        if self
            .unlocked_since
            .is_some_and(|since| self.path.metadata().and_then(|file| file.modified()).ok() != Some(since))
        {
            return Err(StoreError::Unavailable("another cba-server began to change it".into()));
        }
        self.cached("COMMIT")
    }

    fn roll_back(&mut self) {
        let _ = self.cached("ROLLBACK");
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        self.connection.execute_batch(sql).map_err(|error| true_cause(error.into(), &self.path))
    }

    fn execute(&mut self, sql: &str, parameters: &[Value]) -> Result<()> {
        self.query(sql, parameters, &mut |_| Ok(()))
    }

    fn query(&mut self, sql: &str, parameters: &[Value], visit: Visitor) -> Result<()> {
        self.run(sql, parameters, visit).map_err(|error| true_cause(error, &self.path))
    }

    fn has_table(&mut self, name: &str) -> Result<bool> {
        Ok(self.connection.table_exists(None, name)?)
    }

    fn check(&mut self) -> Result<()> {
        self.query("PRAGMA quick_check(1)", &[], &mut |row| match row.text(0)? {
            "ok" => Ok(()),
            fault => Err(StoreError::Damaged(fault.lines().last().unwrap_or_default().into())),
        })
    }

    fn settle(&mut self) -> Result<()> {
        self.cached("PRAGMA wal_checkpoint(TRUNCATE)")
    }
}

impl rusqlite::ToSql for Value<'_> {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok(ToSqlOutput::Borrowed(match *self {
            Value::Null => ValueRef::Null,
            Value::Integer(number) => ValueRef::Integer(number),
            Value::Text(text) => ValueRef::Text(text.as_bytes()),
            Value::Blob(blob) => ValueRef::Blob(blob),
        }))
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        let text = error.to_string();
        let cannot_grow_index = error
            .sqlite_error()
            .is_some_and(|error| error.extended_code == rusqlite::ffi::SQLITE_IOERR_SHMSIZE);
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::Full,
            _ if cannot_grow_index => Self::Full,
            Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen | ErrorCode::PermissionDenied) => {
                Self::ReadOnly(text)
            }
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => Self::Damaged(text),
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => Self::Unavailable(text),
            Some(ErrorCode::SystemIoFailure) => Self::Disk(text),
            _ => Self::Other(text),
        }
    }
}
