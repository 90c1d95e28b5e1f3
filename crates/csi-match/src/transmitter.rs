//! One transmitter of a template.

use std::sync::Arc;

use cba_proto::csi::{Link, MAX_ANTENNAS, Mac, Width};
use serde::{Deserialize, Serialize};

use crate::evidence::Evidence;
use crate::fit;
use crate::grid::Sample;
use crate::kernel::{FRAMES, Kernel};
use crate::model::{Comparer, Model, Quality};
use crate::track::Track;

/// Most links of one transmitter.
pub(crate) const MAX_LINKS: usize = MAX_ANTENNAS as usize;

/// A transmitter that usually scores this much can share a template. A poorer one would hold the others back.
pub(crate) const GOOD_SCORE: f32 = 8.0;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Transmitter {
    /// At least one, in rising order of link. A template that has learnt shares the unchanged ones with its original.
    pub(crate) models: Vec<Arc<Model>>,
    pub(crate) tenure: Tenure,
}

/// On what terms a transmitter is in its template. It is stored, so any change needs a new version of the template format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tenure {
    /// When it was first heard, if it waits for a seat. Until then it counts for nothing.
    pub(crate) spare_since: Option<u64>,
    /// The roll calls since it last matched.
    pub(crate) misses: u8,
    /// Whether it was heard for only a part of the enrolment, and settling has yet to show if it stays.
    pub(crate) is_fleeting: bool,
}

impl Transmitter {
    /// Fits its links, each with at most so many states. Of too many, another bandwidth is worth more than
    /// another antenna.
    pub(crate) fn fit(tracks: &[(&Link, &Track)], max_states: usize) -> Option<Self> {
        let mut tracks = tracks.to_vec();
        tracks.sort_by_key(|(link, track)| (link.antenna, std::cmp::Reverse(track.heard)));
        tracks.truncate(MAX_LINKS);
        tracks.sort_by_key(|&(link, _)| link);
        let models = Vec::from_iter(fit::links(&tracks, max_states).into_iter().map(Arc::new));
        (!models.is_empty()).then_some(Self { models, tenure: Tenure::default() })
    }

    pub(crate) fn models(&self) -> impl DoubleEndedIterator<Item = &Model> + ExactSizeIterator + Clone {
        self.models.iter().map(Arc::as_ref)
    }

    pub(crate) fn address(&self) -> Mac {
        self.models[0].link().transmitter
    }

    pub(crate) fn channel(&self) -> u8 {
        self.models[0].link().channel
    }

    /// What a template's transmitters are ordered by. An access point that has changed its channel is two.
    pub(crate) fn key(&self) -> (Mac, u8) {
        (self.address(), self.channel())
    }

    pub(crate) fn is_seated(&self) -> bool {
        self.tenure.spare_since.is_none()
    }

    /// The mean of a figure over its links, or over the narrowest if that is more, as in a proof.
    pub(crate) fn quality(&self, figure: fn(&Quality) -> f32) -> f32 {
        let width = |model: &Model| model.link().band.width;
        let mean_up_to = |widest: Width| {
            let models = self.models().filter(|model| width(model) <= widest);
            models.clone().map(|model| figure(&model.parameters.quality)).sum::<f32>() / models.count() as f32
        };
        let narrowest = self.models().map(width).min().unwrap_or(Width::Mhz80);
        mean_up_to(narrowest).max(mean_up_to(Width::Mhz80))
    }

    /// Whether a track is of the same radio. An access point often has several addresses, and they must not
    /// count as independent witnesses.
    pub(crate) fn is_twin(&self, link: &Link, track: &Track) -> bool {
        let mut comparable =
            self.models().filter(|model| Link { transmitter: link.transmitter, ..*model.link() } == *link);
        comparable.any(|model| {
            let samples = track.samples.iter().step_by(track.samples.len().div_ceil(FRAMES).max(1));
            let samples: Vec<Sample> = samples.map(|&(_, sample)| sample).collect();
            let nats = &Comparer::new(model, Kernel::fastest()).nats(&samples)[..samples.len()];
            let enough = GOOD_SCORE.min(0.7 * model.parameters.quality.still);
            2 * nats.iter().filter(|&&nats| nats >= enough).count() > samples.len()
        })
    }

    pub(crate) fn has_twin_in(&self, tracks: &[(&Link, &Track)]) -> bool {
        tracks.iter().any(|(link, track)| self.is_twin(link, track))
    }
}

/// Tracks in the order of their links, cut into those of each transmitter on each channel.
pub(crate) fn by_transmitter<'a, 'b>(
    tracks: &'a [(&'b Link, &'b Track)],
) -> impl Iterator<Item = &'a [(&'b Link, &'b Track)]> {
    tracks.chunk_by(|(a, _), (b, _)| (a.transmitter, a.channel) == (b.transmitter, b.channel))
}

/// What the transmitters score together, if each link gives this figure.
pub(crate) fn joint_score<'a>(
    transmitters: impl Iterator<Item = &'a Transmitter>,
    figure: fn(&Quality) -> f32,
) -> f32 {
    let evidence = |one: &Transmitter| Evidence { score: one.quality(figure).max(0.0), is_heard: true };
    Evidence::joint_score(transmitters.map(evidence).collect())
}
