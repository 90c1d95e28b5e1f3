//! Learns a room's other patterns, on the operator's word that the device stays put.
//!
//! A thief can make that word false. So they are candidates, which count for nothing until the operator
//! confirms that the device has not been moved.

use std::mem;

use crate::component::{Component, MAX_COMPONENTS, total_weight};
use crate::model::{Model, Parameters};
use crate::reading::Observation;
use crate::template::Template;
use crate::tuning::tuning;

/// The model with the new frames of a heartbeat among its candidates. The heartbeat had so many frames in all.
pub(crate) fn teach(model: &Model, news: &[Observation], frames: usize) -> Option<Model> {
    model.changed(|Parameters { space, candidates, .. }| {
        candidates.extend(Component::fit(
            space,
            news,
            tuning().lesson_weight / frames as f32,
            MAX_COMPONENTS,
        ));
        *candidates = Component::merge(space, candidates, MAX_COMPONENTS);
    })
}

impl Template {
    /// The date, in seconds since 1970, of the oldest thing that settling taught and the operator has not
    /// confirmed. It is 0 where that is not known.
    pub fn unconfirmed_since(&self) -> Option<u64> {
        self.upkeep.unconfirmed_since
    }

    /// Takes the operator's word that the device has stayed put since then, so that what it learnt counts.
    #[must_use]
    pub fn confirmed(&self) -> Self {
        self.without_candidates(|link, mut candidates| {
            // Only new frames were counted, so however many there were, the known patterns keep half of the weight.
            let scale = (total_weight(link.components.iter()) / total_weight(candidates.iter())).min(1.0);
            candidates.iter_mut().for_each(|candidate| candidate.weight *= scale);
            let mut all = [mem::take(&mut link.components), candidates].concat();
            let total = total_weight(all.iter());
            all.iter_mut().for_each(|component| component.weight /= total);
            link.components = Component::merge(&link.space, &all, MAX_COMPONENTS);
        })
    }

    /// Forgets what it learnt, for a device that may have been moved since.
    #[must_use]
    pub fn without_unconfirmed(&self) -> Self {
        self.without_candidates(|_, _| {})
    }

    /// A copy in which each link's candidates have been taken out and handed to `take`.
    fn without_candidates(&self, take: impl Fn(&mut Parameters, Vec<Component>)) -> Self {
        let mut template = self.clone();
        let models = template.transmitters.iter_mut().flat_map(|transmitter| &mut transmitter.models);
        for model in models.filter(|model| !model.parameters.candidates.is_empty()) {
            let changed = model.changed(|link| {
                let candidates = mem::take(&mut link.candidates);
                take(link, candidates);
            });
            *model = changed.map_or_else(|| model.clone(), Into::into);
        }
        template.upkeep.unconfirmed_since = None;
        template
    }
}
