//! Recognises a recording that was seen before.
//!
//! Two honest frames of one place share their channel and differ in their noise, so the noise
//! names a frame. A fingerprint holds 64 differences between a frame's relative amplitudes, each cut
//! into steps about as large as the noise, and each reduced to whether its step is odd or even.
//! Fresh noise turns half of these bits. Gain, phase, order, time and address turn none, and rounding
//! after a change of gain turns few.
//!
//! Whoever adds noise of their own makes new frames, which this cannot tell from honest ones. Rounding
//! is such noise on the 8-bit chips, the ESP32 and the Intel 5300, so of their frames an excerpt is
//! kept as well. docs/replay.md has the figures.

mod bands;
mod comparison;
mod excerpt;
mod history;
mod index;
mod rounding;
mod sample;
mod sieve;
mod stored;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use cba_proto::csi::Frame;

use crate::kernel::vectorised;
use bands::BLOCK_LEN;
use comparison::{Comparison, FARTHEST};
use excerpt::Excerpt;
pub use history::History;
use index::Index;
use rounding::Rounding;
use sample::{Layout, Sample, Step};
pub use stored::HistoryError;
use stored::Kind;

/// A store appends fingerprints to a device's newest chunk while that is shorter than this.
pub const CHUNK_LEN: usize = 3500;
/// How many chunks of proofs a store keeps for each device: about 25,000 frames, or 5,000 of an 8-bit chip.
pub const MAX_CHUNKS: usize = 64;
/// Of a longer recording, a random choice of this many frames is kept.
const MAX_FRAMES: usize = 7680;
/// Of more excerpts than this, an even spread is stored. Half as many, if some have 16 bits.
const MAX_EXCERPTS: usize = 2000;
/// A longer recording has hits to spare, and is never compared frame by frame.
const MAX_FULL_SEARCH: usize = 128;

/// The frames of one enrolment or proof, reduced to what recognises them. It takes at most 2 MiB.
#[derive(Clone, Debug, Default)]
pub struct Recording {
    samples: Vec<Sample>,
    heard: u64,
    layout: Layout,
    /// The first faint frames again, with the bias of each of [`Rounding::BIASED`] taken out.
    unbiased: [Vec<Sample>; 2],
}

impl Recording {
    /// A recording that has heard nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes frames in. Those that carry no channel are ignored.
    pub fn add(&mut self, frames: &[Frame]) {
        if self.samples.is_empty() {
            self.samples.reserve_exact(MAX_FRAMES.min(frames.len()));
        }
        for frame in frames {
            let mut sample_of = |rounding| {
                vectorised(
                    #[inline(always)]
                    || Sample::of(frame, &mut self.layout, self.heard, rounding),
                )
            };
            let Some(sample) = sample_of(Rounding::Nearest) else { continue };
            for (samples, rounding) in self.unbiased.iter_mut().zip(Rounding::BIASED) {
                if sample.is_faint() && samples.len() < MAX_FULL_SEARCH {
                    samples.extend(sample_of(rounding));
                }
            }
            self.heard += 1;
            if self.samples.len() < MAX_FRAMES {
                self.samples.push(sample);
            } else if let Some(kept) = self.samples.get_mut(reservoir_slot(self.heard)) {
                *kept = sample;
            }
        }
    }

