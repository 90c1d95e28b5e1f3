//! Who does an operation, and where its files come from and its words go.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt::Display,
    io::{self, ErrorKind, Write},
    net::SocketAddr,
    path::{Path, PathBuf},
};

use cba_policy::{Device, Label, Role, Token};
use cba_proto::{DeviceName, text::MAX_TEXT_LEN};
use cba_store::{Database, Store, Transaction};
use serde::{Deserialize, Serialize};
use serde_json::json;
use zeroize::Zeroizing;

use crate::{
    error::{Error, Result},
    home::{self, Home},
    keys::Sealer,
};

const MAX_OUTPUT_LEN: usize = 64 << 20;

/// Each one's text, under the path that names it.
pub(crate) type Files = BTreeMap<String, String>;

pub(super) fn read_files<P: AsRef<Path>>(paths: impl IntoIterator<Item = P>) -> Result<Files> {
    let read = |path: P| {
        Ok((
            path.as_ref().display().to_string(),
            cba_cli::read_text(path.as_ref(), MAX_TEXT_LEN)?.to_string(),
        ))
    };
    paths.into_iter().map(read).collect()
}

/// What a remote caller gets.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Reply {
    /// The devices that have changed, or in a dry run would have.
    pub(crate) changed: Vec<DeviceName>,
    /// Standard output.
    pub(crate) output: String,
    /// The lines of standard error.
    pub(crate) notes: Vec<String>,
}

pub(crate) struct Desk<'a> {
    database: Database,
    sealing_key: PathBuf,
    caller: Caller<'a>,
}

enum Caller<'a> {
    /// Whoever can read the server's directory.
    Local(&'a Home),
    Remote(Token, Files, RefCell<Reply>),
}

impl<'a> Desk<'a> {
    pub(crate) fn local(home: &'a Home) -> Self {
        Self { database: home.database(), sealing_key: home.sealing_key(), caller: Caller::Local(home) }
    }

    pub(crate) fn remote(
        database: &Database,
        sealing_key: &Path,
        token: Token,
        peer: SocketAddr,
        files: Files,
    ) -> Self {
        let actor = [("by", json!(format!("token:{}", token.name))), ("peer", json!(peer))];
        Self {
            database: Database {
                actor: actor.into_iter().map(|(key, value)| (key.into(), value)).collect(),
                ..database.clone()
            },
            sealing_key: sealing_key.into(),
            caller: Caller::Remote(token, files, RefCell::default()),
        }
    }

    pub(crate) fn into_reply(self) -> Reply {
        match self.caller {
            Caller::Local(_) => Reply::default(),
            Caller::Remote(_, _, reply) => reply.into_inner(),
        }
    }

    pub(super) fn role(&self) -> Role {
        if let Caller::Remote(token, ..) = &self.caller { token.role } else { Role::Operator }
    }

    /// The labels that a device must have for the caller to know of it.
    pub(super) fn scope(&self) -> &[Label] {
        if let Caller::Remote(token, ..) = &self.caller { &token.scope } else { &[] }
    }

    pub(super) fn admit(&self, (role, needs_fleet): (Role, bool)) -> Result<()> {
        match self.role() {
            own if own < role => Err(Error::Role(role, own)),
            _ if needs_fleet && !self.scope().is_empty() => Err(Error::Scope),
            _ => Ok(()),
        }
    }

    /// The operator key and the server's disk are out of any token's reach.
    pub(super) fn home(&self, what: &'static str) -> Result<&Home> {
        if let Caller::Local(home) = self.caller { Ok(home) } else { Err(Error::OnlyLocal(what)) }
    }

    pub(super) fn check_schema(&self) -> Result<()> {
        if self.database.is_current()? { Ok(()) } else { Err(Error::DryUpgrade) }
    }

    pub(super) fn store(&self) -> Result<Store> {
        self.store_for(None)
    }

    /// Each audit entry gets the reason.
    pub(super) fn store_for(&self, reason: Option<&str>) -> Result<Store> {
        let mut database = self.database.clone();
        database.actor.extend(reason.map(|reason| ("reason".into(), reason.into())));
        Ok(database.open()?)
    }

    pub(super) fn sealer(&self) -> Result<Sealer> {
        home::read_private(&self.sealing_key)
    }

    pub(super) fn load(&self, tables: &mut Transaction, name: &DeviceName) -> Result<Device> {
        tables.load(name)?.filter(|device| device.has_labels(self.scope())).ok_or(Error::NoDevice(*name))
    }

    pub(super) fn read(&self, path: &Path, limit: usize) -> Result<Zeroizing<String>> {
        let Caller::Remote(_, files, _) = &self.caller else { return Ok(cba_cli::read_text(path, limit)?) };
        match files.get(&path.display().to_string()) {
            Some(text) if text.len() > limit => Err(cba_cli::TextError::TooLong(path.into(), limit).into()),
            Some(text) => Ok(text.clone().into()),
            None => Err(Error::Usage(format!("the request's `files` lack {path:?}"))),
        }
    }

    pub(super) fn tell(&self, words: impl Display) {
        match &self.caller {
            Caller::Local(_) => cba_cli::tell(words),
            Caller::Remote(_, _, reply) => reply.borrow_mut().notes.push(words.to_string()),
        }
    }

    pub(super) fn print(&self, text: &str) -> Result<()> {
        self.print_on(text).map(drop)
    }

    /// Says whether anyone still reads. A reader that has gone, such as `head`, is no error.
    pub(super) fn print_on(&self, text: &str) -> Result<bool> {
        let Caller::Remote(_, _, reply) = &self.caller else {
            return match io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()) {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
                written => written.map(|()| true).map_err(Error::Output),
            };
        };
        let output = &mut reply.borrow_mut().output;
        output.push_str(text);
        if output.len() > MAX_OUTPUT_LEN { Err(Error::LongOutput(MAX_OUTPUT_LEN >> 20)) } else { Ok(true) }
    }

    pub(super) fn note_changed(&self, names: &[DeviceName]) {
        if let Caller::Remote(_, _, reply) = &self.caller {
            reply.borrow_mut().changed.extend(names);
        }
    }
}
