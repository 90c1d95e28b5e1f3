//! The captures of a list. Each serves many trials, so it is decoded once and held, while memory lasts.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use cba_proto::csi::Frame;
use csi_capture::{Defect, Error, Reader};

use super::folder;
use crate::input::{self, Input};

/// The most memory for the frames of all captures, and of one. Trials take the captures in turn, so
/// dropping an old one for a new one would gain nothing.
const MAX_HELD_BYTES: usize = 512 << 20;
const MAX_CAPTURE_BYTES: usize = 32 << 20;

type Timed = (Duration, Frame);

pub(super) struct Captures<'a> {
    input: &'a Input,
    contents: Mutex<HashMap<PathBuf, Arc<OnceLock<Content>>>>,
    free_bytes: AtomicUsize,
    /// The files that have been complained of.
    warned: Mutex<HashSet<PathBuf>>,
}

#[derive(Clone)]
enum Content {
    Held(Arc<[Timed]>),
    /// Too long to hold, or damaged. A trial may end before the damage, so each reads what it needs.
    Streamed,
    /// The radio heard nothing. Like the next, it holds the cause.
    Silent(String),
    NoCapture(String),
}

/// A capture's frames from its start.
pub(super) enum Frames<'a> {
    Held(Arc<[Timed]>, usize),
    Streamed(Box<Stream<'a>>),
}

pub(super) struct Stream<'a> {
    captures: &'a Captures<'a>,
    path: &'a Path,
    reader: Reader<'static>,
}

impl<'a> Captures<'a> {
    pub(super) fn new(input: &'a Input) -> Self {
        Self {
            input,
            contents: Mutex::default(),
            free_bytes: MAX_HELD_BYTES.into(),
            warned: Mutex::default(),
        }
    }

    /// For captures that are played once, and so are not worth their memory.
    pub(super) fn streamed(input: &'a Input) -> Self {
        Self { free_bytes: 0.into(), ..Self::new(input) }
    }

    /// The capture itself, or a folder's captures. There is at least one.
    pub(super) fn at(&self, path: &Path) -> Result<Vec<PathBuf>> {
        if !path.is_dir() {
            return Ok(vec![path.into()]);
        }
        let mut files = folder::files(path)?;
        files.retain(|file| self.holds_csi(file));
        ensure!(
            !files.is_empty(),
            "the folder {} holds no capture; put the captures directly in it",
            input::name(path)
        );
        Ok(files)
    }

    /// A capture in which the radio heard nothing is no error, and gives `None`.
    pub(super) fn open(&'a self, path: &'a Path) -> Result<Option<Frames<'a>>> {
        Ok(match self.content(path) {
            Content::Held(frames) => Some(Frames::Held(frames, 0)),
            Content::Streamed => Some(Frames::Streamed(Box::new(Stream {
                captures: self,
                path,
                reader: self.input.open(path)?,
            }))),
            Content::Silent(cause) => {
                self.warn(path, &cause);
                None
            }
            Content::NoCapture(cause) => bail!("{}: {cause}", input::cannot_read(path)),
        })
    }

    /// Whether a file that was found, not named, is of use. If not, the user is told.
    fn holds_csi(&self, path: &Path) -> bool {
        let (Content::Silent(cause) | Content::NoCapture(cause)) = self.content(path) else { return true };
        self.warn(path, &format!("left out: {cause}"));
        false
    }

    fn content(&self, path: &Path) -> Content {
        let mut contents = self.contents.lock().unwrap_or_else(PoisonError::into_inner);
        let content = Arc::clone(contents.entry(path.into()).or_default());
        drop(contents);
        let by_cause = |error: anyhow::Error| match error.downcast_ref() {
            Some(
                cause @ (Error::Empty | Error::NoPackets | Error::OtherTraffic { .. } | Error::NoRows(_)),
            ) => Content::Silent(cause.to_string()),
            Some(
                cause @ (Error::Unrecognised { .. }
                | Error::LongPreamble
                | Error::NothingReadable(_, Defect::NoMarker)),
            ) => Content::NoCapture(cause.to_string()),
            _ => Content::Streamed,
        };
        content.get_or_init(|| self.decode(path).unwrap_or_else(by_cause)).clone()
    }

    fn decode(&self, path: &Path) -> Result<Content> {
        let mut reader = self.input.open(path)?;
        let limit = self.free_bytes.load(Ordering::Relaxed).min(MAX_CAPTURE_BYTES);
        let (mut frames, mut bytes) = (Vec::new(), 0);
        for timed in &mut reader {
            let timed = timed.with_context(|| input::cannot_read(path))?;
            bytes += size_of::<Timed>() + size_of_val(timed.1.bins.as_slice());
            if bytes > limit {
                return Ok(Content::Streamed);
            }
            frames.push(timed);
        }
        let take = |free: usize| free.checked_sub(bytes);
        if self.free_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).is_err() {
            return Ok(Content::Streamed);
        }
        input::show_warnings(path, &reader);
        Ok(Content::Held(frames.into()))
    }

    fn warn(&self, path: &Path, text: &str) {
        if self.is_first_warning(path) {
            _ = writeln!(io::stderr(), "warning: {}: {text}", input::name(path));
        }
    }

    fn is_first_warning(&self, path: &Path) -> bool {
        self.warned.lock().unwrap_or_else(PoisonError::into_inner).insert(path.into())
    }
}

impl Iterator for Frames<'_> {
    type Item = Result<Timed, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Held(frames, played) => {
                let timed = frames.get(*played)?.clone();
                *played += 1;
                Some(Ok(timed))
            }
            Self::Streamed(stream) => stream.reader.next(),
        }
    }
}

impl Drop for Stream<'_> {
    fn drop(&mut self) {
        if !self.reader.warnings().is_empty() && self.captures.is_first_warning(self.path) {
            input::show_warnings(self.path, &self.reader);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};

    use csi_capture::sim::Simulation;

    use super::*;

    #[test]
    fn captures_are_read_once_while_memory_lasts_and_then_each_time() {
        let dir = tempfile::tempdir().unwrap();
        let paths = ["held", "streamed"].map(|name| dir.path().join(name));
        for path in &paths {
            Simulation::default().seconds(1).write(File::create(path).unwrap()).unwrap();
        }
        let input = Input::default();
        let captures = Captures { free_bytes: 15_000.into(), ..Captures::new(&input) };
        let play = |path| captures.open(path).map(|frames| frames.unwrap().flatten().collect::<Vec<_>>());
        let frames = play(&paths[0]).unwrap();
        assert_eq!((frames.len(), &frames), (30, &play(&paths[1]).unwrap()));

        paths.iter().for_each(|path| fs::remove_file(path).unwrap());
        assert_eq!(play(&paths[0]).unwrap(), frames);
        assert!(play(&paths[1]).is_err());
    }
}
