//! One transmitter of a template.

use std::sync::Arc;

use cba_proto::csi::{Link, MAX_ANTENNAS, Mac, Width};
use serde::{Deserialize, Serialize};

use crate::calibration::Walks;
use crate::evidence::Evidence;
use crate::fit::{self, Profiles};
use crate::model::{Ground, Model, Quality};
use crate::track::Track;

/// Most links of one transmitter.
pub(crate) const MAX_LINKS: usize = MAX_ANTENNAS as usize;

/// A transmitter that usually scores this much can share a template. A poorer one would hold the others back.
pub(crate) const GOOD_SCORE: f32 = 8.0;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Transmitter {
    /// At least one, in rising order of link. A template that has learnt shares the unchanged ones with its original.
    pub(crate) models: Vec<Arc<Model>>,
    pub(crate) standing: Standing,
}

/// On what terms a transmitter is in its template. It is stored, so any change needs a new version of the template format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Standing {
    /// When it was first heard, if it waits to replace one that has gone. Until then it counts for nothing.
    pub(crate) candidate_since: Option<u64>,
    /// The roll calls since it last matched.
    pub(crate) misses: u8,
}

impl Transmitter {
    /// Fits its links. Of too many, another bandwidth is worth more than another antenna.
    pub(crate) fn fit(tracks: &[(&Link, &Track)], walks: &Walks<'_>, heard: &Profiles<'_>) -> Option<Self> {
        let mut tracks = tracks.to_vec();
        tracks.sort_by_key(|(link, track)| (link.antenna, std::cmp::Reverse(track.heard)));
        tracks.truncate(MAX_LINKS);
        tracks.sort_by_key(|&(link, _)| link);
        let fit = |&(link, track): &(&Link, &Track)| fit::link(link, track, walks.get(link).copied(), heard);
        Self::new(tracks.iter().filter_map(fit).map(Arc::new).collect(), Standing::default())
    }

    pub(crate) fn new(models: Vec<Arc<Model>>, standing: Standing) -> Option<Self> {
        (1..=MAX_LINKS).contains(&models.len()).then_some(Self { models, standing })
    }

    /// The same with only the links that reach this score. A weaker one would lower its mean.
    pub(crate) fn with_links_from(&self, score: f32, figure: fn(&Quality) -> f32) -> Option<Self> {
        let strong = self.models.iter().filter(|model| figure(&model.parameters.quality) >= score);
        Self::new(strong.cloned().collect(), self.standing)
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

    pub(crate) fn is_active(&self) -> bool {
        self.standing.candidate_since.is_none()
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

    /// See [`Ground::Company`].
    pub(crate) fn needs_company(&self) -> bool {
        self.models().any(|model| model.parameters.ground == Ground::Company)
    }

    /// What it says if each link gives this figure.
    pub(crate) fn evidence(&self, figure: fn(&Quality) -> f32) -> Evidence {
        Evidence { score: self.quality(figure).max(0.0), is_heard: true, needs_company: self.needs_company() }
    }

    /// Whether it would take another transmitter's frames for its own. An access point often has several
    /// addresses, and they must not count as independent witnesses.
    pub(crate) fn is_fooled_by(&self, tracks: &[(&Link, &Track)]) -> bool {
        self.models().any(|model| {
            let comparable = tracks.iter().filter(|(link, _)| are_comparable(link, model.link()));
            comparable.into_iter().any(|(_, track)| fit::passes(model, &track.readings))
        })
    }
}

/// Whether two links differ in nothing but the transmitter.
pub(crate) fn are_comparable(a: &Link, b: &Link) -> bool {
    Link { transmitter: b.transmitter, ..*a } == *b
}

/// What the transmitters score together, if each link gives this figure.
pub(crate) fn joint_score<'a>(
    transmitters: impl Iterator<Item = &'a Transmitter>,
    figure: fn(&Quality) -> f32,
) -> f32 {
    Evidence::joint_score(transmitters.map(|one| one.evidence(figure)).collect())
}
