//! Backups, restores and the move to PostgreSQL.
//!
//! A backup is an SQLite database: the fleet's tables, and one more with the directory's files.

use std::{
    fs::{self, File},
    io::{ErrorKind, Read},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use cba_policy::TemplateId;
use cba_store::{Location, PostgresUrl, Transaction};
use serde_json::json;

use super::{settle::with_candidates, tell};
use crate::{
    config::{self, Config},
    error::{Error, Result},
    home::{self, CONFIG, DATABASE, DRAFT, Directory, Home, OPERATOR_KEY, SEALING_KEY},
    keys::{Fleet, random},
    webhook::Webhook,
};

pub(super) fn backup(home: &Home, output: &Path) -> Result<()> {
    let unwritable = |error| Error::Write(output.into(), error);
    if output.exists() {
        return Err(Error::BackupExists(output.into()));
    }
    let mut store = home.store()?;
    store.read(|tables| tables.check())?;
    // A backup with the wrong key would be found useless only when it is needed.
    let fleet = store.read(Fleet::load)?;
    let sealer = home.sealer()?;
    fleet.check_sealer(&sealer)?;
    let folder = output.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let scratch = tempfile::tempdir_in(folder).map_err(unwritable)?;
    let (draft, has_operator_key) =
        (scratch.path().join(DATABASE), home.directory.file(OPERATOR_KEY).exists());
    let damage = home::database(Location::Sqlite(draft.clone()), &home.config).create(|copy| {
        store.read(|tables| tables.copy_to(copy))?;
        let mut names = [CONFIG, SEALING_KEY].into_iter().chain(has_operator_key.then_some(OPERATOR_KEY));
        names.try_for_each(|name| Ok::<_, Error>(copy.attach_file(name, &home.directory.read(name)?)?))?;
        let webhooks = copy.webhooks()?.into_iter();
        let shut =
            webhooks.filter(|stored| stored.sealed.is_some() && Webhook::open(stored, &sealer).is_none());
        let shut = shut.map(|stored| format!("1 of {} in `webhooks`", stored.id));
        Ok::<_, Error>(Vec::from_iter(copy.damage()?.into_iter().chain(shut)))
    })?;
    fs::rename(draft, output).and_then(|()| File::open(folder)?.sync_all()).map_err(unwritable)?;
    // A full or read-only disk is just when a backup is wanted.
    let detail = json!({ "file": output.to_string_lossy(), "damaged": damage });
    if let Err(error) = store.write(|tables| tables.audit(None, "backup", detail)) {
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
    if damage.is_empty() { Ok(()) } else { Err(Error::DamagedBackup(damage)) }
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
    let told = directory.fill(|| {
        // Opening may migrate, so that happens to a copy: the backup stays as it is, and may be read-only.
        let (draft, mut private) = (directory.file(DRAFT), File::options());
        private.write(true).create_new(true).mode(0o600);
        let copy = || std::io::copy(&mut File::open(file)?, &mut private.open(&draft)?);
        copy().map_err(|error| Error::Write(dir.into(), error))?;
        home::database(Location::Sqlite(draft), &Config::default()).open()?.read(|tables| {
            tables.check()?;
            let mut needed = |name| tables.attached_file(name)?.ok_or_else(|| Error::NoBackup(file.into()));
            let (text, sealing_key) =
                (config::with_database(&needed(CONFIG)?, database), needed(SEALING_KEY)?);
            let config = Config::parse(&text, &file.join(CONFIG))?;
            directory.write(SEALING_KEY, &sealing_key)?;
            tables.attached_file(OPERATOR_KEY)?.map_or(Ok(()), |key| directory.write(OPERATOR_KEY, &key))?;
            directory.write(CONFIG, &text)?;
            home::database(directory.location(database), &config).create(|copy| {
                tables.copy_to(copy)?;
                copy.audit(None, "restore", json!({ "file": file.to_string_lossy() }))?;
                close_what_was_open(copy)
            })
        })
    })?;
    tell(format_args!("restored the fleet to {}", dir.display()));
    told.into_iter().for_each(tell);
    tell("repeat every revocation and key rotation that came after the backup");
    tell(
        "if the operator key was replaced since, first run `cba-server hand-over --new-key FILE` with the present key",
    );
    Ok(())
}

/// Gives the words for the operator.
fn close_what_was_open(tables: &mut Transaction) -> Result<Vec<String>> {
    tables.note_listening(false)?;
    tables.pause_webhooks(true)?;
    let (devices, damaged) = tables.all_devices()?;
    let mut told =
        Vec::from_iter(damaged.iter().map(|name| format!("warning: the record of {name} is damaged")));
    for mut device in devices {
        // Nothing can confirm the candidates of a damaged template.
        let (template, id) = (with_candidates(tables, &device).unwrap_or(None), TemplateId(random()?));
        let closed = tables.apply(&mut device, |step| step.restore(template.as_ref(), id))?;
        told.extend(
            (!closed.is_empty()).then(|| format!("closed for {}: {}", device.name, closed.join(", "))),
        );
    }
    if !tables.webhooks()?.is_empty() {
        told.push(
            "the webhooks are paused; if this is the live fleet, run `cba-server webhook resume`".into(),
        );
    }
    Ok(told)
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
    home::database(directory.location(Some(database)), &home.config).create(|copy| {
        store.read(|tables| tables.copy_to(copy))?;
        copy.audit(None, "move", json!({}))
    })?;
    drop(store);
    directory.write(CONFIG, &config::with_database(&text, Some(database)))?;
    // Renamed, so that no slip in the configuration brings the old state back.
    let old = directory.file(&format!("{DATABASE}.moved"));
    fs::rename(directory.file(DATABASE), &old).map_err(|error| Error::Write(old.clone(), error))?;
    tell(format_args!("the fleet is on PostgreSQL; {} is no longer used", old.display()));
    Ok(())
}
