//! `cba-csi plot`: a picture of one capture, or of two with their score.

mod bitmap;
mod draw;
pub(crate) mod output;
mod trace;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use cba_proto::csi::{Frame, MAX_ANTENNAS, Mac};
use cba_proto::settings::Settings;
use csi_capture::{Error, Reader, Replay};
use csi_match::{Outcome, Session, Strictness, Verdict};

use self::draw::Picture;
use self::output::Output;
use self::trace::Traces;
use crate::eval::{calibration, recording};
use crate::input::{self, Input};

const NOTHING_TO_DRAW: &str =
    "there is no frame to draw; `cba-csi inspect` lists a capture's transmitters and antennas";

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The capture, or - for standard input
    file: PathBuf,
    /// A second capture, scored as a proof against an enrolment from the first
    other: Option<PathBuf>,
    /// The picture to write, ending in .png or .svg
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Calibrates the enrolment on this capture of a walk, or on a folder of captures
    #[arg(long, value_name = "PATH", requires = "other")]
    calibration: Option<PathBuf>,
    /// Draws this transmitter [default: the busiest]
    #[arg(long, value_name = "MAC")]
    transmitter: Option<Mac>,
    /// Draws this receive antenna [default: the lowest]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(..i64::from(MAX_ANTENNAS)))]
    antenna: Option<u8>,
    #[command(flatten)]
    input: Input,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let output = Output::new(&args.output)?;
    let Some(other) = &args.other else {
        let traces = Traced::open(args, &args.file)?.finish()?;
        let trace = traces.busiest().context(NOTHING_TO_DRAW)?;
        let subheading = format!("{}; each frame is scaled to its mean power", trace.link.chip);
        let panels = vec![(input::name(&args.file), trace)];
        return output.save(&Picture { heading: "Channel amplitude".into(), subheading, panels });
    };

    if args.file == Path::new("-") && *other == args.file {
        bail!("only one of the captures can come from standard input");
    }
    let mut first = Traced::open(args, &args.file)?;
    let mut second = Traced::open(args, other)?;
    let calibration =
        args.calibration.as_ref().map(|path| calibration::read(&args.input, path)).transpose()?;
    let template = match calibration.transpose() {
        Ok(calibration) => {
            recording::enrol(recording::enrolment(calibration.as_ref()), &mut Replay::new(&mut first))?
                .map_err(|unfit| format!("the first capture cannot be enrolled: {unfit}"))
        }
        Err(unfit) => Err(format!("the calibration is refused: {unfit}")),
    };
    let verdict = match template {
        Ok(template) => {
            let (mut replay, seconds) = (Replay::new(&mut second), Settings::default().prove_seconds);
            let transmitters = template.transmitters();
            let mut session = Session::new(template.into(), Strictness::Standard, recording::ANY_DATE);
            Ok(recording::prove(&mut session, &mut replay, seconds, Some(&transmitters))?)
        }
        Err(cause) => Err(cause),
    };
    let (enrolled, probed) = (first.finish()?, second.finish()?);
    let [left, right] = enrolled.comparable(&probed).context(NOTHING_TO_DRAW)?;
    let (heading, subheading) = describe(verdict);
    let summary = format!("{heading}: {subheading}\n");
    let panels = vec![(input::name(&args.file), left), (input::name(other), right)];
    output.save(&Picture { heading, subheading, panels })?;
    Ok(cba_cli::print(&summary)?)
}

/// A heading and its grounds.
fn describe(verdict: Result<Verdict, String>) -> (String, String) {
    let Verdict { outcome, score, threshold, seconds, .. } = match verdict {
        Ok(verdict) => verdict,
        Err(cause) => return ("No score".into(), cause),
    };
    let heading = match outcome {
        Outcome::Accepted => "Same place",
        Outcome::Mismatch => "Another place",
        Outcome::TooLittleEvidence => "Too little evidence",
    };
    (heading.into(), format!("score {score:.1} after {seconds:.0} s, where acceptance needs {threshold:.1}"))
}

/// Traces a capture while a replay takes its frames, because a pipe can be read only once.
struct Traced<'a> {
    args: &'a Args,
    path: &'a Path,
    reader: Reader<'static>,
    traces: Traces,
    damage: Option<Error>,
}

impl<'a> Traced<'a> {
    fn open(args: &'a Args, path: &'a Path) -> Result<Self> {
        Ok(Self { args, path, reader: args.input.open(path)?, traces: Traces::default(), damage: None })
    }

    /// Reads to the end.
    fn finish(mut self) -> Result<Traces> {
        self.by_ref().for_each(drop);
        input::show_warnings(self.path, &self.reader);
        self.damage.map_or(Ok(self.traces), Err).with_context(|| input::cannot_read(self.path))
    }
}

impl Iterator for Traced<'_> {
    type Item = Result<(Duration, Frame), Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let (time, frame) = self.reader.next()?.map_err(|error| self.damage = Some(error)).ok()?;
        if self.args.transmitter.is_none_or(|mac| mac == frame.link.transmitter)
            && self.args.antenna.is_none_or(|antenna| antenna == frame.link.antenna)
        {
            self.traces.add(time.as_secs_f64(), &frame);
        }
        Some(Ok((time, frame)))
    }
}
