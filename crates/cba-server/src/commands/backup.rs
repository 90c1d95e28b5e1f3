//! Backups, restores and the move to PostgreSQL.
//!
//! A backup is an SQLite database: the fleet's tables, and one more with the directory's files.

use std::{
    fs::{self, File, Permissions},
    io::{self, ErrorKind, IsTerminal, Read, Write},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::Path,
};

use cba_policy::TemplateId;
use cba_store::{Location, PostgresUrl, StoreError, Transaction};
use serde_json::json;

use super::tell;
use crate::{
    config::{self, Config},
    error::{Error, Result},
    home::{self, CONFIG, DATABASE, DRAFT, Directory, Home, OPERATOR_KEY, SEALING_KEY},
    keys::{Fleet, file_text, random},
    operations::with_candidates,
    webhook::Webhook,
};

pub(super) fn backup(home: &Home, output: &Path) -> Result<()> {
    let is_piped = output == Path::new("-");
    let folder = match output.parent().filter(|folder| !folder.as_os_str().is_empty()) {
        _ if is_piped => std::env::temp_dir(),
        folder => folder.unwrap_or(Path::new(".")).into(),
    };
    let unwritable = |error| Error::Write(if is_piped { &folder } else { output }.into(), error);
    if is_piped && io::stdout().is_terminal() {
        return Err(Error::Usage(
            "a backup holds private keys, and is no text; pipe it on, or name a file".into(),
        ));
    }
    if !is_piped && output.exists() {
        return Err(Error::BackupExists(output.into()));
    }
    let mut store = home.store()?;
    store.read(|tables| tables.check())?;
    // A backup with the wrong key would be found useless only when it is needed.
    let fleet = store.read(Fleet::load)?;
    let sealer = home.sealer()?;
    fleet.check_sealer(&sealer)?;
    let scratch = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(&folder)
        .map_err(unwritable)?;
    let (draft, has_operator_key) =
        (scratch.path().join(DATABASE), home.directory.file(OPERATOR_KEY).exists());
    let damage = home::database(Location::Sqlite(draft.clone()), &home.config).create(|copy| {
        store.read(|tables| tables.copy_to(copy))?;
        copy.attach_file(CONFIG, &home.directory.configuration()?)?;
        copy.attach_file(SEALING_KEY, &file_text(&sealer)?)?;
        if has_operator_key {
            copy.attach_file(OPERATOR_KEY, &home.directory.read(OPERATOR_KEY)?)?;
        }
        let webhooks = copy.webhooks()?.into_iter();
        let shut =
            webhooks.filter(|stored| stored.sealed.is_some() && Webhook::open(stored, &sealer).is_none());
        let shut = shut.map(|stored| format!("1 of {} in `webhooks`", stored.id));
        Ok::<_, Error>(Vec::from_iter(copy.damage()?.into_iter().chain(shut)))
    })?;
    if is_piped {
        // Its name goes first, so that a kill during a slow pipe leaves no keys behind.
        let mut file = File::open(draft).map_err(unwritable)?;
        drop(scratch);
        io::copy(&mut file, &mut io::stdout()).and_then(|_| io::stdout().flush()).map_err(Error::Output)?;
    } else {
        fs::rename(draft, output).and_then(|()| File::open(&folder)?.sync_all()).map_err(unwritable)?;
    }
    // A full or read-only disk is just when a backup is wanted.
    let detail = json!({ "file": output.to_string_lossy(), "damaged": damage });
    if let Err(error) = store.write(|tables| tables.audit(None, "backup", detail)) {
        tell(format_args!("warning: the backup is not in the audit log: {error}"));
    }
    let what = if is_piped { Path::new("the backup") } else { output };
    tell(format_args!("wrote {}; it holds the fleet's private keys, so guard it", what.display()));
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
    let unreadable = |error| Error::from(cba_cli::TextError::Io(file.into(), error));
    let mut backup: Box<dyn Read> = if file == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(file).map_err(unreadable)?)
    };
    let mut magic = [0; 16];
    match backup.read_exact(&mut magic) {
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => return Err(unreadable(error)),
        _ if magic != *b"SQLite format 3\0" => return Err(Error::NoBackup(file.into())),
        _ => {}
    }
    let directory = Directory::create(dir)?;
    let told = directory.fill(|| {
        // Opening may migrate, so that happens to a copy: the backup stays as it is, and may be read-only.
        let (draft, mut private) = (directory.file(DRAFT), File::options());
        private.write(true).create_new(true).mode(0o600);
        let copy = || io::copy(&mut magic.chain(backup), &mut private.open(&draft)?);
        copy().map_err(|error| Error::Write(dir.into(), error))?;
        let opened = home::database(Location::Sqlite(draft), &Config::default()).open();
        let checked = opened.and_then(|mut store| store.read(|tables| tables.check()).map(|()| store));
        let broken = |error| {
            if let StoreError::Damaged(why) = error { Error::BrokenBackup(why) } else { error.into() }
        };
        checked.map_err(broken)?.read(|tables| {
            let mut needed = |name| tables.attached_file(name)?.ok_or_else(|| Error::NoBackup(file.into()));
            let (text, sealing_key) =
                (config::with_database(&needed(CONFIG)?, database), needed(SEALING_KEY)?);
            let config = Config::read(&text, &file.join(CONFIG))?;
            directory.write(SEALING_KEY, &sealing_key)?;
            tables.attached_file(OPERATOR_KEY)?.map_or(Ok(()), |key| directory.write(OPERATOR_KEY, &key))?;
            directory.write(CONFIG, &text)?;
            home::database(directory.location(config.database.as_ref()), &config).create(|copy| {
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
    for (name, _) in tables.tokens()? {
        tables.delete_token(&name)?;
        tables.audit(None, "restore", json!({ "closed": ["its token"], "token": name }))?;
        told.push(format!("the token {name} is withdrawn; `cba-server token add` makes a new one"));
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
