//! The command line.

mod allow;
mod attestation;
mod audit_log;
mod backup;
mod check_templates;
mod devices;
mod fleet;
mod hand_over;
mod invite;
mod report;
mod settle;
mod show;
mod table;
mod terms;
mod webhooks;

use std::{net::SocketAddr, path::PathBuf, process::ExitCode};

use cba_cli::tell;
use cba_policy::{Device, Step};
use cba_proto::{DeviceName, wire::Address};
use cba_store::{PostgresUrl, Transaction};
use clap::{CommandFactory, Parser, Subcommand};

use crate::{
    error::{Error, Result},
    home::Home,
    overview::Filter,
};

/// Enrols devices, matches their WiFi measurements and signs proofs of their place
#[derive(Parser)]
#[command(name = "cba-server", version)]
struct Cli {
    /// The server's directory
    #[arg(
        long,
        global = true,
        value_name = "DIR",
        default_value = "/var/lib/cba-server",
        display_order = 100
    )]
    dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Creates a fleet: its keys, its database and server.toml
    Init(fleet::Init),
    /// Serves devices until SIGTERM or Ctrl-C
    Serve {
        /// Listen here, whatever server.toml says
        #[arg(long, value_name = "IP:PORT")]
        listen: Option<SocketAddr>,
    },
    /// Prints a one-time invite for a new device, or with --replace for one that returns
    Invite(invite::Invite),
    /// Prints the public keys that verify proofs
    Keys {
        /// Print the CA of place certificates instead, for TLS servers to trust
        #[arg(long)]
        place_ca: bool,
    },
    /// Lists the devices, with their presence and their last contact
    Devices {
        /// Only those that are in-place, unconfirmed, silent, settling or locked, or invited, registered,
        /// enrolled, revoked or damaged; give several with commas
        #[arg(long = "state", alias = "presence", value_name = "STATE", value_delimiter = ',', value_parser = Filter::parse_state)]
        states: Vec<&'static str>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Shows a device with its recent verdicts, and how good its links are
    Show {
        /// The device
        name: DeviceName,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Sums up each device's heartbeats: its matches, the causes of its misses, and how long it would have been locked out
    Report(report::Report),
    /// Writes a web page that shows why a device's last refused proof or heartbeat was refused
    Explain {
        /// The device
        name: DeviceName,
        /// The page to write, in place of standard output
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Lists the devices whose templates this release refuses; it changes nothing, so run it before an upgrade
    #[command(after_help = "The exit status is 1 if it lists any.")]
    CheckTemplates {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Changes a device's radio settings, strictness, assurance, sensor, certificates' lifetime or grace
    Configure(devices::Configure),
    /// Changes which TAs may register as a device that must be attested
    #[command(subcommand)]
    Measurement(attestation::Command),
    /// Has a device's heartbeats learn the room's other patterns, which count once you confirm that it stayed put
    Settle(settle::Settle),
    /// Gives a device place certificates on your word for a time, whatever its heartbeats show
    Allow(allow::Allow),
    /// Clears a device's failed and unaccepted attempts, on your word that it is at its place
    Unlock {
        /// The device
        name: DeviceName,
    },
    /// Forgets a device's place and failures, and lets it enrol again within 24h
    Reset {
        /// The device
        name: DeviceName,
        /// Keep its place until a new one is enrolled
        #[arg(long)]
        keep_place: bool,
    },
    /// Shuts a device out at once, and cancels its invite
    Revoke {
        /// The device
        name: DeviceName,
    },
    /// Shuts a device out, and deletes all that is known of it but its audit entries
    Delete {
        /// The device
        name: DeviceName,
    },
    /// Adds a new key, which replaces the one in use after an overlap
    Rotate(fleet::Rotate),
    /// Ends a rotation: only the newest key of a kind stays valid
    Retire(fleet::Retire),
    /// Replaces the operator key, and signs that with the old one so that devices follow
    HandOver(hand_over::HandOver),
    /// Prints the addresses that devices try, or sets them
    Addresses {
        /// The new addresses, in the order to try them
        #[arg(value_name = "HOST:PORT")]
        addresses: Vec<Address>,
    },
    /// Sends each change of a device's presence to URLs of yours
    #[command(subcommand)]
    Webhook(webhooks::Command),
    /// Prints the audit log as JSON Lines, oldest first
    Audit(audit_log::Audit),
    /// Writes the whole fleet, private keys included, to one file
    #[command(after_help = "The exit status is 1 if the file is written, but the database has damaged rows.")]
    Backup {
        /// The file to create
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
    },
    /// Creates a server directory from a backup, with all that was open closed and the webhooks paused
    Restore {
        /// The backup
        file: PathBuf,
        /// An empty PostgreSQL database to restore into, in place of SQLite
        #[arg(long, value_name = "URL", value_parser = UrlParser)]
        database: Option<PostgresUrl>,
    },
    /// Moves a stopped server's fleet from SQLite to PostgreSQL
    Move {
        /// An empty PostgreSQL database
        #[arg(long, value_name = "URL", value_parser = UrlParser)]
        database: PostgresUrl,
    },
    /// Writes the man pages and shell completions
    #[command(hide = true)]
    Manual {
        #[arg(value_name = "DIR")]
        into: PathBuf,
    },
}

/// Clap's own errors repeat the value, which here may hold a password.
#[derive(Clone)]
struct UrlParser;

impl clap::builder::TypedValueParser for UrlParser {
    type Value = PostgresUrl;

    fn parse_ref(
        &self,
        _: &clap::Command,
        _: Option<&clap::Arg>,
        value: &std::ffi::OsStr,
    ) -> Result<PostgresUrl, clap::Error> {
        let wrong = |problem| {
            clap::Error::raw(clap::error::ErrorKind::InvalidValue, format!("--database: {problem}\n"))
        };
        value.to_string_lossy().parse().map_err(wrong)
    }
}

/// Runs `cba-server` with the process's arguments.
pub fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tell(format_args!("error: {error}"));
            error.exit_status().into()
        }
    }
}

