//! Chooses the channels to enrol on, from a short visit to each.

use std::collections::BTreeMap;

use cba_proto::csi::{Frame, Link, Mac};

use crate::assessment::MUCH_NOISE;
use crate::fit::{self, are_twins};
use crate::reading;
use crate::track::{Limits, Tracks, by_transmitter};
use crate::transmitter::are_comparable;

/// What is followed in a round. A transmitter that was heard once may have been passing by.
const LIMITS: Limits = Limits { links: 256, frames: 32, least_frames: 2 };

/// A survey in progress.
#[derive(Debug)]
pub struct Survey {
    tracks: Tracks,
    /// The share of each transmitter's frames that is not noise, by channel.
    clarity: BTreeMap<u8, BTreeMap<Mac, f32>>,
}

impl Default for Survey {
    fn default() -> Self {
        Self::new()
    }
}

impl Survey {
    /// A survey that has heard nothing.
    pub fn new() -> Self {
        Self { tracks: Tracks::new(LIMITS), clarity: BTreeMap::new() }
    }

    /// Takes frames in.
    pub fn add(&mut self, frames: &[Frame]) {
        frames.iter().for_each(|frame| _ = self.tracks.add(frame));
    }

    /// Rates the round's transmitters. The sensor may be on the move, so their echoes are not judged.
    pub fn end_round(&mut self) {
        let tracks = std::mem::replace(&mut self.tracks, Tracks::new(LIMITS));
        for link in tracks.all.keys() {
            self.clarity.entry(link.channel).or_default();
        }
        let mut distinct: Vec<(&Link, Vec<f32>)> = Vec::new();
        for &(link, track) in by_transmitter(&Vec::from_iter(tracks.frequent())).map(|links| &links[0]) {
            let profile_db = track.profile_db();
            if !distinct
                .iter()
                .any(|(known, theirs)| are_comparable(link, known) && are_twins(&profile_db, theirs))
            {
                let noise = fit::noise(&track.grid, &reading::spectra(&track.grid, &track.readings).1);
                self.clarity.entry(link.channel).or_default().insert(link.transmitter, 1.0 - noise);
                distinct.push((link, profile_db));
            }
        }
    }

    /// Up to `most` channels, by how many useful transmitters each adds. If none has any, it is the one that
    /// came nearest, so that the enrolment can say what is wrong. Channel 0 is that of frames which name none.
    pub fn best_channels(&self, most: usize) -> Vec<u8> {
        let (mut chosen, mut taken) = (Vec::new(), Vec::new());
        while chosen.len() < most {
            let worth = |transmitters: &BTreeMap<Mac, f32>| {
                let untaken = transmitters.iter().filter(|(address, _)| !taken.contains(address));
                untaken.fold((0, 0.0), |(useful, sum), (_, &clarity)| {
                    (useful + usize::from(clarity > 1.0 - MUCH_NOISE), sum + clarity)
                })
            };
            let rated = self.clarity.iter().map(|(&channel, transmitters)| (worth(transmitters), channel));
            let best = rated.max_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
            let Some((_, channel)) = best.filter(|((useful, _), _)| *useful > 0 || chosen.is_empty()) else {
                break;
            };
            chosen.push(channel);
            taken.extend(self.clarity[&channel].keys());
        }
        chosen
    }
}
