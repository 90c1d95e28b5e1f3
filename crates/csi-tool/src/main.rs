//! Inspects, plots, simulates and evaluates CSI captures.

mod dump;
mod eval;
mod input;
mod inspect;
mod plot;
mod simulate;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// Inspects, plots, simulates and evaluates captures of WiFi channel state information
#[derive(Parser)]
#[command(name = "cba-csi", version)]
enum Command {
    /// Lists a capture's transmitters, says which are fit for enrolment, and recommends a channel
    ///
    /// Exits with 1 if nothing is fit.
    Inspect(inspect::Args),
    /// Prints a capture's values as CSV
    Dump(dump::Args),
    /// Draws a capture, or two side by side with their score
    Plot(plot::Args),
    /// Measures the matcher's error rates on a list of trials
    Eval(eval::Args),
    /// Writes a simulated capture
    Simulate(simulate::Args),
    /// Writes man pages and shell completions
    #[command(hide = true)]
    Manual { dir: PathBuf },
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Inspect(args) => inspect::run(&args),
        Command::Dump(args) => dump::run(&args),
        Command::Plot(args) => plot::run(&args),
        Command::Eval(args) => eval::run(&args),
        Command::Simulate(args) => simulate::run(&args),
        Command::Manual { dir } => cba_cli::write_manual(Command::command(), &dir).map_err(Into::into),
    };
    match result {
        Err(error) if !is_closed_pipe(&error) => {
            _ = writeln!(io::stderr(), "cba-csi: {error:#}");
            let is_refusal = error.is::<inspect::Refusal>();
            ExitCode::from(if is_refusal { cba_cli::EXIT_REFUSED } else { cba_cli::EXIT_BAD_INPUT })
        }
        _ => ExitCode::SUCCESS,
    }
}

/// A reader that has seen enough, such as `head`, is no failure.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .chain()
        .filter_map(|cause| cause.downcast_ref())
        .any(|io: &io::Error| io.kind() == io::ErrorKind::BrokenPipe)
}
