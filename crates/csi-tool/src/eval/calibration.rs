//! Calibrates from captures, as a device with the default settings would from a walk.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use cba_proto::csi::Frame;
use cba_proto::settings::{Round, Settings};
use csi_match::{Calibration, Unfit, Walk};

use super::captures::Captures;
use super::playback::Playback;
use super::recording;
use crate::input::{self, Input};

/// The calibration of the capture or folder that `--calibration` names.
pub(crate) fn read(input: &Input, path: &Path) -> Result<Result<Arc<Calibration>, Unfit>> {
    // A capture is opened twice, which a pipe cannot be.
    let is_pipe = path == Path::new("-") || {
        let found = path.metadata().with_context(|| input::cannot_read(path))?;
        !found.is_file() && !found.is_dir()
    };
    ensure!(!is_pipe, "--calibration takes a file or a folder; save {} to a file first", input::name(path));
    let captures = Captures::streamed(input);
    calibrate(&captures, &[captures.at(path)?])
}

/// Takes each track's captures one after another as one walk, and the tracks side by side.
pub(super) fn calibrate(
    captures: &Captures<'_>,
    tracks: &[Vec<PathBuf>],
) -> Result<Result<Arc<Calibration>, Unfit>> {
    let mut playback = Playback::new(captures, tracks.iter().map(Vec::as_slice));
    let mut walk = Walk::new();
    for round in (Settings { enrol_seconds: Walk::MAX_SECONDS, ..Settings::default() }).enrol_rounds() {
        record(&mut playback, round, |frames| walk.add(frames))?;
        walk.end_round(round.seconds);
        if walk.has_enough() || !playback.cue()? {
            break;
        }
    }
    Ok(walk.finish().map(Arc::new))
}

/// Goes second by second, so that a capture which ends within the round is followed by the next, not by silence.
fn record(playback: &mut Playback<'_>, round: Round, mut take: impl FnMut(&[Frame])) -> Result<()> {
    let samples = (u16::from(round.samples) / round.seconds) as u8;
    for start in round.start..round.start + round.seconds {
        playback.cue()?;
        take(&recording::record(playback, Round { start, seconds: 1, samples }, None)?);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use csi_capture::sim::Simulation;

    use super::*;

    #[test]
    fn short_captures_lose_no_frame_and_their_times_run_on() {
        let dir = tempfile::tempdir().unwrap();
        let paths = [5, 3, 7, 5].into_iter().enumerate().map(|(name, seconds)| {
            let path = dir.path().join(name.to_string());
            let take = Simulation::default().transmitters(1).rate(2.0).seconds(seconds);
            take.write(File::create(&path).unwrap()).unwrap();
            path
        });
        let (paths, input) = (Vec::from_iter(paths), Input::default());
        let captures = Captures::new(&input);
        let mut playback = Playback::new(&captures, [paths.as_slice()].into_iter());
        let mut times = Vec::new();
        for round in Settings::default().enrol_rounds() {
            record(&mut playback, round, |frames| times.extend(frames.iter().map(|frame| frame.millis)))
                .unwrap();
        }
        assert_eq!(times.len(), 40);
        assert!((0..).zip(&times).all(|(at, millis)| millis.abs_diff(500 * at) <= 100), "{times:?}");
    }
}
