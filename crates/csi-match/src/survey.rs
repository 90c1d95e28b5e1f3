//! Chooses the channels to enrol on, from a short visit to each.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use cba_proto::csi::{Frame, Link, Mac};

use crate::strictness::Strictness;
use crate::template::MAX_SPARE_STATES;
use crate::track::Track;
use crate::transmitter::{Transmitter, by_transmitter};

/// Most links that are followed in a round, and most frames of each.
const MAX_TRACKS: usize = 256;
const MAX_FRAMES: usize = 32;
/// Most transmitters that are fitted in a round, the most heard first.
const MAX_FITTED: usize = 12;
/// A transmitter that was heard once may have been passing by.
const MIN_FRAMES: usize = 2;

/// A survey in progress.
#[derive(Debug, Default)]
pub struct Survey {
    tracks: BTreeMap<Link, Track>,
    /// What each transmitter would score in a still room, by channel.
    promise: BTreeMap<u8, BTreeMap<Mac, f32>>,
}

impl Survey {
    /// A survey that has heard nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes frames in.
    pub fn add(&mut self, frames: &[Frame]) {
        for frame in frames {
            if let Some(track) = self.tracks.get_mut(&frame.link) {
                track.add(frame);
            } else if let Some(track) = Track::of_link(&frame.link, MAX_FRAMES)
                && self.tracks.len() < MAX_TRACKS
            {
                self.tracks.entry(frame.link).or_insert(track).add(frame);
            }
        }
    }

    /// Rates the round's transmitters.
    pub fn end_round(&mut self) {
        let tracks = std::mem::take(&mut self.tracks);
        for link in tracks.keys() {
            self.promise.entry(link.channel).or_default();
        }
        let usable = tracks.iter().filter(|(_, track)| track.heard >= MIN_FRAMES && !track.has_junk());
        let usable = Vec::from_iter(usable);
        let mut transmitters = Vec::from_iter(by_transmitter(&usable));
        transmitters.sort_by_key(|tracks| Reverse(tracks.iter().map(|(_, track)| track.heard).max()));
        let mut fitted: Vec<Transmitter> = Vec::new();
        for tracks in transmitters.into_iter().take(MAX_FITTED) {
            if !fitted.iter().any(|known| known.has_twin_in(tracks)) {
                fitted.extend(Transmitter::fit(tracks, MAX_SPARE_STATES));
            }
        }
        for one in fitted {
            self.promise
                .entry(one.channel())
                .or_default()
                .insert(one.address(), one.quality(|link| link.still));
        }
    }

    /// Up to `most` channels, by how many useful transmitters each adds. If none has any, it is the one that
    /// came nearest, so that the enrolment can say what is wrong. Channel 0 is that of frames which name none.
    pub fn best_channels(&self, most: usize) -> Vec<u8> {
        let (mut chosen, mut taken) = (Vec::new(), Vec::new());
        while chosen.len() < most {
            let worth = |transmitters: &BTreeMap<Mac, f32>| {
                let scores = transmitters.iter().filter(|(address, _)| !taken.contains(address));
                scores.fold((0, 0.0), |(useful, sum), (_, &score)| {
                    (useful + usize::from(score >= Strictness::Standard.threshold()), sum + score)
                })
            };
            let rated = self.promise.iter().map(|(&channel, transmitters)| (worth(transmitters), channel));
            let best = rated.max_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
            let Some((_, channel)) = best.filter(|((useful, _), _)| *useful > 0 || chosen.is_empty()) else {
                break;
            };
            chosen.push(channel);
            taken.extend(self.promise[&channel].keys());
        }
        chosen
    }
}
