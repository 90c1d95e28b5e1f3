//! The server directory: the configuration, two private keys and, with SQLite, the database.

use std::{
    fs::{self, File, TryLockError},
    io::ErrorKind,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use cba_proto::text::{Block, MAX_TEXT_LEN};
use cba_store::{Database, Location, PostgresUrl, Store};
use serde_json::json;
use zeroize::Zeroizing;

use crate::{
    config::{self, Config},
    error::{Error, Result},
    keys::{Fleet, Kind, OperatorKey, Sealer},
};

pub(crate) const CONFIG: &str = "server.toml";
pub(crate) const OPERATOR_KEY: &str = "operator.key";
pub(crate) const SEALING_KEY: &str = "sealing.key";
pub(crate) const DATABASE: &str = "fleet.db";
/// The copy of a backup that a restore reads.
pub(crate) const DRAFT: &str = "restoring.db";
/// It lies in a directory from before its first file until after its last.
const UNFINISHED: &str = "unfinished";

/// A locked server directory, which may still be empty.
pub(crate) struct Directory {
    path: PathBuf,
    lock: File,
}

impl Directory {
    /// Makes a directory for a new server.
    pub(crate) fn create(path: &Path) -> Result<Self> {
        cba_cli::create_private_dir(path).map_err(|error| Error::Write(path.into(), error))?;
        let has = |name: &&str| path.join(name).exists();
        let is_taken = || [CONFIG, OPERATOR_KEY, SEALING_KEY, DATABASE].iter().any(has) && !has(&UNFINISHED);
        let locked = Self::lock(path, File::try_lock);
        if is_taken() { Err(Error::HomeExists(path.into())) } else { locked }
    }

    fn lock(path: &Path, how: fn(&File) -> Result<(), TryLockError>) -> Result<Self> {
        let lock = File::open(path).map_err(|error| match error.kind() {
            ErrorKind::NotFound => Error::NoHome(path.into()),
            _ => Error::Inaccessible(path.into(), error),
        })?;
        match how(&lock) {
            Err(TryLockError::WouldBlock) => Err(Error::HomeBusy(path.into())),
            // Some file systems have no locks, which only `move` would miss.
            Ok(()) | Err(TryLockError::Error(_)) => Ok(Self { path: path.into(), lock }),
        }
    }

    /// Runs what fills a new directory. Nothing half-made is left if that fails, or is taken for a server after a kill.
    pub(crate) fn fill<T>(&self, fill: impl FnOnce() -> Result<T>) -> Result<T> {
        let remove = |names: &[&str]| {
            let files = names
                .iter()
                .flat_map(|name| ["", "-wal", "-shm", "-journal"].map(|side| format!("{name}{side}")));
            files.for_each(|file| _ = fs::remove_file(self.file(&file)));
        };
        let all = [CONFIG, OPERATOR_KEY, SEALING_KEY, DATABASE, DRAFT];
        self.write(UNFINISHED, "")?;
        remove(&all);
        let filled = fill().inspect_err(|_| remove(&all));
        remove(&[DRAFT]);
        let finished = fs::remove_file(self.file(UNFINISHED)).and_then(|()| self.lock.sync_all());
        filled.and_then(|filled| {
            finished.map(|()| filled).map_err(|error| Error::Write(self.path.clone(), error))
        })
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    pub(crate) fn write(&self, name: &str, content: &str) -> Result<()> {
        let path = self.file(name);
        cba_cli::write_private(&path, content.as_bytes()).map_err(|error| Error::Write(path, error))
    }

    pub(crate) fn read(&self, name: &str) -> Result<Zeroizing<String>> {
        Ok(cba_cli::read_text(&self.file(name), config::MAX_LEN)?)
    }

    /// A replica on PostgreSQL may have all of its settings in the environment.
    pub(crate) fn configuration(&self) -> Result<Zeroizing<String>> {
        if self.file(CONFIG).exists() { self.read(CONFIG) } else { Ok(Zeroizing::default()) }
    }

    pub(crate) fn location(&self, database: Option<&PostgresUrl>) -> Location {
        database.cloned().map_or_else(|| Location::Sqlite(self.file(DATABASE)), Location::Postgres)
    }
}

/// The directory of an existing server.
pub(crate) struct Home {
    pub(crate) directory: Directory,
    pub(crate) config: Config,
}

impl Home {
    /// Opens it alongside other commands.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        Self::read(Directory::lock(path, File::try_lock_shared)?)
    }

    /// Opens it only if no other command has, and keeps them out.
    pub(crate) fn open_alone(path: &Path) -> Result<Self> {
        Self::read(Directory::lock(path, File::try_lock)?)
    }

    fn read(directory: Directory) -> Result<Self> {
        if directory.file(UNFINISHED).exists() {
            return Err(Error::Unfinished(directory.path));
        }
        let (path, text) = (directory.file(CONFIG), directory.configuration()?);
        let config = Config::read(&text, &path)?;
        if !path.exists() && config.database.is_none() {
            return Err(Error::NoHome(directory.path));
        }
        Ok(Self { directory, config })
    }

    pub(crate) fn database(&self) -> Database {
        database(self.directory.location(self.config.database.as_ref()), &self.config)
    }

    pub(crate) fn store(&self) -> Result<Store> {
        Ok(self.database().open()?)
    }

    pub(crate) fn sealing_key(&self) -> PathBuf {
        std::env::var_os("CBA_SERVER_SEALING_KEY")
            .map_or_else(|| self.directory.file(SEALING_KEY), Into::into)
    }

    pub(crate) fn sealer(&self) -> Result<Sealer> {
        read_private(&self.sealing_key())
    }

    pub(crate) fn operator_key(&self, elsewhere: Option<&Path>) -> Result<OperatorKey> {
        let path = elsewhere.map_or_else(|| self.directory.file(OPERATOR_KEY), Path::to_owned);
        if path.exists() { read_private(&path) } else { Err(Error::NoOperatorKey(path)) }
    }
}

/// The fleet, which gets a place CA if it has none.
pub(crate) fn fleet_with_place_ca(
    store: &mut Store,
    sealer: impl FnOnce() -> Result<Sealer>,
) -> Result<Fleet> {
    let fleet = store.read(Fleet::load)?;
    if !fleet.lacks_place_ca() {
        return Ok(fleet);
    }
    let sealer = sealer()?;
    store.write(|tables| {
        let mut fleet = Fleet::lock(tables)?;
        if fleet.lacks_place_ca() {
            let key = fleet.add_key(Kind::PlaceCa, 0, &sealer)?.id().to_string();
            fleet.save(tables)?;
            tables.audit(None, "place-ca", json!({ "key": key }))?;
        }
        Ok(fleet)
    })
}

/// A database as a command uses it. The audit log gets what the kernel says of the user, and no variable's word.
pub(crate) fn database(location: Location, config: &Config) -> Database {
    let account =
        whoami::username().unwrap_or_else(|_| format!("uid {}", rustix::process::geteuid().as_raw()));
    // It is set at login, and sudo leaves it.
    let login = fs::read_to_string("/proc/self/loginuid").ok().and_then(|uid| uid.parse::<u32>().ok());
    let login = login.filter(|&uid| uid != u32::MAX).map(|uid| ("login_uid".into(), json!(uid)));
    Database {
        inode: Default::default(),
        location,
        rules: config.rules(),
        actor: [("by".into(), json!(account))].into_iter().chain(login).collect(),
    }
}

/// Its group may read a key that was handed to this user so: read-only as a Kubernetes secret is, or by root.
pub(crate) fn check_private(path: &Path) -> Result<()> {
    let is_exposed = |file: fs::Metadata| {
        let is_handed = file.mode() & 0o222 == 0 || file.uid() == 0 && !rustix::process::geteuid().is_root();
        file.mode() & if is_handed { 0o037 } else { 0o077 } != 0
    };
    if fs::metadata(path).is_ok_and(is_exposed) { Err(Error::ExposedKey(path.into())) } else { Ok(()) }
}

pub(crate) fn read_private<T: Block>(path: &Path) -> Result<T> {
    check_private(path).and_then(|()| read_block(path))
}

pub(crate) fn read_block<T: Block>(path: &Path) -> Result<T> {
    T::from_text(&cba_cli::read_text(path, MAX_TEXT_LEN)?).map_err(|error| Error::Block(path.into(), error))
}
