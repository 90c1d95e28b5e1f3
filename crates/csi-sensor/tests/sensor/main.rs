//! The sensor as a bridge and an operator see it.

mod bridge;
mod command;
#[cfg(target_os = "linux")]
mod esp32;
#[cfg(target_os = "linux")]
mod firmware;
#[cfg(target_os = "linux")]
mod nexmon;
mod process;
mod protocol;

use std::{
    path::Path,
    sync::mpsc::{self, Sender, TryRecvError},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use cba_proto::csi::Frame;
use cba_testkit::{corpus, skip};

/// How long anything may take on a heavily loaded machine.
const PATIENCE: Duration = Duration::from_secs(90);

/// Tries until the attempt gives a value.
fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
fn assert_says(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

/// Checks that the file holds each of the frames, whatever their times.
#[track_caller]
fn assert_all_from(frames: &[Frame], file: &Path) {
    let timeless = |frame| Frame { millis: 0, ..frame };
    let known: Vec<Frame> =
        csi_capture::open(file).unwrap().map(|timed| timeless(timed.unwrap().1)).collect();
    assert!(frames.iter().all(|frame| known.contains(&timeless(frame.clone()))), "{}", file.display());
}

/// The frames of a file that `record` wrote, which must be undamaged. A mock that loops may make its clock jump.
#[cfg(target_os = "linux")]
#[track_caller]
fn recorded(file: &Path) -> Vec<(Duration, Frame)> {
    let mut reader = csi_capture::open(file).unwrap();
    let frames: Vec<_> = reader.by_ref().map(Result::unwrap).collect();
    let is_fine = |warning: &_| matches!(warning, csi_capture::Warning::ClockJumps(_));
    assert!(!frames.is_empty() && reader.warnings().iter().all(is_fine), "{:?}", reader.warnings());
    frames
}

/// A step that is repeated on a thread until this is dropped, and for some minutes at most.
struct Background(Option<(Sender<()>, JoinHandle<()>)>);

impl Background {
    fn repeat(mut step: impl FnMut() + Send + 'static) -> Self {
        let ((stop, stopped), start) = (mpsc::channel(), Instant::now());
        let thread = thread::spawn(move || {
            while stopped.try_recv() == Err(TryRecvError::Empty) && start.elapsed() < 3 * PATIENCE {
                step();
            }
        });
        Self(Some((stop, thread)))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            assert!(thread.join().is_ok() || thread::panicking());
        }
    }
}
