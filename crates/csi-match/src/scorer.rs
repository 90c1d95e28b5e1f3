//! The evidence that a frame gives: how much likelier a place's components make it than other places do.

use crate::component::{self, Component};
use crate::kernel::{Background, FRAMES, Family, Kernel, Patterns};
use crate::pattern::DIMENSIONS;
use crate::reading::Observation;
use crate::space::Space;
use crate::tuning::tuning;

/// The RSSI follows Student's t with so many degrees of freedom: a door or a crowd can move it far.
const FREEDOM: f32 = 4.0;

/// A place's mixture and its background model, laid out for the kernel.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Scorer {
    pub(crate) place: [Family; 2],
    pub(crate) background: Background,
    /// The mean and the variance of the place's RSSI.
    strength: Option<(f32, f32)>,
    offset: f32,
}

impl Scorer {
    pub(crate) fn new<'a>(space: &Space, components: impl Iterator<Item = &'a Component> + Clone) -> Self {
        let tuning = tuning();
        let strays = [tuning.near_stray, tuning.far_stray];
        let total = component::total_weight(components.clone()) * strays.len() as f32;
        let centres = || components.clone().map(|one| (one.centre, one.weight / total));

        // Places with a strong direct path are much more alike than places are on average.
        let flat = (1..DIMENSIONS).filter(|_| !space.others.is_empty());
        let flat = flat.map(|first| space.with_tail(first, tuning.flatness));
        // Without these, a frame that strays where no known place does would be as unlikely elsewhere as here.
        let rough = [0.0, 1e-4, 1e-3, 1e-2, 1e-1]
            .map(|share| space.with_tail(DIMENSIONS, 1.0).map(|power| power + share));
        let others = space.others.iter().map(|&centre| (centre, 1.0));
        let others = Family::new(&space.around(1.0), others);
        Self {
            place: strays.map(|stray| Family::new(&space.around(stray), centres())),
            background: Background::new(flat.chain(rough), others),
            strength: component::strength(components.clone()),
            offset: space.offset,
        }
    }

    pub(crate) fn nats(&self, observations: &[Observation]) -> Vec<f32> {
        let mut all = Vec::with_capacity(observations.len());
        for some in observations.chunks(FRAMES) {
            let patterns = Patterns::new(some.iter().map(|one| one.pattern));
            let nats = self.background.nats(Kernel::fastest(), &self.place, &patterns);
            all.extend(
                some.iter().zip(nats).map(|(one, nats)| nats - self.offset - self.strength_nats(one.dbm)),
            );
        }
        all
    }

    pub(crate) fn is_calibrated(&self) -> bool {
        !self.background.family.members.is_empty()
    }

    pub(crate) fn memory(&self) -> usize {
        self.place.iter().map(Family::memory).sum::<usize>() + self.background.memory()
    }

    /// A thief can choose the distance, so the usual strength proves nothing. Another one speaks against the place.
    fn strength_nats(&self, dbm: Option<f32>) -> f32 {
        self.strength.zip(dbm).map_or(0.0, |((mean, variance), dbm)| {
            let deviation = (dbm - mean).powi(2) / (variance + tuning().strength_db.powi(2));
            (FREEDOM + 1.0) / 2.0 * (deviation / FREEDOM).ln_1p()
        })
    }
}
