//! One way that a link looks: with the room empty, with someone at a desk, or on one of a router's beams.

use serde::{Deserialize, Serialize};

use crate::kernel::{AXES, Density};
use crate::pattern::{COMPONENTS, Diagonal, Pattern};
use crate::space::Space;
use crate::tuning::tuning;

/// A spread of patterns, not a point. It is stored, so any change needs a new version of the template format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct State {
    /// The directions in which its frames lie, the strongest first.
    pub(crate) axes: Vec<Axis>,
    /// The energy that each component has beside them.
    pub(crate) noise: f32,
    /// How often it was seen, relative to the link's other states.
    pub(crate) weight: f32,
    /// The nats by which a match overstates the evidence.
    pub(crate) discount: f32,
    pub(crate) origin: Origin,
}

/// Times are seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Origin {
    /// From the enrolment, or from settling and since enclosed.
    Lasting,
    /// From an accepted proof, which may have had no date.
    Drift { since: Option<u64> },
    /// From settling, and not yet enclosed.
    Pending { since: u64, counts: bool },
    /// From settling, and not enclosed in time. Only the operator can still make it last.
    Lapsed { since: u64 },
}

/// A pattern in 8 bits a part.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Axis {
    parts: [[i8; COMPONENTS]; 2],
    scale: f32,
}

impl Axis {
    pub(crate) fn encode(pattern: &Pattern, space: &Space) -> Self {
        let Pattern { re, im } = pattern.scaled(&steps(space).map(f32::recip));
        let scale = re.iter().chain(&im).fold(1e-9_f32, |peak, part| peak.max(part.abs())) / 127.0;
        Self { parts: [re, im].map(|parts| parts.map(|part| (part / scale).round() as i8)), scale }
    }

    fn decode(&self, steps: &Diagonal) -> Pattern {
        let [re, im] = self.parts.map(|parts| parts.map(|part| f32::from(part) * self.scale));
        Pattern { re, im }.scaled(steps)
    }
}

/// The weak components are stored more finely, so that rounding is far below what a frame may stray in each.
fn steps(space: &Space) -> Diagonal {
    space.powers.map(|power| (power + 0.01).sqrt())
}

impl State {
    pub(crate) fn is_valid(&self) -> bool {
        (1..=AXES).contains(&self.axes.len())
            && self.axes.iter().all(|axis| (0.0..0.1).contains(&axis.scale))
            && (0.0..=1.0).contains(&self.noise)
            && (1e-6..=1e6).contains(&self.weight)
            && (0.0..=1e3).contains(&self.discount)
    }

    pub(crate) fn is_pending(&self) -> bool {
        matches!(self.origin, Origin::Pending { .. })
    }

    /// When settling taught it, if nothing has confirmed it since.
    pub(crate) fn unconfirmed_since(&self) -> Option<u64> {
        match self.origin {
            Origin::Pending { since, .. } | Origin::Lapsed { since } => Some(since),
            Origin::Lasting | Origin::Drift { .. } => None,
        }
    }

    pub(crate) fn is_unconfirmed(&self) -> bool {
        self.unconfirmed_since().is_some()
    }

    pub(crate) fn is_drift(&self) -> bool {
        matches!(self.origin, Origin::Drift { .. })
    }

    /// Whether a proof is compared with it.
    pub(crate) fn counts(&self) -> bool {
        !matches!(self.origin, Origin::Pending { counts: false, .. } | Origin::Lapsed { .. })
    }

    pub(crate) fn spreads(&self, space: &Space) -> Vec<Pattern> {
        let steps = steps(space);
        self.axes.iter().map(|axis| axis.decode(&steps)).collect()
    }
}

/// The densities of these states, whose weights sum to at most 1.
pub(crate) fn densities<'a>(space: &Space, states: impl Iterator<Item = &'a State> + Clone) -> Vec<Density> {
    let (strays, floor) = (tuning().strays, tuning().floor);
    let total = states.clone().map(|state| state.weight).sum::<f32>() * strays.len() as f32;
    let of_state = |state: &State| {
        let spreads = state.spreads(space);
        strays.map(|stray| {
            // Each further antenna's copy has one complex number of its own, which says nothing of the room.
            // Another place is granted the chance `stray` of having that number too.
            let copies = f32::from(space.copies.count - 1) * stray.ln();
            let variances = space.powers.map(|power| stray * power + floor + state.noise);
            Density::new(
                (state.weight / total).ln() + copies - state.discount - space.toll,
                &variances,
                &spreads,
            )
        })
    };
    states.flat_map(of_state).collect()
}
