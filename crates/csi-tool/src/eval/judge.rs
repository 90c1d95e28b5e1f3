//! Enrols from capture files and proves from them, on every core.

use std::io::{self, Write};
use std::path::PathBuf;
use std::slice;
use std::sync::Arc;

use anyhow::Result;
use csi_match::{Calibration, Session, Strictness, Template, Unfit};
use indicatif::{ParallelProgressIterator, ProgressBar, ProgressFinish, ProgressStyle};
use rayon::prelude::*;

use super::captures::Captures;
use super::part::{self, Part};
use super::playback::Playback;
use super::{calibration, recording};
use crate::input::Input;

pub(super) struct Judge<'a> {
    captures: Captures<'a>,
    probe_seconds: u16,
    strictness: Strictness,
}

/// How a trial ended. The default is that of a trial whose enrolment was refused.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Decision {
    pub(super) enrolled: bool,
    pub(super) score: f32,
    pub(super) accepted: bool,
    /// Capture time to the end of the deciding round.
    pub(super) seconds: f32,
}

impl<'a> Judge<'a> {
    pub(super) fn new(input: &'a Input, probe_seconds: u16, strictness: Strictness) -> Self {
        Self { captures: Captures::new(input), probe_seconds, strictness }
    }

    /// The template of parts that are heard together, unless the server would refuse to calibrate or to
    /// enrol them. A folder's first capture is enrolled, and the template settles on the others and is confirmed.
    pub(super) fn enrol(&self, parts: &[Part]) -> Result<Option<Arc<Template>>> {
        let tracks = parts.iter().map(|part| self.captures.at(&part.path)).collect::<Result<Vec<_>>>()?;
        let calibration = match self.calibrate(parts)?.transpose() {
            Ok(calibration) => calibration,
            Err(unfit) => {
                warn(&format!(
                    "{} cannot be enrolled: the calibration is refused: {unfit}",
                    part::name(parts)
                ));
                return Ok(None);
            }
        };
        let mut first = Playback::new(&self.captures, tracks.iter().map(|track| &track[..1]));
        if !first.cue()? {
            return Ok(None);
        }
        let settles = parts.iter().any(|part| part.path.is_dir());
        let enrolment = recording::enrolment(calibration.as_ref()).for_strictness(self.strictness);
        let enrolment = if settles { enrolment.settling() } else { enrolment };
        match recording::enrol(enrolment, &mut first)? {
            Ok(template) if settles => {
                let mut later = Playback::new(&self.captures, tracks.iter().map(|track| &track[1..]));
                let mut settling = recording::Settling::new(template, self.strictness);
                while later.cue()? {
                    settling.heartbeat(&mut later)?;
                }
                Ok(Some(settling.confirmed().into()))
            }
            Ok(template) => Ok(Some(template.into())),
            Err(unfit) => {
                let firsts = parts
                    .iter()
                    .zip(&tracks)
                    .map(|(part, track)| Part { path: track[0].clone(), ..part.clone() });
                warn(&format!("{} cannot be enrolled: {unfit}", part::name(&Vec::from_iter(firsts))));
                Ok(None)
            }
        }
    }

    /// A part without a calibration has an empty track, so that the others keep their addresses.
    fn calibrate(&self, parts: &[Part]) -> Result<Option<Result<Arc<Calibration>, Unfit>>> {
        let track =
            |part: &Part| part.calibration.as_ref().map_or(Ok(Vec::new()), |path| self.captures.at(path));
        let tracks = parts.iter().map(track).collect::<Result<Vec<_>>>()?;
        let has_any = tracks.iter().any(|track| !track.is_empty());
        has_any.then(|| calibration::calibrate(&self.captures, &tracks)).transpose()
    }

    /// Decides a proof from captures that are heard together, at a date. The session is there
    /// to learn from, if there was one.
    pub(super) fn prove(
        &self,
        template: Option<&Arc<Template>>,
        paths: &[PathBuf],
        unix_seconds: u64,
    ) -> Result<(Decision, Option<Session>)> {
        let mut playback = Playback::new(&self.captures, paths.iter().map(slice::from_ref));
        let is_heard = playback.cue()?;
        let Some(template) = template.filter(|_| is_heard) else {
            return Ok((Decision { enrolled: template.is_some(), ..Decision::default() }, None));
        };
        let mut session = Session::new(Arc::clone(template), self.strictness, unix_seconds);
        let transmitters = template.transmitters();
        let verdict = recording::prove(&mut session, &mut playback, self.probe_seconds, Some(&transmitters))?;
        let (score, accepted) = (verdict.score, verdict.is_accepted());
        Ok((Decision { enrolled: true, score, accepted, seconds: playback.seconds() }, Some(session)))
    }
}

fn warn(text: &str) {
    _ = writeln!(io::stderr(), "warning: {text}");
}

/// Does the work for each item on all cores, with a progress bar on a terminal. Results keep their order.
pub(super) fn in_parallel<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(&T) -> Result<R> + Sync + Send,
) -> Result<Vec<R>> {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} enrolments, {eta} left")?;
    let bar = ProgressBar::new(items.len() as u64).with_style(style).with_finish(ProgressFinish::AndClear);
    items.par_iter().progress_with(bar).map(work).collect()
}