fn run(Cli { dir, command }: Cli) -> Result<()> {
    let home = || Home::open(&dir);
    match command {
        Command::Init(init) => init.run(&dir),
        Command::Serve { listen } => crate::serve::run(&home()?, listen),
        Command::Invite(invite) => invite.run(&home()?),
        Command::Keys { place_ca: false } => fleet::keys(&home()?),
        Command::Keys { place_ca: true } => fleet::place_ca(&home()?),
        Command::Webhook(command) => command.run(&home()?),
        Command::Devices { states, json } => show::devices(&home()?, states, json),
        Command::Show { name, json } => show::show(&home()?, &name, json),
        Command::Explain { name, output } => show::explain(&home()?, &name, output),
        Command::CheckTemplates { json } => check_templates::run(&home()?, json),
        Command::Configure(configure) => configure.run(&home()?),
        Command::Measurement(command) => command.run(&home()?),
        Command::Settle(settle) => settle.run(&home()?),
        Command::Allow(allow) => allow.run(&home()?),
        Command::Report(report) => report.run(&home()?),
        Command::Unlock { name } => devices::unlock(&home()?, &name),
        Command::Reset { name, keep_place } => devices::reset(&home()?, &name, keep_place),
        Command::Delete { name } => devices::delete(&home()?, &name),
        Command::HandOver(hand_over) => hand_over.run(&home()?),
        Command::Revoke { name } => devices::revoke(&home()?, &name),
        Command::Rotate(rotate) => rotate.run(&home()?),
        Command::Retire(retire) => retire.run(&home()?),
        Command::Addresses { addresses } => fleet::addresses(&home()?, addresses),
        Command::Audit(audit) => audit.run(&home()?),
        Command::Backup { output } => backup::backup(&home()?, &output),
        Command::Restore { file, database } => backup::restore(&file, &dir, database.as_ref()),
        Command::Move { database } => backup::move_to(&Home::open_alone(&dir)?, &database),
        Command::Manual { into } => {
            cba_cli::write_manual(Cli::command(), &into).map_err(|error| Error::Write(into, error))
        }
    }
}

fn print(text: &str) -> Result<()> {
    cba_cli::print(text).map_err(Error::Output)
}

fn load(tables: &mut Transaction, name: &DeviceName) -> Result<Device> {
    tables.load(name)?.ok_or(Error::NoDevice(*name))
}

/// Lets a command happen to a device, and gives its answer and the device that it leaves.
fn change<T>(
    home: &Home,
    name: &DeviceName,
    event: impl FnOnce(&mut Step) -> Result<T>,
) -> Result<(T, Device)> {
    home.store()?.write(|tables| {
        let mut device = load(tables, name)?;
        Ok((tables.apply(&mut device, event)??, device))
    })
}

#[test]
fn the_command_line_is_consistent() {
    Cli::command().debug_assert();
}
