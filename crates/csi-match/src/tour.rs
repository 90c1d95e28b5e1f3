//! The channels that a recording visits, one in each round.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use crate::template::Template;
use crate::transmitter::Transmitter;

/// How many further channels one heartbeat searches for a transmitter that has gone.
const SEARCHED: usize = 3;

#[derive(Debug)]
pub(crate) struct Tour {
    /// The channels whose transmitters count.
    home: Vec<u8>,
    /// The rounds that come before any verdict.
    opening: Vec<u8>,
    rounds: usize,
}

impl Tour {
    /// For a device that goes round the template's channels by itself, and stops at the verdict.
    pub(crate) fn of_proof(template: &Template) -> Self {
        Self { home: template.channels(), opening: Vec::new(), rounds: 0 }
    }

    /// Hears all that the template must keep up with, for two rounds each as on a single channel. `now` picks
    /// the channels to search, so that nobody need remember which were tried.
    pub(crate) fn of_heartbeat(template: &Template, searchable: &[u8], now: u64) -> Self {
        let home = template.channels();
        let mut lap = home.clone();
        let mut searched =
            Vec::from_iter(searchable.iter().copied().filter(|_| template.lost().next().is_some()));
        searched.sort_by_key(|channel| BuildHasherDefault::<DefaultHasher>::new().hash_one((now, channel)));
        for channel in template.transmitters.iter().map(Transmitter::channel) {
            if channel != 0 && !lap.contains(&channel) {
                lap.push(channel);
            }
        }
        searched.retain(|channel| !lap.contains(channel));
        lap.extend(searched.into_iter().take(SEARCHED));
        Self { home, opening: lap.repeat(2), rounds: 0 }
    }

    pub(crate) fn next(&self) -> Option<u8> {
        match self.rounds.checked_sub(self.opening.len()) {
            None => Some(self.opening[self.rounds]),
            Some(later) => self.home.get(later % self.home.len().max(1)).copied(),
        }
    }

    pub(crate) fn end_round(&mut self) {
        self.rounds += 1;
    }

    pub(crate) fn is_opening(&self) -> bool {
        self.rounds < self.opening.len()
    }

    /// The channels that are known to have been visited, whether or not anything was heard there.
    pub(crate) fn visited(&self) -> &[u8] {
        &self.opening[..self.rounds.min(self.opening.len())]
    }

    /// The share of the time that each channel of the template has had.
    pub(crate) fn share(&self) -> f32 {
        let away = self.visited().iter().filter(|channel| !self.home.contains(channel)).count();
        (1.0 - away as f32 / self.rounds.max(1) as f32) / self.home.len().max(1) as f32
    }
}
