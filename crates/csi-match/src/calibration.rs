//! What other places look like through a device's own radios, and its stored form.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use cba_proto::csi::Link;

use crate::fit;
use crate::grid::{Grid, Sample};
use crate::reading::Reading;
use crate::track::Track;

/// Most links, and the least and most frames of each.
pub(crate) const MAX_LINKS: usize = 32;
pub(crate) const LEAST_FRAMES: usize = 60;
pub(crate) const MAX_FRAMES: usize = 240;

const MAGIC: [u8; 4] = *b"CSIC";
const VERSION: u8 = 1;

/// A finished [`Walk`](crate::Walk). It keeps the frames themselves, so it serves any later way of fitting them.
#[derive(Clone, Debug, PartialEq)]
pub struct Calibration {
    /// A link that showed too little of the site has no frames, and is never enrolled.
    pub(crate) walks: BTreeMap<Link, Vec<Reading>>,
}

/// The part of a calibration that serves an enrolment.
pub(crate) type Walks<'a> = BTreeMap<Link, &'a [Reading]>;

/// What follows the header: for each link, each frame's time, RSSI and values on the link's grid.
type Stored = Vec<(Link, Vec<(u32, Option<i8>, Vec<[u8; 4]>)>)>;

/// Bytes that are no calibration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CalibrationError {
    /// A later release wrote it.
    #[error(
        "the calibration has format version {0}, and this release reads up to version {VERSION}; upgrade"
    )]
    Newer(u8),
    /// It is cut short or altered.
    #[error("the calibration is damaged; run `cba calibrate` again")]
    Damaged,
}

impl Calibration {
    /// The stored form: at most 2 MiB.
    pub fn to_bytes(&self) -> Vec<u8> {
        let stored = |(link, walk): (&Link, &Vec<Reading>)| {
            let bins = Grid::new(link).map_or(0, |grid| grid.len());
            let words = |sample: &Sample| sample.0[..bins].iter().map(|word| word.to_le_bytes()).collect();
            (*link, walk.iter().map(|one| (one.millis, one.rssi, words(&one.sample))).collect())
        };
        let body: Stored = self.walks.iter().map(stored).collect();
        postcard::to_extend(&body, [&MAGIC[..], &[VERSION]].concat())
            .expect("plain numbers always encode into a vector")
    }

    /// Reads the stored form.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, CalibrationError> {
        match bytes.strip_prefix(&MAGIC) {
            Some([VERSION, body @ ..]) => Self::decode(body).ok_or(CalibrationError::Damaged),
            Some(&[version, ..]) if version > VERSION => Err(CalibrationError::Newer(version)),
            _ => Err(CalibrationError::Damaged),
        }
    }

    /// The channels on which transmitters were calibrated, the one with the most first.
    pub fn channels(&self) -> Vec<u8> {
        most_used(
            BTreeSet::from_iter(
                self.walks
                    .iter()
                    .filter(|(_, walk)| !walk.is_empty())
                    .map(|(link, _)| (link.channel, link.transmitter)),
            )
            .iter()
            .map(|one| one.0),
        )
    }

    /// For the user: a line for each transmitter.
    pub fn summary(&self) -> String {
        let links = Vec::from_iter(&self.walks);
        let mut text = String::new();
        for links in links.chunk_by(|a, b| a.0.transmitter == b.0.transmitter) {
            let address = links[0].0.transmitter;
            _ = match links.iter().map(|(_, walk)| walk.len()).max() {
                Some(frames @ 1..) => writeln!(text, "{address}: calibrated on {frames} frames"),
                _ => {
                    writeln!(text, "{address}: looks too much the same everywhere, and will not be enrolled")
                }
            };
        }
        text
    }

    /// The walks of those of these links that still have their radios and their site.
    /// If most transmitters have no such link, the receiver was replaced or moved, and the rest only failed to show it.
    pub(crate) fn serving(&self, tracks: &[(&Link, &Track)], may_have_moved: bool) -> Walks<'_> {
        let (mut walks, mut fits) = (Walks::new(), BTreeMap::new());
        for &(link, track) in tracks {
            let Some(walk) = self.walks.get(link) else { continue };
            let (grid, own) = (&track.grid, &track.readings);
            let is_same_site = || !may_have_moved || fit::has_echoes_of(grid, own, walk);
            if walk.is_empty() || fit::has_radios_of(grid, own, walk) && is_same_site() {
                walks.insert(*link, walk);
            }
            if !walk.is_empty() {
                *fits.entry(link.transmitter).or_insert(false) |= walks.contains_key(link);
            }
        }
        let is_same_receiver = 2 * fits.values().filter(|&&fits| fits).count() >= fits.len();
        walks.retain(|_, walk| is_same_receiver || walk.is_empty());
        walks
    }

    fn decode(body: &[u8]) -> Option<Self> {
        let (stored, rest): (Stored, _) = postcard::take_from_bytes(body).ok()?;
        let mut walks = BTreeMap::new();
        for (link, frames) in stored {
            let bins =
                Grid::new(&link).filter(|_| matches!(frames.len(), 0 | LEAST_FRAMES..=MAX_FRAMES))?.len();
            let reading = |(millis, rssi, words): (_, _, Vec<_>)| {
                let mut sample = Sample::ZERO;
                sample.0.iter_mut().zip(&words).for_each(|(slot, &word)| *slot = i32::from_le_bytes(word));
                (words.len() == bins).then_some(Reading { millis, rssi, sample })
            };
            walks.insert(link, frames.into_iter().map(reading).collect::<Option<_>>()?);
        }
        (rest.is_empty() && (1..=MAX_LINKS).contains(&walks.len())).then_some(Self { walks })
    }
}

/// Each of these channels once, the commonest first. Channel 0 is that of frames which name none, and is left out.
pub(crate) fn most_used(channels: impl Iterator<Item = u8>) -> Vec<u8> {
    let mut all = Vec::from_iter(channels.filter(|&channel| channel != 0));
    all.sort_unstable();
    let mut alike = Vec::from_iter(all.chunk_by(PartialEq::eq));
    alike.sort_by_key(|alike| Reverse(alike.len()));
    alike.iter().map(|alike| alike[0]).collect()
}
