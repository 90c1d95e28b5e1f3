//! Decides whether there are more near fingerprints than chance explains.

use std::collections::{HashMap, HashSet};

use cba_proto::csi::Chip;

use super::excerpt::{Excerpt, have_opposite_signs};
use super::sample::{Level, Sample};

/// A distance in bits, and a bound on the share of honest pairs of frames that come so near.
///
/// Each is above the share on real captures, and far above that of independent bits.
const NEAR_BY_CHANCE: [(u32, f64); 6] =
    [(0, 1e-14), (2, 2e-11), (5, 5e-9), (8, 3e-7), (11, 6e-6), (14, 8e-5)];
/// A step that came out a little long makes a still room's frames more alike than those bounds allow. Among few
/// pairs that hardly shows, but many would make it look certain. So this many hits are free for each expected one.
const FREE_FOR_EACH_EXPECTED: f64 = 3.0;
/// An ESP32's frames come near more often by up to this factor, on a quiet link that someone crosses.
const ESP32_LIKENESS: f64 = 10.0;
pub(super) const FARTHEST: u32 = NEAR_BY_CHANCE[NEAR_BY_CHANCE.len() - 1].0;
/// A bound on the share of honest pairs in which one excerpt is a rescaled other.
const RESCALED_BY_CHANCE: f64 = 1e-7;
/// esp-csi prints a weak frame in small values, which fit more others: this share over their size to the fourth.
const SMALL_BY_CHANCE: f64 = 3e-2;
/// So the excerpts from each of these sizes up are judged by themselves.
const SIZES: [f64; 5] = [1.0, 2.0, 3.0, 5.0, 8.0];
/// The same bound for an ESP32's pairs that may both have been rounded from one frame.
const SHARED_BY_CHANCE: f64 = 4e-6;
/// Hits that are less likely than this show a replay.
pub(super) const REFUSE_BELOW_CHANCE: f64 = 1e-7;
/// Up to this distance, a frame is a copy beyond doubt.
const COPY_DISTANCE: u32 = 2;
/// Under a quarter of the amplitude, below which rounding hides the noise.
const SHRUNK_LEVELS: u8 = 17;

/// Of two that are as near the lower counts, so that the order of the search does not matter.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Nearest {
    distance: u32,
    old: u64,
}

