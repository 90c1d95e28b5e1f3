//! The command line, and the commands that need the server's own directory.

mod backup;
mod check_templates;
mod fleet;
mod hand_over;
mod remote;
mod tokens;

use std::{net::SocketAddr, path::PathBuf, process::ExitCode};

use cba_cli::tell;
use cba_policy::Label;
use cba_store::PostgresUrl;
use clap::{CommandFactory, Parser, Subcommand};

use crate::{
    error::{Error, Result},
    home::Home,
    operations::{Desk, Operation, Whereabouts},
};

/// Enrols devices, matches their WiFi measurements and signs proofs of their place
#[derive(Parser)]
#[command(name = "cba-server", version)]
struct Cli {
    #[command(flatten)]
    whereabouts: Whereabouts,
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
    #[command(flatten)]
    Operation(Box<Operation>),
    /// Gives people and programs access to the API and the page
    #[command(subcommand)]
    Token(tokens::Command),
    /// Lists the devices whose templates this release refuses; it changes nothing, so run it before an upgrade
    #[command(after_help = "The exit status is 1 if it lists any.")]
    CheckTemplates {
        /// Only those that have this label
        #[arg(long = "label", value_name = "KEY=VALUE")]
        labels: Vec<Label>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Adds a new key, which replaces the one in use after an overlap
    Rotate(fleet::Rotate),
    /// Ends a rotation: only the newest key of a kind stays valid
    Retire(fleet::Retire),
    /// Replaces the operator key, and signs that with the old one so that devices follow
    HandOver(hand_over::HandOver),
    /// Writes the whole fleet, private keys included, to one file
    #[command(after_help = "The exit status is 1 if the file is written, but the database has damaged rows.")]
    Backup {
        /// The file to create, or - for standard output
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
    },
    /// Creates a server directory from a backup, with all that was open closed and the webhooks paused
    Restore {
        /// The backup, or - for standard input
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

fn run(Cli { whereabouts, command }: Cli) -> Result<()> {
    let (dir, home) = (&whereabouts.dir, || Home::open(&whereabouts.dir));
    match command {
        Command::Operation(operation) if let Some(url) = &whereabouts.server => {
            remote::run(url, &whereabouts, &operation)
        }
        _ if whereabouts.server.is_some() => {
            Err(Error::OnlyLocal("it needs the server's keys or its directory"))
        }
        _ if whereabouts.token_file.is_some() => {
            Err(Error::Usage("a token counts only with --server; without, a command has every right".into()))
        }
        Command::Operation(operation) => operation.run(&Desk::local(&home()?)),
        Command::Init(init) => init.run(dir),
        Command::Serve { listen } => crate::serve::run(&home()?, listen),
        Command::Token(command) => command.run(&home()?),
        Command::CheckTemplates { labels, json } => check_templates::run(&home()?, &labels, json),
        Command::HandOver(hand_over) => hand_over.run(&home()?),
        Command::Rotate(rotate) => rotate.run(&home()?),
        Command::Retire(retire) => retire.run(&home()?),
        Command::Backup { output } => backup::backup(&home()?, &output),
        Command::Restore { file, database } => backup::restore(&file, dir, database.as_ref()),
        Command::Move { database } => backup::move_to(&Home::open_alone(dir)?, &database),
        Command::Manual { into } => {
            cba_cli::write_manual(Cli::command(), &into).map_err(|error| Error::Write(into, error))
        }
    }
}

fn print(text: &str) -> Result<()> {
    cba_cli::print(text).map_err(Error::Output)
}

#[test]
fn the_command_line_is_consistent() {
    Cli::command().debug_assert();
}