    /// What to store: 8 bytes a frame, or 40 to 72 for an 8-bit chip, and at most 128 KiB. Several may be
    /// concatenated.
    pub fn fingerprints(&self) -> Vec<u8> {
        let mut in_order: Vec<&Sample> = self.samples.iter().collect();
        in_order.sort_unstable_by_key(|sample| (sample.link, sample.number));
        let mut prints = BTreeMap::<Step, Vec<u64>>::new();
        let mut excerpts = Vec::new();
        for link in in_order.chunk_by(|a, b| a.link == b.link) {
            let of_link: Vec<_> =
                link.iter().filter_map(|sample| sample.excerpt.as_deref().copied()).collect();
            // An 8-bit radio whose phase stands still rounds alike in every frame, so honest frames
            // may be nearly equal. Only exact copies of them can be told.
            let is_still = !of_link.is_empty() && !excerpt::phase_wanders(&of_link);
            for (sample, step) in link.iter().zip(sample::steps(link)) {
                let step = if is_still { Step::NONE } else { step };
                prints.entry(step).or_default().push(sample.fingerprint(step));
            }
            if !is_still {
                excerpts.extend(of_link);
            }
        }
        let kept =
            excerpts.len().min(MAX_EXCERPTS / if excerpts.iter().any(Excerpt::is_wide) { 2 } else { 1 });
        let spread: Vec<_> = (0..kept).map(|index| excerpts[index * excerpts.len() / kept]).collect();
        stored::write(&prints, &spread, sample::typical_level(&self.samples))
    }

    /// Whether this recording repeats frames of the history: a device's stored [`Self::fingerprints`].
    ///
    /// So does one that was scaled down so far that rounding has wiped its noise out.
    pub fn is_replay(
        &self,
        history: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<bool, HistoryError> {
        let (chunks, mut history) = (Vec::from_iter(history), History::default());
        history.add(chunks.iter().map(|chunk| (0, chunk.as_ref())))?;
        Ok(self.repeats(&[&history]))
    }

    /// As [`Self::is_replay`], for a history that is these together.
    pub fn repeats(&self, history: &[&History]) -> bool {
        let mut unbiased = self.unbiased.iter().filter(|samples| !samples.is_empty());
        compare(&self.samples, history).shows_replay()
            || unbiased.any(|samples| compare(samples, history).is_beyond_chance())
    }
}

fn compare<'a>(samples: &'a [Sample], history: &[&History]) -> Comparison<'a> {
    let mut comparison = Comparison::new(samples);
    let level = sample::typical_level(samples).filter(|_| samples.len() <= MAX_FULL_SEARCH);
    let mut columns = Vec::from_iter(history.iter().flat_map(|part| part.columns()));
    columns.sort_by_key(|&(kind, _)| kind);
    let (mut index, mut indexed_step) = (Index::new(), None);
    // Excerpts divide a block too.
    let blocks =
        columns.iter().flat_map(|&(kind, items)| items.chunks(8 * BLOCK_LEN).map(move |block| (kind, block)));
    for (kind, items) in blocks {
        match kind {
            Kind::Prints { step, level: old_level } => {
                if indexed_step.replace(step) != Some(step) {
                    let prints = samples.iter().map(|sample| sample.fingerprint(step));
                    vectorised(
                        #[inline(always)]
                        || index.refill(prints),
                    );
                }
                let prints = items.as_chunks().0;
                comparison.note_run(prints.len(), old_level);
                // At two thirds of the level, rounding can turn more bits than the index bridges.
                let is_faint =
                    level.zip(old_level).is_some_and(|(new, old)| old.get().saturating_sub(new.get()) >= 5);
                let note = |frame, old, distance| comparison.note_pair(frame, old, distance);
                if is_faint {
                    vectorised(
                        #[inline(always)]
                        || index.all(prints, FARTHEST, note),
                    )
                } else {
                    index.near(prints, FARTHEST, note)
                }
            }
            Kind::Excerpts => {
                items.as_chunks().0.iter().for_each(|old| comparison.note_excerpt(&Excerpt::from_bytes(old)))
            }
            Kind::WideExcerpts => {
                items
                    .as_chunks()
                    .0
                    .iter()
                    .for_each(|old| comparison.note_excerpt(&Excerpt::from_wide_bytes(old)));
            }
        }
    }
    comparison
}

/// A number below `heard` that is as good as random.
fn reservoir_slot(heard: u64) -> usize {
    (BuildHasherDefault::<DefaultHasher>::new().hash_one(heard) % heard) as usize
}
