//! Enrols from capture files and proves from them, on every core.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::slice;
use std::sync::Arc;

use anyhow::{Result, ensure};
use csi_match::{Enrolment, Session, Strictness, Template};
use indicatif::{ParallelProgressIterator, ProgressBar, ProgressFinish, ProgressStyle};
use rayon::prelude::*;

use super::captures::Captures;
use super::playback::Playback;
use super::{folder, recording};
use crate::input::{self, Input};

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

    /// The template of captures or folders that are heard together, unless the server would refuse to
    /// enrol them. A folder's first capture is enrolled, and the template settles on the others.
    pub(super) fn enrol(&self, paths: &[PathBuf]) -> Result<Option<Arc<Template>>> {
        let tracks = paths.iter().map(|path| self.captures_at(path)).collect::<Result<Vec<_>>>()?;
        let mut first = Playback::new(&self.captures, tracks.iter().map(|track| &track[..1]));
        if !first.cue()? {
            return Ok(None);
        }
        let settles = paths.iter().any(|path| path.is_dir());
        let enrolment = Enrolment::new().for_strictness(self.strictness);
        let enrolment = if settles { enrolment.settling() } else { enrolment };
        match recording::enrol(enrolment, &mut first)? {
            Ok(template) => {
                let mut later = Playback::new(&self.captures, tracks.iter().map(|track| &track[1..]));
                let mut settling = recording::Settling::new(template, self.strictness);
                while later.cue()? {
                    settling.heartbeat(&mut later)?;
                }
                Ok(Some(settling.into_template()))
            }
            Err(unfit) => {
                let names: Vec<_> = tracks.iter().map(|track| input::name(&track[0])).collect();
                _ = writeln!(io::stderr(), "warning: {} cannot be enrolled: {unfit}", names.join(" + "));
                Ok(None)
            }
        }
    }

    /// Decides a proof from captures that are heard together, at a date if one is known. The session is
    /// there to learn from, if there was one.
    pub(super) fn prove(
        &self,
        template: Option<&Arc<Template>>,
        paths: &[PathBuf],
        unix_seconds: Option<u64>,
    ) -> Result<(Decision, Option<Session>)> {
        let mut playback = Playback::new(&self.captures, paths.iter().map(slice::from_ref));
        let is_heard = playback.cue()?;
        let Some(template) = template.filter(|_| is_heard) else {
            return Ok((Decision { enrolled: template.is_some(), ..Decision::default() }, None));
        };
        let mut session = Session::new(Arc::clone(template), self.strictness);
        if let Some(unix_seconds) = unix_seconds {
            session = session.at(unix_seconds);
        }
        let transmitters = template.transmitters();
        let verdict = recording::prove(&mut session, &mut playback, self.probe_seconds, Some(&transmitters))?;
        let (score, accepted) = (verdict.score, verdict.is_accepted());
        Ok((Decision { enrolled: true, score, accepted, seconds: playback.seconds() }, Some(session)))
    }

    /// The capture itself, or a folder's captures. There is at least one.
    fn captures_at(&self, path: &Path) -> Result<Vec<PathBuf>> {
        if !path.is_dir() {
            return Ok(vec![path.into()]);
        }
        let mut files = folder::files(path)?;
        files.retain(|file| self.captures.holds_csi(file));
        ensure!(
            !files.is_empty(),
            "the folder {} holds no capture; put the enrolment and the later captures directly in it",
            input::name(path)
        );
        Ok(files)
    }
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
