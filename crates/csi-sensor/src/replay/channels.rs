//! Plays a capture of several channels as a radio that can be tuned.
//!
//! Each channel has a position of its own. So it does not matter whether they were recorded at once, in
//! turns or one after the other.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    path::{Path, PathBuf},
    time::Duration,
};

use cba_proto::csi::Width;
use csi_capture::{Error, Reader, Replay, Request, Sampled, Sampler};

use super::Timed;
use crate::{log::log, rounds::MAX_CHANNELS};

/// A longer pause, in which other channels were heard, is time that the radio spent elsewhere.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const USUAL_PAUSE: Duration = Duration::from_millis(100);

/// The channels of a capture, each with the bandwidths that it was heard at.
#[derive(Clone, Default)]
pub(super) struct Contents(BTreeSet<(u8, Width)>);

impl Contents {
    /// Empty for a capture of one channel, and for a pipe, which can be read only once.
    pub(super) fn of(path: &Path) -> Self {
        let Some(mut reader) = path.is_file().then(|| csi_capture::open(path).ok()).flatten() else {
            return Self::default();
        };
        let links = reader.by_ref().map_while(Result::ok).map(|(_, frame)| frame.link);
        let found =
            Self(links.filter(|link| link.channel != 0).map(|link| (link.channel, link.width)).collect());
        if !(2..=MAX_CHANNELS).contains(&found.channels(None).len()) {
            return Self::default();
        }
        // Each channel's reader would repeat them.
        reader.warnings().iter().for_each(|warning| log(format_args!("warning: {warning}")));
        found
    }

    pub(super) fn channels(&self, width: Option<Width>) -> Vec<u8> {
        let fitting = self.0.iter().filter(|(_, at)| width.is_none_or(|width| width == *at));
        Vec::from_iter(BTreeSet::from_iter(fitting.map(|(channel, _)| *channel)))
    }
}

pub(super) struct Tuner {
    path: PathBuf,
    channels: Vec<u8>,
    replays: BTreeMap<u8, Replay<OnChannel>>,
    /// The channels that were asked for and had no more, since the last round on one that had.
    spent: BTreeSet<u8>,
}

impl Tuner {
    pub(super) fn new(path: &Path, contents: &Contents) -> Option<Self> {
        let (channels, replays, spent) = (contents.channels(None), BTreeMap::new(), BTreeSet::new());
        (!channels.is_empty()).then(|| Self { path: path.into(), channels, replays, spent })
    }

    /// Also says whether the capture is used up: the device has gone round its channels, and none had more.
    pub(super) fn round(&mut self, channel: u8, request: &Request) -> Result<(Sampled, bool), Error> {
        let replay = match self.replays.entry(channel) {
            _ if !self.channels.contains(&channel) => return Ok((Sampler::new(request).finish(), false)),
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(unopened) => {
                let reader = csi_capture::open(&self.path)?;
                unopened.insert(Replay::new(OnChannel { reader, channel, last: None }))
            }
        };
        if !replay.is_used_up() {
            self.spent.clear();
        }
        let is_used_up = replay.is_used_up() && !self.spent.insert(channel);
        Ok((replay.round(request)?, is_used_up))
    }
}

/// The frames of one channel, on a clock that stands still while the radio is elsewhere.
struct OnChannel {
    reader: Reader<'static>,
    channel: u8,
    /// The last frame's time in the capture, and on this clock.
    last: Option<(Duration, Duration)>,
}

impl Iterator for OnChannel {
    type Item = Timed;

    fn next(&mut self) -> Option<Timed> {
        let mut was_elsewhere = false;
        loop {
            match self.reader.next()? {
                Ok((_, frame)) if frame.link.channel != self.channel => was_elsewhere = true,
                Ok((time, frame)) => {
                    let (before, clock) = self.last.unwrap_or((time, Duration::ZERO));
                    let pause = time.saturating_sub(before);
                    let clock = clock.saturating_add(if was_elsewhere && pause > LONGEST_PAUSE {
                        USUAL_PAUSE
                    } else {
                        pause
                    });
                    self.last = Some((time, clock));
                    return Some(Ok((clock, frame)));
                }
                Err(error) => return Some(Err(error)),
            }
        }
    }
}
