//! Adds the frames of a proof up to a score.

use std::f32::consts::SQRT_2;

use cba_proto::csi::Link;

use crate::pattern::{Pattern, Scatter};
use crate::space::Whitening;

/// The most that a frame counts, so that a few frames cannot carry a proof.
pub(crate) const MAX_NATS: f32 = 25.0;
/// A link's variety multiplies only the nats beyond these, which other places give too often, and by at most so much.
const CHANCE_NATS: f64 = 1.0;
const MAX_BONUS: f32 = 4.0;
/// A link counts in proportion until it has this many frames.
pub(crate) const FULL_FRAMES: u32 = 6;

/// Scores are summed and divided by the number of transmitters to this power. Independent ones would
/// allow 0.5, but in simulated rooms two of three were then lucky together once in a thousand trials.
const SHARING: f32 = 0.7;

/// From so many transmitters on, two must agree: the best counts at most [`LEAD`] times the second.
pub(crate) const QUORUM_FROM: usize = 3;
const LEAD: f32 = 2.0;

/// The frames of one link.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    frames: u32,
    credit: f64,
    /// The nats beyond [`CHANCE_NATS`].
    excess: f64,
    scatter: Scatter,
}

impl Tally {
    pub(crate) fn add(&mut self, whitening: &Whitening, pattern: &Pattern, nats: f32) {
        // Near the nats where they are high, and near 0 where they are negative: a frame that was spoilt by a
        // passer-by says nothing against the others. It keeps their order, so near misses rank above far ones.
        let nats = f64::from(nats.min(MAX_NATS));
        self.credit += (nats + (nats * nats + 4.0).sqrt()) / 2.0;
        self.excess += (nats - CHANCE_NATS).max(0.0);
        self.frames = self.frames.saturating_add(1);
        self.scatter.add(&whitening.apply(pattern), 1.0);
    }

    /// The mean credit, so that neither the frame rate nor waiting adds to it. Only new patterns are new
    /// chances for an impostor to fail, and they count about as the root of their number.
    pub(crate) fn score(&self) -> f32 {
        let variety = self.variety();
        let bonus = f64::from(variety.sqrt().max(variety / SQRT_2).min(MAX_BONUS));
        ((self.credit + (bonus - 1.0) * self.excess) / f64::from(self.frames.max(1))) as f32
    }

    pub(crate) fn variety(&self) -> f32 {
        self.scatter.variety()
    }

    pub(crate) fn weight(&self) -> f32 {
        self.frames.min(FULL_FRAMES) as f32 / FULL_FRAMES as f32
    }
}

/// What one transmitter says, or all of them together.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Evidence {
    /// It is never negative, and silence gives zero, so hiding a transmitter never helps.
    pub(crate) score: f32,
    /// Whether enough frames were heard to call a low score a mismatch.
    pub(crate) is_heard: bool,
}

impl Evidence {
    /// The evidence of one transmitter's links. Its wide frames may be steered at someone else, and its
    /// narrowest, such as beacons, seldom are. So the wide ones can add to those, but not take away.
    pub(crate) fn of_transmitter<'a>(links: impl Iterator<Item = (&'a Link, &'a Tally)> + Clone) -> Self {
        let narrowest = links.clone().map(|(link, _)| link.band.width).min();
        let narrow = Self::of_links(links.clone().filter(|(link, _)| Some(link.band.width) == narrowest));
        let all = Self::of_links(links);
        Self { score: all.score.max(narrow.score), ..all }
    }

    /// Antennas are too close to be independent, so they are averaged, and by their roots, so that one lucky
    /// antenna does not carry the others.
    fn of_links<'a>(links: impl Iterator<Item = (&'a Link, &'a Tally)>) -> Self {
        let (mut sum, mut weight, mut antennas) = (Self::default(), 0.0, 0_u8);
        for (link, tally) in links {
            sum.score += tally.weight() * tally.score().sqrt();
            sum.is_heard |= tally.frames >= FULL_FRAMES;
            weight += tally.weight();
            antennas |= 1 << link.antenna;
        }
        // A missing antenna costs its share. A missing bandwidth does not, because that depends on the traffic.
        let share = weight / weight.max(antennas.count_ones() as f32);
        Self { score: (sum.score / weight.max(f32::MIN_POSITIVE)).powi(2) * share, ..sum }
    }

    /// Turns the evidence of every enrolled transmitter into its part of the score.
    pub(crate) fn share_out(mut transmitters: Vec<Self>) -> Vec<Self> {
        let count = transmitters.len() as f32;
        let mut ceiling = f32::INFINITY;
        if transmitters.len() >= QUORUM_FROM {
            // One lucky or imitated transmitter must not outvote all the others.
            let top_two =
                |(first, second): (f32, f32), next: f32| (first.max(next), second.max(first.min(next)));
            ceiling = LEAD * transmitters.iter().map(|one| one.score).fold((0.0, 0.0), top_two).1;
        }
        transmitters.iter_mut().for_each(|one| one.score = one.score.min(ceiling) / count.powf(SHARING));
        transmitters
    }

    /// The score of a template whose transmitters say this.
    pub(crate) fn joint_score(transmitters: Vec<Self>) -> f32 {
        Self::total(&Self::share_out(transmitters)).score
    }

    /// The sum of the parts.
    pub(crate) fn total(parts: &[Self]) -> Self {
        let needed = if parts.len() >= QUORUM_FROM { 2 } else { 1 };
        Self {
            score: parts.iter().map(|part| part.score).sum(),
            is_heard: parts.iter().filter(|part| part.is_heard).count() >= needed,
        }
    }
}
