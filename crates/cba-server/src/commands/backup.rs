//! Backups, restores and the move to PostgreSQL.
//!
//! A backup is an SQLite database: the fleet's tables, and one more with the directory's files.

use std::{
    fs::{self, File},
    io::{ErrorKind, Read},
    path::Path,
};

use serde_json::json;

use super::{audit, tell};
use crate::{
    config::{self, Config},
    error::{Error, Result},
    home::{self, CONFIG, DATABASE, Directory, Home, OPERATOR_KEY, SEALING_KEY},
    store::{Location, PostgresUrl, Store},
};

pub(super) fn backup(home: &Home, output: &Path) -> Result<()> {
    let unwritable = |error| Error::Write(output.into(), error);
    if output.exists() {
        return Err(Error::BackupExists(output.into()));
    }
    let mut store = home.store()?;
    store.read(|tables| tables.check())?;
    // A backup with the wrong key would be found useless only when it is needed.
    let fleet = store.read(|tables| tables.fleet())?;
    fleet.check_sealer(&home.sealer()?)?;
    let folder = output.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let scratch = tempfile::tempdir_in(folder).map_err(unwritable)?;
    let (draft, has_operator_key) =
        (scratch.path().join(DATABASE), home.directory.file(OPERATOR_KEY).exists());
    Store::create(&Location::Sqlite(draft.clone()), |copy| {
        store.read(|tables| tables.copy_to(copy))?;
        let mut names = [CONFIG, SEALING_KEY].into_iter().chain(has_operator_key.then_some(OPERATOR_KEY));
        names.try_for_each(|name| Ok::<_, Error>(copy.attach_file(name, &home.directory.read(name)?)?))
    })?;
    fs::rename(draft, output).and_then(|()| File::open(folder)?.sync_all()).map_err(unwritable)?;
    // A full or read-only disk is just when a backup is wanted.
    let detail = json!({ "file": output.to_string_lossy() });
    if let Err(error) = store.write(|tables| audit(tables, None, "backup", detail)) {
        tell(format_args!("warning: the backup is not in the audit log: {error}"));
    }
    tell(format_args!("wrote {}; it holds the fleet's private keys, so guard it", output.display()));
    if !has_operator_key {
        tell("the operator key is not in the directory, and so not in the backup");
    } else if home::read_block(&home.directory.file(OPERATOR_KEY))
        .map_or(true, |key| fleet.check_operator(&key).is_err())
    {
        tell(format_args!(
            "warning: {OPERATOR_KEY} is not the fleet's present operator key; keep a copy of that one too, \
             since no device can be invited without it"
        ));
    }
    Ok(())
}

pub(super) fn restore(file: &Path, dir: &Path, database: Option<&PostgresUrl>) -> Result<()> {
    let mut magic = [0; 16];
    match File::open(file).and_then(|mut backup| backup.read_exact(&mut magic)) {
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => {
            return Err(cba_cli::TextError::Io(file.into(), error).into());
        }
        _ if magic != *b"SQLite format 3\0" => return Err(Error::NoBackup(file.into())),
        _ => {}
    }
    let directory = Directory::create(dir)?;
    // Opening may migrate, so that happens to a copy: the backup stays as it is, and may be read-only.
    let unwritable = |error| Error::Write(dir.into(), error);
    let scratch = tempfile::tempdir_in(dir).map_err(unwritable)?;
    let draft = scratch.path().join(DATABASE);
    let copy = || std::io::copy(&mut File::open(file)?, &mut File::create(&draft)?);
    copy().map_err(unwritable)?;
    let mut backup = Store::open(&Location::Sqlite(draft))?;
    directory.fill(|| {
        backup.read(|tables| {
            tables.check()?;
            let mut needed = |name| tables.attached_file(name)?.ok_or_else(|| Error::NoBackup(file.into()));
            let (text, sealing_key) =
                (config::with_database(&needed(CONFIG)?, database), needed(SEALING_KEY)?);
            Config::parse(&text, &file.join(CONFIG))?;
            directory.write(SEALING_KEY, &sealing_key)?;
            tables.attached_file(OPERATOR_KEY)?.map_or(Ok(()), |key| directory.write(OPERATOR_KEY, &key))?;
            directory.write(CONFIG, &text)?;
            Store::create(&directory.location(database), |copy| {
                tables.copy_to(copy)?;
                audit(copy, None, "restore", json!({ "file": file.to_string_lossy() }))
            })
        })
    })?;
    tell(format_args!("restored the fleet to {}", dir.display()));
    tell("repeat every revocation and key rotation that came after the backup");
    tell(
        "if the operator key was replaced since, first run `cba-server hand-over --new-key FILE` with the present key",
    );
    Ok(())
}

pub(super) fn move_to(home: &Home, database: &PostgresUrl) -> Result<()> {
    if home.config.database.is_some() {
        return Err(Error::AlreadyMoved);
    }
    let (directory, mut store) = (&home.directory, home.store()?);
    store.read(|tables| tables.check())?;
    let text = directory.read(CONFIG)?;
    // Finds a directory that cannot be written before the new database is filled.
    directory.write(CONFIG, &text)?;
    Store::create(&directory.location(Some(database)), |copy| {
        store.read(|tables| tables.copy_to(copy))?;
        audit(copy, None, "move", json!({}))
    })?;
    drop(store);
    directory.write(CONFIG, &config::with_database(&text, Some(database)))?;
    // Renamed, so that no slip in the configuration brings the old state back.
    let old = directory.file(&format!("{DATABASE}.moved"));
    fs::rename(directory.file(DATABASE), &old).map_err(|error| Error::Write(old.clone(), error))?;
    tell(format_args!("the fleet is on PostgreSQL; {} is no longer used", old.display()));
    Ok(())
}