/// How a recording compares with a history.
pub(super) struct Comparison<'a> {
    samples: &'a [Sample],
    nearest: Vec<Nearest>,
    stored: usize,
    /// No [`Level`], whose `None` is 0: Rust 1.95 can optimise the lower of two optional ones to that.
    lowest_level: Option<u8>,
    /// The recording's excerpts whose original has not been found, with their signs.
    unmatched: Vec<(u64, &'a Excerpt)>,
    /// Each stored excerpt that was copied, and the size of its largest copy.
    originals: HashMap<Excerpt, f64>,
    stored_excerpts: usize,
    /// An ESP32's excerpts for which none with the same source has been found, with their signs.
    unshared: Vec<(u64, &'a Excerpt)>,
    /// Each stored excerpt that shares its source with a new one, and the size of the smaller of the two.
    shared: HashMap<Excerpt, f64>,
    /// For each of the sizes: the stored excerpts from it up, and the sum of their bounds.
    stored_by_size: [(f64, f64); SIZES.len()],
}

impl<'a> Comparison<'a> {
    pub(super) fn new(samples: &'a [Sample]) -> Self {
        let nearest = vec![Nearest { distance: FARTHEST + 1, old: 0 }; samples.len()];
        let signed = |sample: &'a Sample| sample.excerpt.as_deref().map(|excerpt| (excerpt.signs(), excerpt));
        let unmatched = samples.iter().filter_map(signed).collect();
        let unshared =
            samples.iter().filter(|sample| sample.link.chip == Chip::Esp32).filter_map(signed).collect();
        Self {
            samples,
            nearest,
            stored: 0,
            lowest_level: None,
            unmatched,
            originals: HashMap::new(),
            stored_excerpts: 0,
            unshared,
            shared: HashMap::new(),
            stored_by_size: Default::default(),
        }
    }

    pub(super) fn note_run(&mut self, prints: usize, level: Option<Level>) {
        self.stored += prints;
        self.lowest_level = self.lowest_level.into_iter().chain(level.map(Level::get)).min();
    }

    pub(super) fn note_pair(&mut self, frame: usize, old: u64, distance: u32) {
        self.nearest[frame] = self.nearest[frame].min(Nearest { distance, old });
    }

    pub(super) fn note_excerpt(&mut self, old: &Excerpt) {
        self.stored_excerpts += 1;
        let old_signs = old.signs();
        let copies =
            self.unmatched.extract_if(.., |(signs, new)| *signs & !old_signs == 0 && new.is_rescaled(old));
        if let Some(size) = copies.map(|(_, new)| new.size()).reduce(f64::max) {
            self.originals.insert(*old, size);
        }
        // Only an ESP32's excerpts can have siblings.
        if !(self.unshared.is_empty() && self.shared.is_empty()) {
            self.note_siblings(old, old_signs);
        }
    }

    fn note_siblings(&mut self, old: &Excerpt, old_signs: u64) {
        let old_size = old.size();
        let bound = esp32_bound(SHARED_BY_CHANCE, old_size);
        for (least, (count, bounds)) in SIZES.into_iter().zip(&mut self.stored_by_size) {
            if old_size >= least {
                (*count, *bounds) = (*count + 1.0, *bounds + bound);
            }
        }
        let siblings = self.unshared.extract_if(.., |(signs, new)| {
            !have_opposite_signs(*signs, old_signs) && new.shares_source_with(old)
        });
        if let Some(size) = siblings.map(|(_, new)| new.size()).reduce(f64::max) {
            self.shared.insert(*old, size.min(old_size));
        }
    }

    pub(super) fn shows_replay(&self) -> bool {
        self.is_beyond_chance() || self.is_mostly_copies() || self.is_shrunk()
    }

    pub(super) fn is_beyond_chance(&self) -> bool {
        self.chance() < REFUSE_BELOW_CHANCE
    }

    /// A bound on the probability that an honest recording has these hits.
    pub(super) fn chance(&self) -> f64 {
        // An ESP32 may repeat a frame with each of its fields, and a recording may end between the copies.
        let of_esp32 = self.samples.iter().filter(|sample| sample.link.chip == Chip::Esp32);
        let free_hits = of_esp32.map(|sample| sample.link.width).collect::<HashSet<_>>().len();
        let is_esp32 = free_hits > 0;
        // One hit is never enough.
        let counted = |hits: usize| if hits < 2 { 0 } else { hits - free_hits };
        let of_near = NEAR_BY_CHANCE.map(|(distance, share)| {
            let near = self.nearest.iter().filter(|nearest| nearest.distance <= distance);
            let hits = near.map(|nearest| nearest.old).collect::<HashSet<_>>().len();
            let share = share * if is_esp32 { ESP32_LIKENESS } else { 1.0 };
            let expected = self.samples.len() as f64 * self.stored as f64 * share;
            let unexplained = counted(hits).saturating_sub((FREE_FOR_EACH_EXPECTED * expected) as usize);
            // The Poisson tail is below λᵏ/k!.
            (1..=unexplained).map(|k| (expected / k as f64).ln()).sum::<f64>().exp()
        });
        let sizes_from = |least: f64| {
            let excerpts = self.samples.iter().filter_map(|sample| sample.excerpt.as_deref());
            excerpts.map(Excerpt::size).filter(move |&size| size >= least)
        };
        // `expected` is summed over the new excerpts. The binomial tail is below (n choose k) pᵏ.
        let tail = |hits: &HashMap<Excerpt, f64>, least: f64, expected: f64| {
            let count = sizes_from(least).count() as f64;
            let hits = hits.values().filter(|&&size| size >= least).count();
            let term = |k: usize| (expected / count * (count + 1.0 - k as f64) / k as f64).ln();
            (1..=counted(hits)).map(term).sum::<f64>().exp()
        };
        let of_rescaled = SIZES.map(|least| {
            let shares = sizes_from(least).map(|size| {
                if is_esp32 { esp32_bound(RESCALED_BY_CHANCE, size) } else { RESCALED_BY_CHANCE }
            });
            tail(&self.originals, least, self.stored_excerpts as f64 * shares.sum::<f64>())
        });
        let of_shared = SIZES.into_iter().zip(self.stored_by_size).map(|(least, (count, bounds))| {
            let shares = sizes_from(least).map(|size| count * esp32_bound(SHARED_BY_CHANCE, size) + bounds);
            tail(&self.shared, least, shares.sum())
        });
        of_near.into_iter().chain(of_rescaled).chain(of_shared).fold(1.0, f64::min)
    }

    /// Catches one old frame that is sent over and over. An honest ESP32 repeats one up to six times.
    fn is_mostly_copies(&self) -> bool {
        let copies = self.nearest.iter().filter(|nearest| nearest.distance <= COPY_DISTANCE).count();
        copies >= 8 && 4 * copies >= 3 * self.samples.len()
    }

    fn is_shrunk(&self) -> bool {
        let Some(lowest) = self.lowest_level else { return false };
        let floor = lowest.saturating_sub(SHRUNK_LEVELS);
        let shrunk =
            self.samples.iter().filter_map(Sample::level).filter(|level| level.get() < floor).count();
        shrunk >= 4 && 4 * shrunk >= self.samples.len()
    }
}

/// The bound `share`, raised for an excerpt of small values.
fn esp32_bound(share: f64, size: f64) -> f64 {
    share.max(SMALL_BY_CHANCE / size.powi(4))
}
