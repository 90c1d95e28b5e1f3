//! A LUKS2 volume's key slots and tokens, through cryptsetup.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    io::{self, Write},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use rustix::io::{FdFlags, fcntl_setfd};
use serde::Deserialize;
use serde_json::json;

const TOKEN_TYPE: &str = "cba";
/// The key of such a token's slot is on paper.
const RECOVERY_TYPE: &str = "systemd-recovery";
const MAX_SLOTS: u8 = 32;

#[derive(Debug, thiserror::Error)]
pub(super) enum DiskError {
    #[error("cannot run cryptsetup: {0}; install it, and have it on the PATH")]
    Unavailable(io::Error),
    #[error(
        "cryptsetup could not {1} {0}; check any passphrase, and that it is a LUKS2 volume which this user may open"
    )]
    Failed(PathBuf, &'static str),
    #[error(
        "{0} would have no recovery passphrase; add one with `cryptsetup luksAddKey` first, and keep it off this device"
    )]
    NoRecovery(PathBuf),
    #[error("{0} is bound already; to bind it anew, first run `cba disk unbind`")]
    Bound(PathBuf),
    #[error("{0} is not bound; run `cba disk bind`")]
    Unbound(PathBuf),
    #[error(
        "/etc/crypttab has no volume that this connection is for; only cba-disk.socket should run `cba disk serve`"
    )]
    UnknownVolume,
}

#[derive(Deserialize)]
struct Token {
    #[serde(rename = "type")]
    kind: String,
    keyslots: Vec<String>,
    #[serde(rename = "cba-sealed")]
    sealed: Option<String>,
}

#[derive(Deserialize)]
struct Metadata {
    keyslots: BTreeMap<String, serde::de::IgnoredAny>,
    tokens: BTreeMap<String, Token>,
}

pub(super) struct Volume<'a> {
    path: &'a Path,
    metadata: Metadata,
}

/// `words` come before the volume, and `rest` after it.
fn cryptsetup(
    path: &Path,
    what: &'static str,
    words: &[&OsStr],
    rest: &[&str],
) -> Result<Vec<u8>, DiskError> {
    let mut command = Command::new("cryptsetup");
    // Only these may ask for a passphrase. At boot, standard input is the socket.
    if words[0] == "luksAddKey" || words[0] == "open" {
        command.stdin(Stdio::inherit()).stderr(Stdio::inherit());
    }
    let output =
        command.args(words).arg("--").arg(path).args(rest).output().map_err(DiskError::Unavailable)?;
    if !output.status.success() {
        let _ = io::stderr().write_all(&output.stderr);
        return Err(DiskError::Failed(path.into(), what));
    }
    Ok(output.stdout)
}

fn words(line: &str) -> Vec<&OsStr> {
    line.split(' ').map(OsStr::new).collect()
}

fn with_key_file<'a>(line: &'a str, key_file: Option<&'a Path>) -> Vec<&'a OsStr> {
    let option = key_file.into_iter().flat_map(|file| [OsStr::new("--key-file"), file.as_os_str()]);
    words(line).into_iter().chain(option).collect()
}

/// Gives `work` the path of a pipe that holds a few bytes, so that they touch no disk and standard input stays the user's.
fn piped<T>(bytes: &[u8], work: impl FnOnce(&str) -> Result<T, DiskError>) -> Result<T, DiskError> {
    let fill = || {
        let (reader, mut writer) = io::pipe()?;
        fcntl_setfd(&reader, FdFlags::empty())?;
        writer.write_all(bytes).map(|()| reader)
    };
    let reader = fill().map_err(DiskError::Unavailable)?;
    work(&format!("/dev/fd/{}", reader.as_raw_fd()))
}

impl<'a> Volume<'a> {
    pub(super) fn read(path: &'a Path) -> Result<Self, DiskError> {
        // The service that reads this at boot may write nowhere, not even a lock.
        let json = cryptsetup(path, "read", &words("luksDump --dump-json-metadata --disable-locks"), &[])?;
        let metadata =
            serde_json::from_slice(&json).map_err(|_| DiskError::Failed(path.into(), "describe"))?;
        Ok(Self { path, metadata })
    }

    pub(super) fn uuid(&self) -> Result<String, DiskError> {
        Ok(String::from_utf8_lossy(&cryptsetup(self.path, "read", &words("luksUUID"), &[])?).trim().into())
    }

    fn token(&self) -> Result<(&String, &Token), DiskError> {
        let own = self.metadata.tokens.iter().find(|(_, token)| token.kind == TOKEN_TYPE);
        own.ok_or_else(|| DiskError::Unbound(self.path.into()))
    }

    pub(super) fn sealed_key(&self) -> Result<&str, DiskError> {
        Ok(self.token()?.1.sealed.as_deref().unwrap_or_default())
    }

    /// A slot that no token opens is a person's.
    fn check_recovery(&self) -> Result<(), DiskError> {
        let tokens = self.metadata.tokens.values().filter(|token| token.kind != RECOVERY_TYPE);
        let automatic = Vec::from_iter(tokens.flat_map(|token| &token.keyslots));
        let has_one = self.metadata.keyslots.keys().any(|slot| !automatic.contains(&slot));
        if has_one { Ok(()) } else { Err(DiskError::NoRecovery(self.path.into())) }
    }

    pub(super) fn check_bindable(&self) -> Result<(), DiskError> {
        if self.token().is_ok() { Err(DiskError::Bound(self.path.into())) } else { self.check_recovery() }
    }

    /// cryptsetup asks for the passphrase, unless there is a `key_file`.
    pub(super) fn bind(&self, key: &[u8], sealed: &str, key_file: Option<&Path>) -> Result<(), DiskError> {
        let free = (0..MAX_SLOTS)
            .map(|slot| slot.to_string())
            .find(|slot| !self.metadata.keyslots.contains_key(slot));
        let slot = free.ok_or_else(|| DiskError::Failed(self.path.into(), "find a free key slot in"))?;
        // The key is random, so stretching it would only slow the boot.
        let line = format!("luksAddKey --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --key-slot {slot}");
        let add = with_key_file(&line, key_file);
        piped(key, |key| cryptsetup(self.path, "add a key to", &add, &[key]))?;
        let token = json!({ "type": TOKEN_TYPE, "keyslots": [slot], "cba-sealed": sealed }).to_string();
        let import = |json: &str| {
            cryptsetup(self.path, "add a token to", &words(&format!("token import --json-file {json}")), &[])
        };
        // Without its token, the slot would pass for a recovery passphrase.
        piped(token.as_bytes(), import).map(drop).inspect_err(|_| _ = self.wipe(&slot))
    }

    pub(super) fn unbind(&self, key_file: Option<&Path>) -> Result<(), DiskError> {
        let (id, token) = self.token()?;
        self.check_recovery()?;
        // A slot may be one that nobody has the key of, or that opens nothing.
        let test = with_key_file("open --test-passphrase --disable-external-tokens", key_file);
        cryptsetup(self.path, "try the recovery passphrase of", &test, &[])?;
        token.keyslots.iter().try_for_each(|slot| self.wipe(slot))?;
        let remove = [words("token remove --token-id"), vec![OsStr::new(id)]].concat();
        cryptsetup(self.path, "remove a token from", &remove, &[]).map(drop)
    }

    fn wipe(&self, slot: &str) -> Result<(), DiskError> {
        cryptsetup(self.path, "remove a key from", &words("luksKillSlot --batch-mode"), &[slot]).map(drop)
    }
}
