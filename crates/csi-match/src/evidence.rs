//! Adds the frames of a proof up to a score.

use cba_proto::csi::Link;

use crate::pattern::Scatter;
use crate::reading::Observation;
use crate::scorer::Scorer;
use crate::tuning::tuning;

/// A link counts in proportion until it has this many frames.
pub(crate) const FULL_FRAMES: u32 = 6;
/// From so many transmitters on, two must agree.
pub(crate) const QUORUM_FROM: usize = 3;

/// The frames of one link.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    frames: u32,
    nats: f64,
    scatter: Scatter,
}

impl Tally {
    pub(crate) fn add(&mut self, scorer: &Scorer, observations: &[Observation]) {
        for (observation, nats) in observations.iter().zip(scorer.nats(observations)) {
            // A frame that was spoilt by a passer-by says nothing against the others.
            let nats = nats.clamp(0.0, tuning().max_nats);
            self.nats += f64::from(nats);
            self.frames = self.frames.saturating_add(1);
            if !scorer.is_calibrated() {
                self.scatter.add(&observation.pattern);
            }
        }
    }

    /// The mean, so that neither the frame rate nor waiting adds to it. Only a further pattern is
    /// a further chance for an impostor to fail. A calibrated link counts once, as in its trial on the walk.
    pub(crate) fn score(&self) -> f32 {
        (self.nats / f64::from(self.frames.max(1))) as f32 * self.scatter.variety().min(tuning().max_looks)
    }

    fn weight(&self) -> f32 {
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
    /// Whether it counts only as far as another transmitter agrees.
    pub(crate) needs_company: bool,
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
        let count = transmitters.len();
        let top_two = |(first, second): (f32, f32), next: f32| (first.max(next), second.max(first.min(next)));
        let second = transmitters.iter().map(|one| one.score).fold((0.0, 0.0), top_two).1;
        for one in &mut transmitters {
            // One lucky or imitated transmitter must not outvote all the others.
            if count >= QUORUM_FROM || one.needs_company {
                one.score = one.score.min(tuning().lead * second);
            }
            one.score /= (count as f32).powf(tuning().sharing);
        }
        transmitters
    }

    /// The score of a template whose transmitters say this.
    pub(crate) fn joint_score(transmitters: Vec<Self>) -> f32 {
        Self::total(&Self::share_out(transmitters)).score
    }

    /// The sum of the parts.
    pub(crate) fn total(parts: &[Self]) -> Self {
        let heard = || parts.iter().filter(|part| part.is_heard);
        let is_enough_alone = parts.len() < QUORUM_FROM && heard().any(|part| !part.needs_company);
        Self {
            score: parts.iter().map(|part| part.score).sum(),
            is_heard: is_enough_alone || heard().count() >= 2,
            needs_company: false,
        }
    }
}
