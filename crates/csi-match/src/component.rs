//! One way that a link looks: with the room empty, with someone at a desk, or on one of a router's beams.

use serde::{Deserialize, Serialize};

use crate::cluster;
use crate::pattern::{Direction, Pattern};
use crate::reading::Observation;
use crate::space::Space;
use crate::statistics::moments;
use crate::tuning::tuning;

/// Most components of a link from enrolling and settling, and most candidates beside them.
pub(crate) const MAX_COMPONENTS: usize = 32;

/// A component of a place's mixture. It is stored, so any change needs a new version of the template format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Component {
    /// At unit length.
    pub(crate) centre: Pattern,
    /// How much of it was heard. An enrolment's components have 1 together.
    pub(crate) weight: f32,
    /// Its mean RSSI, where the radio reports it.
    pub(crate) dbm: Option<f32>,
}

impl Component {
    /// Sums frames up in at most `limit` components, in which each frame has this weight.
    pub(crate) fn fit(space: &Space, observations: &[Observation], weight: f32, limit: usize) -> Vec<Self> {
        let single = |one: &Observation| Self { centre: one.pattern, weight, dbm: one.dbm };
        Self::merge(space, &Vec::from_iter(observations.iter().map(single)), limit)
    }

    /// Joins those that look alike, and more until at most `limit` are left.
    pub(crate) fn merge(space: &Space, components: &[Self], limit: usize) -> Vec<Self> {
        let whitening = space.whitening();
        let white = |one: &Self| (one.centre.scaled(&whitening).unit(), one.weight);
        let join = |group: &Vec<usize>| {
            let members = group.iter().map(|&at| &components[at]);
            Self {
                centre: cluster::centre(members.clone().map(|one| (one.centre, one.weight))),
                weight: total_weight(members.clone()),
                dbm: strength(members).map(|(mean, _)| mean),
            }
        };
        let groups = cluster::groups(&Vec::from_iter(components.iter().map(white)), tuning().radius, limit);
        groups.iter().map(join).filter(Self::is_valid).collect()
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.centre.is_unit()
            && (1e-9..=1e6).contains(&self.weight)
            && self.dbm.is_none_or(|dbm| dbm.abs() <= 130.0)
    }
}

pub(crate) fn total_weight<'a>(components: impl Iterator<Item = &'a Component>) -> f32 {
    components.map(|one| one.weight).sum()
}

/// The mean and the variance of their RSSI.
pub(crate) fn strength<'a>(components: impl Iterator<Item = &'a Component> + Clone) -> Option<(f32, f32)> {
    moments(components.filter_map(|one| Some((one.dbm?, one.weight))))
}
