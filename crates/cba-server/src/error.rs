//! Why a command failed.

use std::{io, net::SocketAddr, path::PathBuf};

use cba_cli::{EXIT_BAD_INPUT, EXIT_REFUSED, EXIT_TRY_LATER};
use cba_policy::Role;
use cba_proto::{DeviceName, text::TextError, wire::Address};
use cba_store::StoreError;

use crate::{keys::KeyError, webhook::Untaken};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(transparent)]
    Read(#[from] cba_cli::TextError),
    #[error("{0}: {1}")]
    Block(PathBuf, TextError),
    #[error("cannot write {0}: {1}; check the free space, and that this user may write there")]
    Write(PathBuf, io::Error),
    #[error("cannot write to standard output: {0}")]
    Output(io::Error),
    #[error("{0} is no server directory; check --dir, or create one with `cba-server init`")]
    NoHome(PathBuf),
    #[error("cannot open {0}: {1}; run this as the user who owns it")]
    Inaccessible(PathBuf, io::Error),
    #[error(
        "{0} already holds a server; choose another directory, or change that one with `cba-server addresses` and its server.toml"
    )]
    HomeExists(PathBuf),
    #[error("{0} is in use by another cba-server; stop that, or wait for it to finish")]
    HomeBusy(PathBuf),
    #[error(
        "other users can read the private key {0}; run `chmod 600` on it, or give a Kubernetes secret `defaultMode: 0440`"
    )]
    ExposedKey(PathBuf),
    #[error("this command needs the operator key, and {0} does not exist; name it with --operator-key")]
    NoOperatorKey(PathBuf),
    #[error("{path}, line {line}: {problem}")]
    Config { path: PathBuf, line: usize, problem: String },
    #[error("no device is called {0}; `cba-server devices` lists them")]
    NoDevice(DeviceName),
    #[error("no refused proof of {0} is on record; `cba-server show {0}` lists its verdicts")]
    NoRefusal(DeviceName),
    #[error(
        "{0} exists, and names that differ only in capitals are easily confused; use that one or another"
    )]
    Namesake(String),
    #[error("no recording could be accepted: {0}")]
    UselessSettings(String),
    #[error(
        "the attestation key of {0} is of release 0.2, and cannot vouch for a TA; upgrade the device, run \
         `cba attestation-key` on it again, and give that to `cba-server invite --attestation-key`"
    )]
    FormerAttestationKey(String),
    #[error("{0} has no sensor; name a device that has, or give --sensor")]
    NoSensor(DeviceName),
    #[error("no measurement is allowed for {0}; give --measurement with that of its TA")]
    NoMeasurement(DeviceName),
    #[error("the template of {0} cannot be read: {1}")]
    Template(DeviceName, csi_match::TemplateError),
    #[error("this release refuses some or all proofs of {0} of the devices; each is listed with its remedy")]
    UselessTemplates(usize),
    #[error("no webhook has this id or URL; `cba-server webhook list` shows them")]
    NoWebhook,
    #[error("a fleet has up to {0} webhooks; remove one with `cba-server webhook remove`")]
    TooManyWebhooks(usize),
    #[error(transparent)]
    Untaken(#[from] Untaken),
    #[error("a fleet has 1 to 8 addresses")]
    AddressCount,
    #[error("devices cannot connect to {0}; give the host and port at which they reach the server")]
    UselessAddress(Address),
    #[error("cannot listen on {0}: {1}; stop what uses it, or change {2}")]
    Listen(SocketAddr, io::Error, &'static str),
    #[error(transparent)]
    Denied(#[from] cba_policy::Denied),
    #[error("cannot start the server: {0}")]
    Start(io::Error),
    #[error("{0} is no backup; give a file that `cba-server backup` wrote")]
    NoBackup(PathBuf),
    #[error(
        "the backup is written, but these of its rows cannot be read, nor can the database's: {}; keep your earlier \
         backups, and see \"Damaged records\" in docs/backups.md",
        .0.join(", ")
    )]
    DamagedBackup(Vec<String>),
    #[error("the `init` or `restore` that was making {0} did not finish; run it again")]
    Unfinished(PathBuf),
    #[error("the webhook {0} is damaged; run `cba-server webhook add URL --new-secret`, or remove it")]
    DamagedWebhook(String),
    #[error("{0} exists; choose a new name for the backup")]
    BackupExists(PathBuf),
    #[error("this fleet is on PostgreSQL already; to change its database, use `backup` and `restore`")]
    AlreadyMoved,
    #[error("{0}")]
    Usage(String),
    #[error("{0}: {1}")]
    Variable(String, String),
    #[error(
        "no device has these labels, and the name if you gave one; `cba-server devices` lists each one's"
    )]
    NoLabelled,
    #[error(
        "a dry run would have to upgrade the database; make a backup with the old release, and start this one's server first"
    )]
    DryUpgrade,
    #[error(
        "`cba-server sensor replace` has replaced this pairing; give the new one, or go back with that command"
    )]
    ReplacedPairing,
    #[error("the backup is cut short or damaged ({0}); check how it was copied, or take another")]
    BrokenBackup(String),
    #[error("nothing changed, since every device with these labels was left out")]
    AllLeftOut,
    #[error(
        "no sensor is called {0}; `cba-server sensor list` shows them, and `cba-server sensor add` names one"
    )]
    NoSuchSensor(String),
    #[error("{0} has another pairing; `cba-server sensor replace` changes that for all of its devices")]
    SensorExists(String),
    #[error(
        "{0} and {1} would be one sensor; check the pairings' files, or run `cba-server sensor remove` for one name"
    )]
    SameSensor(String, String),
    #[error("no token is called {0}; `cba-server token list` shows them")]
    NoToken(String),
    #[error("a token is called {0} already; choose another name, or first run `cba-server token remove {0}`")]
    TokenExists(String),
    #[error("this needs the role {0}, and the token has the role {1}; ask an operator")]
    Role(Role, Role),
    #[error("this reaches beyond the label that the token is limited to; ask an operator of the whole fleet")]
    Scope,
    #[error("this works only on the server's own machine, and without --server: {0}")]
    OnlyLocal(&'static str),
    #[error("the output is over the API's limit of {0} MiB; ask for less, as with --since")]
    LongOutput(usize),
    #[error("{0}")]
    Remote(String, u8),
    #[error(
        "the monitoring port has no certificate: {0}; check metrics_certificate and metrics_key in server.toml"
    )]
    MonitorCertificate(String),
}

impl Error {
    /// The packaged unit starts the server again after any status but that of bad input.
    pub(crate) fn exit_status(&self) -> u8 {
        match self {
            Self::Store(error) if error.may_pass() => EXIT_TRY_LATER,
            Self::HomeBusy(_) | Self::Untaken(_) | Self::Start(_) | Self::Key(KeyError::NoRandom) => {
                EXIT_TRY_LATER
            }
            Self::Listen(_, cause, _) => cba_cli::exit_status_of_listening(cause),
            Self::Write(_, cause) | Self::Output(cause) | Self::Inaccessible(_, cause) => {
                cba_cli::exit_status_of(cause)
            }
            Self::UselessTemplates(_) | Self::DamagedBackup(_) => EXIT_REFUSED,
            Self::Remote(_, status) => *status,
            Self::Read(error) => error.exit_status(),
            _ => EXIT_BAD_INPUT,
        }
    }
}
