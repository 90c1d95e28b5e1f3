//! The command line.

use std::{ffi::OsString, num::NonZeroU32, path::PathBuf, time::Duration};

pub(crate) use crate::backend::Tee;
use crate::{Assurance, DeviceName, Nonce};
use cba_tpm::Tpm;
use clap::{Args, Parser, Subcommand};

/// Proves that this device is where it was enrolled, and verifies the proofs of others.
#[derive(Parser)]
#[command(name = "cba", version)]
#[command(
    after_help = "Exit status: 0 done, 1 refused, 2 bad usage, input or storage, 75 queued or unreachable."
)]
pub(crate) struct Cli {
    /// `optee`; `tpm:DIR`, with keys in the TPM at CBA_TPM or /dev/tpmrm0; or `soft:DIR`, with keys as files in DIR
    #[arg(long, global = true, env = "CBA_TEE", default_value = "optee", value_parser = parse_tee)]
    pub(crate) tee: Tee,
    /// Prints each result, and a failure with its type, as a line of JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Prints the key for `cba-server invite --attestation-key`, or that of a TPM for --endorsement-key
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
    /// Reads a secret of up to 64 KiB, and writes it sealed to this device and its place
    Seal,
    /// Reads what `cba seal` wrote, measures the channel, and writes the secret
    Unseal(Patience),
    /// LUKS2 volumes that open only in this device's place
    #[command(subcommand)]
    Disk(Disk),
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
        /// Destroys all that it has sealed, too; a device that has sealed anything needs this
        #[arg(long)]
        destroy_secrets: bool,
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
    /// The least assurance to accept: software, tpm, tee or isolated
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
    #[arg(long, value_name = "FILE", requires = "holder")]
    pub(crate) certificate: Option<PathBuf>,
    /// The certificate's P-256 key, in PEM. It is made if it is missing
    #[arg(long, value_name = "FILE", requires = "certificate", group = "holder")]
    pub(crate) key: Option<PathBuf>,
    /// In place of --key, a PKCS#10 request in PEM for a P-256 key that lies elsewhere, as in a TPM
    #[arg(long, value_name = "FILE", requires = "certificate", group = "holder")]
    pub(crate) csr: Option<PathBuf>,
    /// Runs this with sh after each renewal, for a minute at most
    #[arg(long, value_name = "COMMAND", requires = "certificate")]
    pub(crate) exec: Option<OsString>,
}

#[derive(Args, Clone, Copy)]
pub(crate) struct Patience {
    /// Keeps trying while the room is busy or the server is away: for 5m, or as long as given, up to 24h
    #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "5m", value_parser = parse_period)]
    pub(crate) wait: Option<Duration>,
}

#[derive(Subcommand)]
pub(crate) enum Disk {
    /// Adds a sealed key to a volume. It asks for the volume's passphrase, which stays for recovery
    Bind {
        /// The LUKS2 device or file
        volume: PathBuf,
        /// Reads the passphrase from this file, as cryptsetup does
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
    },
    /// Takes that key away again, once the volume's passphrase has been shown to work
    Unbind {
        /// The LUKS2 device or file
        volume: PathBuf,
        /// Reads the passphrase from this file, as cryptsetup does
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
    },
    /// Writes a volume's key, for `cryptsetup open --key-file -`
    Key {
        /// The LUKS2 device or file
        volume: PathBuf,
        #[command(flatten)]
        patience: Patience,
    },
    /// Answers systemd-cryptsetup on standard input, as cba-disk.socket has it do
    Serve(Patience),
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
    let tpm = || Tpm(std::env::var_os("CBA_TPM").map_or_else(|| "/dev/tpmrm0".into(), Into::into));
    match text.split_once(':').filter(|(_, dir)| !dir.is_empty()) {
        Some(("soft", dir)) => Ok(Tee::Soft(dir.into(), None)),
        Some(("tpm", dir)) => Ok(Tee::Soft(dir.into(), Some(tpm()))),
        _ if text == "optee" => Ok(Tee::Optee),
        _ => Err("use `optee`, `tpm:DIR` or `soft:DIR`"),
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
