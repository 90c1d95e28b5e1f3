//! The server directory: the configuration, two private keys and, with SQLite, the database.

use std::{
    fs::{self, File, TryLockError},
    io::ErrorKind,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use cba_proto::text::{Block, MAX_TEXT_LEN};
use zeroize::Zeroizing;

use crate::{
    config::{self, Config},
    error::{Error, Result},
    keys::{Fleet, Kind, OperatorKey, Sealer},
    store::{Location, PostgresUrl, Store},
};

pub(crate) const CONFIG: &str = "server.toml";
pub(crate) const OPERATOR_KEY: &str = "operator.key";
pub(crate) const SEALING_KEY: &str = "sealing.key";
pub(crate) const DATABASE: &str = "fleet.db";

/// A locked server directory, which may still be empty.
pub(crate) struct Directory {
    path: PathBuf,
    _lock: File,
}

impl Directory {
    /// Makes a directory for a new server.
    pub(crate) fn create(path: &Path) -> Result<Self> {
        cba_cli::create_private_dir(path).map_err(|error| Error::Write(path.into(), error))?;
        if [CONFIG, OPERATOR_KEY, SEALING_KEY, DATABASE].iter().any(|name| path.join(name).exists()) {
            return Err(Error::HomeExists(path.into()));
        }
        Self::lock(path, File::try_lock)
    }

    fn lock(path: &Path, how: fn(&File) -> Result<(), TryLockError>) -> Result<Self> {
        let lock = File::open(path).map_err(|error| match error.kind() {
            ErrorKind::NotFound => Error::NoHome(path.into()),
            _ => Error::Inaccessible(path.into(), error),
        })?;
        match how(&lock) {
            Err(TryLockError::WouldBlock) => Err(Error::HomeBusy(path.into())),
            // Some file systems have no locks, which only `move` would miss.
            Ok(()) | Err(TryLockError::Error(_)) => Ok(Self { path: path.into(), _lock: lock }),
        }
    }

    /// Runs what fills a new directory, and leaves nothing half-made if that fails.
    pub(crate) fn fill(&self, fill: impl FnOnce() -> Result<()>) -> Result<()> {
        fill().inspect_err(|_| {
            for name in [CONFIG, OPERATOR_KEY, SEALING_KEY, DATABASE] {
                let _ = fs::remove_file(self.file(name));
            }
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
        if !directory.file(CONFIG).exists() {
            return Err(Error::NoHome(directory.path));
        }
        let config = Config::parse(&directory.read(CONFIG)?, &directory.file(CONFIG))?;
        Ok(Self { directory, config })
    }

    pub(crate) fn location(&self) -> Location {
        self.directory.location(self.config.database.as_ref())
    }

    pub(crate) fn store(&self) -> Result<Store> {
        Ok(Store::open(&self.location())?)
    }

    pub(crate) fn sealer(&self) -> Result<Sealer> {
        read_private(&self.directory.file(SEALING_KEY))
    }

    /// The fleet, which gets a place CA if it has none.
    pub(crate) fn fleet_with_place_ca(&self, store: &mut Store) -> Result<Fleet> {
        let fleet = store.read(|tables| tables.fleet())?;
        if !fleet.lacks_place_ca() {
            return Ok(fleet);
        }
        let sealer = self.sealer()?;
        store.write(|tables| {
            let mut fleet = tables.lock_fleet()?;
            if fleet.lacks_place_ca() {
                let key = fleet.add_key(Kind::PlaceCa, 0, &sealer)?.id().to_string();
                tables.save_fleet(&fleet)?;
                tables.audit(None, "place-ca", &serde_json::json!({ "key": key }))?;
            }
            Ok(fleet)
        })
    }

    pub(crate) fn operator_key(&self, elsewhere: Option<&Path>) -> Result<OperatorKey> {
        let path = elsewhere.map_or_else(|| self.directory.file(OPERATOR_KEY), Path::to_owned);
        if path.exists() { read_private(&path) } else { Err(Error::NoOperatorKey(path)) }
    }
}

pub(crate) fn read_private<T: Block>(path: &Path) -> Result<T> {
    if fs::metadata(path).is_ok_and(|file| file.permissions().mode() & 0o077 != 0) {
        return Err(Error::ExposedKey(path.into()));
    }
    read_block(path)
}

pub(crate) fn read_block<T: Block>(path: &Path) -> Result<T> {
    T::from_text(&cba_cli::read_text(path, MAX_TEXT_LEN)?).map_err(|error| Error::Block(path.into(), error))
}
