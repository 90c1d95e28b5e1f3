//! Turns a walk around the site into a calibration.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use cba_proto::csi::{Frame, Link};

use crate::calibration::{Calibration, LEAST_FRAMES, MAX_FRAMES, MAX_LINKS};
use crate::fit::{self, Change, RECENT_FRAMES};
use crate::reading::{self, Reading};
use crate::track::{Limits, Track, Tracks};
use crate::tuning::tuning;
use crate::unfit::Unfit;

const LIMITS: Limits = Limits { links: 96, frames: MAX_FRAMES, least_frames: LEAST_FRAMES };
/// The time on the move that is enough, and that after which a sensor that has not moved is given up.
const ENOUGH_SECONDS: u16 = 50;
const PATIENCE_SECONDS: u16 = 60;

/// A calibration in progress: the installer carries the sensor around the site. It holds at most 7 MiB.
#[derive(Debug)]
pub struct Walk {
    tracks: Tracks,
    has_frames: bool,
    /// Whether the present round has brought a usable frame that is no repeat.
    has_news: bool,
    seconds: u16,
    moving_seconds: u16,
    /// In the last round.
    is_moving: bool,
    /// See [`Self::has_moved`]. It is judged only once it could end the walk, because that is dear.
    has_moved: Option<bool>,
}

impl Default for Walk {
    fn default() -> Self {
        Self::new()
    }
}

impl Walk {
    /// The longest that a walk records on each channel.
    pub const MAX_SECONDS: u16 = 180;

    /// A walk that has heard nothing.
    pub fn new() -> Self {
        Self {
            tracks: Tracks::new(LIMITS),
            has_frames: false,
            has_news: false,
            seconds: 0,
            moving_seconds: 0,
            is_moving: false,
            has_moved: None,
        }
    }

    /// Takes frames in. Those that carry no channel are ignored.
    pub fn add(&mut self, frames: &[Frame]) {
        self.has_frames |= !frames.is_empty();
        frames.iter().for_each(|frame| self.has_news |= self.tracks.add(frame));
    }

    /// Ends a round of this length, or one on each of several channels.
    pub fn end_round(&mut self, seconds: u16) {
        self.seconds = self.seconds.saturating_add(seconds);
        let is_moving = |track: &Track| {
            let recent = &track.readings[track.readings.len().saturating_sub(RECENT_FRAMES)..];
            Change::new(&track.grid, recent).is_enough()
        };
        self.is_moving = std::mem::take(&mut self.has_news) && self.tracks.all.values().any(is_moving);
        if self.is_moving {
            self.moving_seconds = self.moving_seconds.saturating_add(seconds);
        }
        if self.moving_seconds >= ENOUGH_SECONDS || self.seconds >= PATIENCE_SECONDS {
            self.has_moved = self.has_moved(&self.walks());
        }
    }

    /// How much of what is needed has been heard, from 0 to 100. It stands still while the sensor does.
    pub fn percent(&self) -> u8 {
        let percent = 100 * u32::from(self.moving_seconds) / u32::from(ENOUGH_SECONDS);
        percent.min(if self.has_moved == Some(true) { 100 } else { 99 }) as u8
    }

    /// Whether to stop recording: there is enough, or the walk is given up.
    pub fn has_enough(&self) -> bool {
        // A transmitter that sends seldom needs longer than a minute, and so does a walk that had a pause.
        let has_hope = self.is_moving || self.has_moved.unwrap_or(self.moving_seconds > 0);
        self.percent() == 100 || self.seconds >= if has_hope { Self::MAX_SECONDS } else { PATIENCE_SECONDS }
    }

    /// The calibration of the links that were heard clearly.
    pub fn finish(self) -> Result<Calibration, Unfit> {
        let walks = self.walks();
        match self.has_moved(&walks) {
            Some(true) => Ok(Calibration { walks }),
            Some(false) => Err(Unfit::NotMoved),
            None if self.tracks.frequent().next().is_some() => Err(Unfit::Noisy),
            None if self.has_frames => Err(self.tracks.fault().unwrap_or(Unfit::Sparse)),
            None => Err(Unfit::NoFrames),
        }
    }

    /// Of too many links, the most heard are taken.
    fn walks(&self) -> BTreeMap<Link, Vec<Reading>> {
        let mut tracks = Vec::from_iter(self.tracks.frequent());
        tracks.sort_by_key(|(_, track)| Reverse(track.heard));
        tracks
            .iter()
            .filter_map(|&(link, track)| Some((*link, other_places(track)?)))
            .take(MAX_LINKS)
            .collect()
    }

    /// Whether some link shows other places, if any was heard clearly. A walk also changes the strength of most
    /// links, where people who stand in the way of one change that one alone.
    fn has_moved(&self, walks: &BTreeMap<Link, Vec<Reading>>) -> Option<bool> {
        let strengths = walks.keys().filter_map(|link| reading::strength(&self.tracks.all[link].readings));
        let steady = strengths.filter(|(_, variance)| variance.sqrt() < tuning().strength_db).count();
        (!walks.is_empty()).then(|| 2 * steady <= walks.len() && walks.values().any(|walk| !walk.is_empty()))
    }
}

/// The frames of a link, or none of them if they show too little of the site. Nothing is known of one that was too noisy.
fn other_places(track: &Track) -> Option<Vec<Reading>> {
    let readings =
        Some(fit::clear_frames(&track.grid, &track.readings)).filter(|clear| clear.len() >= LEAST_FRAMES)?;
    Some(if Change::new(&track.grid, &readings).shows_other_places(&track.grid) {
        readings
    } else {
        Vec::new()
    })
}
