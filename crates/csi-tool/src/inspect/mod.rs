//! `cba-csi inspect`: what a capture holds, and whether it is good enough to enrol from.

mod recorded;
mod report;
mod survey;
mod together;
mod trial;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use csi_capture::Reader;
use csi_match::Unfit;

use self::report::Report;
use self::survey::Survey;
use crate::eval::calibration;
use crate::input::{self, Input};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The capture, or - for standard input
    file: PathBuf,
    /// Tries the enrolments with a calibration on this capture of a walk, or on a folder of captures
    #[arg(long, value_name = "PATH")]
    calibration: Option<PathBuf>,
    /// Prints JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    input: Input,
}

/// The input was sound, but a server would enrol nothing from it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the calibration is refused: {0}")]
    Calibration(Unfit),
    #[error("nothing is fit for enrolment; the report's notes say why, and what to do")]
    NothingFit,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let calibration =
        args.calibration.as_ref().map(|path| calibration::read(&args.input, path)).transpose()?;
    let calibration = calibration.transpose().map_err(Refusal::Calibration)?;
    let mut reader = args.input.open(&args.file)?;
    let mut survey = Survey::new(calibration);
    let result = read(&mut reader, &mut survey).with_context(|| input::cannot_read(&args.file));
    if result.as_ref().is_err_and(|error| error.is::<survey::TooManyTransmitters>()) {
        return result;
    }
    // The part before any damage is still worth a report.
    survey.expire(Duration::MAX)?;
    let report = Report::new(&reader, &survey, result.as_ref().err())?;
    let text = if args.json { serde_json::to_string_pretty(&report)? + "\n" } else { report.to_string() };
    cba_cli::print(&text)?;
    input::show_warnings(&args.file, &reader);
    result?;
    if report.fit { Ok(()) } else { Err(Refusal::NothingFit.into()) }
}

fn read(reader: &mut Reader<'_>, survey: &mut Survey) -> Result<()> {
    while let Some(packet) = reader.next_packet()? {
        survey.add(packet)?;
    }
    Ok(())
}
