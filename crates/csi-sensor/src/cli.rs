//! The `cba-sensor` command.

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use cba_proto::{
    pairing::{Holder, Pairing},
    settings::MAX_RECORDING_SECONDS,
    text::Block,
    wire::Address,
};
use clap::{CommandFactory, Parser, Subcommand};
use zeroize::Zeroizing;

use crate::{
    directory::Directory,
    doctor::Doctor,
    error::Error,
    live,
    log::log,
    record::record,
    replay,
    server::{self, Server, Timeouts},
    source::{Source, SourceArgs},
};

/// Serves WiFi channel measurements to a paired device, from a radio or a capture
#[derive(Debug, Parser)]
#[command(name = "cba-sensor", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Makes a sensor, and prints its pairing for `cba-server invite --sensor`
    Init {
        /// The sensor's folder
        #[arg(long)]
        dir: PathBuf,
        /// Where the device reaches the sensor
        #[arg(long, value_name = "HOST:PORT")]
        address: Address,
    },
    /// Prints a new pairing; the old one, and every device's credential, stops working at once
    Pair {
        /// The sensor's folder
        #[arg(long)]
        dir: PathBuf,
        /// Where the device reaches the sensor [default: as before]
        #[arg(long, value_name = "HOST:PORT")]
        address: Option<Address>,
    },
    /// Shuts one device out at once, and disturbs no other
    Revoke {
        /// The device, as `cba-server revoke` prints it
        #[arg(value_name = "NAME/KEY")]
        holder: Holder,
        /// Let it back in
        #[arg(long)]
        undo: bool,
        /// The sensor's folder
        #[arg(long)]
        dir: PathBuf,
    },
    /// Records for the paired devices until stopped
    Serve {
        /// The sensor's folder
        #[arg(long)]
        dir: PathBuf,
        /// Where to listen [default: the address in the pairing]
        #[arg(long, value_name = "HOST:PORT")]
        listen: Option<Address>,
        #[command(flatten)]
        source: SourceArgs,
    },
    /// Takes each step that `serve` would with these options, and says what is missing
    Doctor {
        /// The sensor's folder
        #[arg(long)]
        dir: Option<PathBuf>,
        /// Where to listen [default: the address in the pairing]
        #[arg(long, value_name = "HOST:PORT")]
        listen: Option<Address>,
        /// How long to listen to a radio
        #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
        seconds: u16,
        #[command(flatten)]
        source: SourceArgs,
    },
    /// Saves what a radio hears, so that `cba-csi inspect` can judge a spot
    #[command(mut_arg("replay", |arg| arg.hide(true)))]
    Record {
        /// The capture to write, which must not exist yet
        #[arg(short, long, value_name = "FILE", value_parser = new_file)]
        output: PathBuf,
        /// How long to record, up to 1800; the default is the longest that an enrolment takes
        #[arg(long, value_name = "N", default_value_t = 200)]
        #[arg(value_parser = clap::value_parser!(u16).range(1..=MAX_RECORDING_SECONDS.into()))]
        seconds: u16,
        #[command(flatten)]
        source: SourceArgs,
    },
    /// Writes man pages and shell completions
    #[command(hide = true)]
    Manual { dir: PathBuf },
}

/// Runs the command line.
pub fn main() -> ExitCode {
    run(Cli::parse().command).unwrap_or_else(|error| {
        log(format_args!("cba-sensor: {error}"));
        error.exit_status().into()
    })
}

fn run(command: Command) -> Result<ExitCode, Error> {
    match command {
        Command::Init { dir, address } => print_pairing(&Directory::at(&dir).init(address)?)?,
        Command::Pair { dir, address } => print_pairing(&Directory::at(&dir).pair(address)?)?,
        Command::Revoke { holder, undo, dir } => {
            let word = match (undo, Directory::at(&dir).set_revoked(&holder, !undo)?) {
                (false, true) => "is",
                (false, false) => "was already",
                (true, true) => "is no longer",
                (true, false) => "was not",
            };
            log(format_args!("{holder} {word} revoked"));
        }
        Command::Serve { dir, listen, source } => serve(&dir, listen, source.into_source()?)?,
        Command::Doctor { dir, listen, seconds, source } => {
            let mut doctor = Doctor::default();
            let port = doctor.check_folder(dir.as_deref(), listen);
            doctor.check_source(source.into_source(), port, Duration::from_secs(seconds.into()));
            if doctor.has_found_fault {
                return Ok(cba_cli::EXIT_REFUSED.into());
            }
        }
        Command::Record { output, seconds, source } => {
            if !record(&mut *source.into_radio()?, &output, Duration::from_secs(seconds.into()))? {
                return Ok(cba_cli::EXIT_REFUSED.into());
            }
        }
        Command::Manual { dir } => cba_cli::write_manual(Cli::command(), &dir).map_err(Error::Output)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn print_pairing(pairing: &Pairing) -> Result<(), Error> {
    let text = pairing.to_text().map(Zeroizing::new).map_err(std::io::Error::other);
    text.and_then(|text| cba_cli::print(&text)).map_err(Error::Pairing)?;
    log("the pairing is a secret and is shown once: give it to `cba-server invite --sensor`, then delete it");
    Ok(())
}

fn new_file(text: &str) -> Result<PathBuf, &'static str> {
    if matches!(text, "" | "-") {
        Err("name a file, since standard output has the report")
    } else {
        Ok(text.into())
    }
}

fn serve(dir: &Path, listen: Option<Address>, source: Source) -> Result<(), Error> {
    let directory = Directory::at(dir);
    let paired_address = directory.identity()?.sensor.address;
    if directory.is_exposed() {
        log(format_args!("warning: others can read the key; run `chmod 600 {}`", directory.file().display()));
    }
    let address = listen.unwrap_or(paired_address);
    let (rounds, listener) = match source {
        Source::Capture(path) => (replay::of_capture(&path)?, server::bind(&address)?),
        Source::Radio(radio) => {
            // The port comes first: a second sensor must fail before it touches the first one's radio.
            let listener = server::bind(&address)?;
            (live::record(radio)?, listener)
        }
    };
    let server = Server::new(directory, rounds, Timeouts::default())?;
    let bound = listener.local_addr().map_err(|error| Error::listen(&address, error))?;
    log(format_args!("listening on {bound}"));
    server.run(&listener);
    Ok(())
}
