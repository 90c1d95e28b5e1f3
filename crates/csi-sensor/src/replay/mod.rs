//! Rounds from a capture file, a pipe or any frames.

mod channels;

use std::{io, path::Path, time::Duration};

use cba_proto::{csi::Frame, sensor::Fault};
use csi_capture::{Reader, Replay, Request, Warning};

use self::channels::{Contents, Tuner};
use crate::{
    error::Error,
    log::{Throttle, log},
    rounds::{Job, Round, RoundQueue, WIDTHS},
};

type Timed = Result<(Duration, Frame), csi_capture::Error>;

const USED_UP: &str = "the capture is used up; restart the sensor with another to record more";

/// Opens a capture, or standard input for `-`, and reads up to its first packet.
pub(crate) fn open(path: &Path) -> Result<Reader<'static>, Error> {
    let reader = if path == Path::new("-") { Reader::new(io::stdin()) } else { csi_capture::open(path) };
    reader.map_err(|error| Error::Capture(path.into(), error))
}

pub(crate) fn of_capture(path: &Path) -> Result<RoundQueue, Error> {
    let reader = open(path)?;
    let contents = if path == Path::new("-") { Contents::default() } else { Contents::of(path) };
    spawn(reader, Reader::warnings, &contents, Tuner::new(path, &contents))
}

/// Each frame's `millis` is its time.
pub(crate) fn of_frames(frames: impl Iterator<Item = Frame> + Send + 'static) -> Result<RoundQueue, Error> {
    let timed = frames.map(|frame| Ok((Duration::from_millis(frame.millis.into()), frame)));
    spawn(timed, |_| Vec::new(), &Contents::default(), None)
}

fn spawn<I>(
    source: I,
    warnings: fn(&I) -> Vec<Warning>,
    contents: &Contents,
    mut tuner: Option<Tuner>,
) -> Result<RoundQueue, Error>
where
    I: Iterator<Item = Timed> + Send + 'static,
{
    let rounds = RoundQueue::spawn(WIDTHS.map(|width| contents.channels(width)), move |jobs| {
        let (mut replay, mut notes) = (Replay::new(source), Throttle::default());
        let mut warned = 0;
        for job in jobs.iter().filter(Job::is_wanted) {
            if let Some((tuner, channel)) = tuner.as_mut().zip(job.request.channel) {
                let round = tuner.round(channel, &job.request);
                match &round {
                    Err(error) => log(format_args!("cannot read the capture further: {error}")),
                    Ok((_, true)) => log(USED_UP),
                    Ok((round, _)) if round.frames.is_empty() => explain_silence(&job.request, &mut notes),
                    Ok(_) => {}
                }
                job.finish(
                    round.map(|(round, is_used_up)| Round::new(round, is_used_up)).map_err(unreadable),
                );
                continue;
            }
            let had_frames = !replay.is_used_up();
            let round = replay.round(&job.request);
            match &round {
                Err(error) => log(format_args!("cannot read the capture further: {error}")),
                Ok(round) if had_frames && round.frames.is_empty() => {
                    explain_silence(&job.request, &mut notes)
                }
                Ok(_) => {}
            }
            // A warning is shown when a new kind appears, and all of them with their final counts at the end.
            let (warnings, has_ended) = (warnings(replay.source()), had_frames && replay.is_used_up());
            if has_ended || warnings.len() > warned {
                warned = warnings.len();
                warnings.iter().for_each(|warning| log(format_args!("warning: {warning}")));
            }
            if has_ended {
                log(USED_UP);
            }
            let round = round.map(|round| Round::new(round, replay.is_used_up()));
            job.finish(round.map_err(unreadable));
        }
    });
    rounds.map_err(Error::Thread)
}

fn unreadable(error: csi_capture::Error) -> Fault {
    Fault::Capture(format!("its capture is unreadable: {error}"))
}

fn explain_silence(request: &Request, notes: &mut Throttle) {
    let channel = request.channel.map(|channel| format!(" on channel {channel}"));
    let width = request.width.map(|width| format!(" at {} MHz", width.mhz()));
    let transmitters = request.transmitters.as_ref().map(|_| " from the enrolled transmitters".to_owned());
    let wanted: String = [channel, width, transmitters].into_iter().flatten().collect();
    notes.log(format_args!("a round found no frame{wanted}; `cba-csi inspect` shows what the capture holds"));
}
