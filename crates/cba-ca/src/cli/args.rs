//! The command line.

use std::{
    ffi::OsString,
    num::NonZeroU32,
    path::{Path, PathBuf},
    time::Duration,
};

use crate::{Assurance, DeviceName, Nonce};
use clap::{Args, Parser, Subcommand};

/// Proves that this device is where it was enrolled, and verifies the proofs of others.
#[derive(Parser)]
#[command(name = "cba", version)]
#[command(
    after_help = "Exit status: 0 done, 1 refused, 2 bad usage, input or storage, 75 queued or unreachable."
)]
pub(crate) struct Cli {
    /// `optee`, or `soft:DIR` for the software TEE, which keeps its keys as files in DIR
    #[arg(long, global = true, default_value = "optee", value_parser = parse_tee)]
    pub(crate) tee: Tee,
    /// Prints each result, and a failure with its type, as a line of JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Clone)]
pub(crate) enum Tee {
    Optee,
    Soft(PathBuf),
}

impl Tee {
    pub(crate) fn soft_dir(&self) -> Option<&Path> {
        if let Self::Soft(dir) = self { Some(dir) } else { None }
    }
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Prints the key for `cba-server invite --attestation-key`
    AttestationKey,
    /// Takes an invite, or the server's keys for a device that only verifies
    Provision {
        /// The output of `cba-server invite` or `cba-server keys`; `-` for standard input
        file: PathBuf,
    },
    /// Records other places while you carry the sensor around the site; then mount it, and enrol
    Calibrate,
    /// Joins the fleet and records this place
    #[command(alias = "enrol")]
    Enroll,
    /// Prints a random challenge, and needs no TEE
    Nonce,
    /// Measures the channel and prints the proof, or the result of a queued measurement
    Prove(Prove),
    /// Checks a proof offline and prints its claims
    Verify(Verify),
    /// Proves to the server on a schedule, with no peer, and prints a line for each heartbeat
    #[command(after_help = "SIGTERM or Ctrl-C ends it with 0. After --count heartbeats, the exit status is \
                            that of the last one that did not give way to another command.")]
    Watch(Watch),
    /// Prints what the device holds, and its last failure
    Status,
    /// Measurements that were made while no server answered
    #[command(subcommand)]
    Queue(Queue),
    /// Drops this device's identity, keys, invite and queue; it then needs a new invite of the same operator
    Forget {
        /// Confirms it, since it cannot be undone
        #[arg(long, required = true)]
        yes: bool,
    },
    /// Writes man pages and shell completions
    #[command(hide = true)]
    Manual { dir: PathBuf },
}

#[derive(Args)]
pub(crate) struct Prove {
    /// The peer's challenge: 32 hex digits
    #[arg(value_parser = parse_nonce)]
    pub(crate) nonce: Nonce,
    /// Gives a live proof or none: it queues nothing, and takes nothing from the queue
    #[arg(long)]
    pub(crate) live: bool,
    /// Ends within this time, 1s to 24h, and shortens the recording to fit. It implies --live
    #[arg(long, value_name = "DURATION", value_parser = parse_period)]
    pub(crate) timeout: Option<Duration>,
    /// This is the process that a command with --timeout has started
    #[arg(long, hide = true, requires = "timeout")]
    pub(crate) supervised: bool,
}

#[derive(Args)]
pub(crate) struct Verify {
    /// The challenge that was sent: 32 hex digits
    #[arg(value_parser = parse_nonce)]
    pub(crate) nonce: Nonce,
    /// The proof, in hex
    #[arg(value_parser = parse_hex)]
    pub(crate) proof: Box<[u8]>,
    /// The device that must have proved
    #[arg(long)]
    pub(crate) device: DeviceName,
    /// The least assurance to accept: software, tee or isolated
    #[arg(long, default_value = "tee")]
    pub(crate) assurance: Assurance,
    /// Accepts a proof whose measurement waited in the queue
    #[arg(long)]
    pub(crate) allow_deferred: bool,
    /// Refuses a proof that is older than this by this machine's clock, such as 90s
    #[arg(long, value_name = "DURATION", value_parser = parse_age)]
    pub(crate) max_age: Option<Duration>,
    /// Verifies with the output of `cba-server keys`, and needs no TEE
    #[arg(long, value_name = "FILE")]
    pub(crate) keys: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Watch {
    /// The time from one heartbeat to the next, give or take a fifth: 1s to 24h
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = parse_period)]
    pub(crate) every: Duration,
    /// Ends after so many heartbeats
    #[arg(long, value_name = "N", value_parser = parse_count)]
    pub(crate) count: Option<NonZeroU32>,
    /// Keeps a place certificate in this file: a TLS client certificate that each accepted heartbeat renews
    #[arg(long, value_name = "FILE", requires = "key")]
    pub(crate) certificate: Option<PathBuf>,
    /// The certificate's P-256 key, in PEM. It is made if it is missing
    #[arg(long, value_name = "FILE", requires = "certificate")]
    pub(crate) key: Option<PathBuf>,
    /// Runs this with sh after each renewal, for a minute at most
    #[arg(long, value_name = "COMMAND", requires = "certificate")]
    pub(crate) exec: Option<OsString>,
}

#[derive(Subcommand)]
pub(crate) enum Queue {
    /// Prints each entry's nonce, time and state
    List,
    /// Sends the queue to the server, takes any update, and prints the entries
    Flush,
    /// Drops every measurement and result
    Clear,
}

fn parse_tee(text: &str) -> Result<Tee, &'static str> {
    match text.strip_prefix("soft:") {
        Some(dir) if !dir.is_empty() => Ok(Tee::Soft(dir.into())),
        _ if text == "optee" => Ok(Tee::Optee),
        _ => Err("use `optee` or `soft:DIR`"),
    }
}

fn parse_period(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_secs(1)..=Duration::from_hours(24);
    let period = humantime::parse_duration(text).ok().filter(|period| allowed.contains(period));
    period.ok_or("give 1s to 24h, with a unit, such as 30s or 5m")
}

fn parse_age(text: &str) -> Result<Duration, &'static str> {
    let age = humantime::parse_duration(text).ok().filter(|age| age.as_secs() > 0);
    age.ok_or("give 1s or more, with a unit, such as 90s or 5m")
}

fn parse_count(text: &str) -> Result<NonZeroU32, String> {
    text.parse()
        .map_err(|_| format!("give a number from 1 to {}, or leave it out to go on for ever", u32::MAX))
}

fn parse_hex(text: &str) -> Result<Box<[u8]>, &'static str> {
    let bytes = hex::decode(text.trim())
        .map_err(|_| "this is not pairs of hex digits; check that it was copied whole");
    bytes.map(Into::into)
}

fn parse_nonce(text: &str) -> Result<Nonce, &'static str> {
    let nonce = parse_hex(text).ok().and_then(|bytes| (*bytes).try_into().ok());
    nonce.ok_or("a nonce is 32 hex digits, as `cba nonce` prints")
}
