//! The view of a link in which its frames are compared, and the other places that it could be heard in.

use serde::{Deserialize, Serialize};

use crate::kernel::{Density, Mixture};
use crate::pattern::{Diagonal, Pattern};
use crate::tuning::tuning;

/// The delay spreads, in nanoseconds, of rooms that are unlike the link's own.
pub(crate) const OTHER_SPREADS_NS: [f32; 5] = [5.0, 15.0, 30.0, 60.0, 120.0];
/// The noise in each component that another place may have, beside the link's own.
const OTHER_NOISES: [f32; 4] = [3e-5, 2e-4, 1e-3, 5e-3];

/// The copies of a frame that a transmitter sends, one from each antenna and each a fixed time after the last.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Copies {
    pub(crate) count: u8,
    pub(crate) apart_ns: u16,
}

impl Copies {
    /// The cyclic delays of 802.11: none, those of the legacy field, and those of the HT field.
    pub(crate) const ALL: [Self; 7] = [
        Self { count: 1, apart_ns: 0 },
        Self { count: 2, apart_ns: 200 },
        Self { count: 3, apart_ns: 100 },
        Self { count: 4, apart_ns: 50 },
        Self { count: 2, apart_ns: 400 },
        Self { count: 3, apart_ns: 200 },
        Self { count: 4, apart_ns: 200 },
    ];

    /// The time from the first copy to the middle of them all.
    pub(crate) fn reach_ns(self) -> f32 {
        f32::from(self.count - 1) * f32::from(self.apart_ns) / 2.0
    }

    /// Each copy's delay from the middle.
    pub(crate) fn delays_ns(self) -> impl Iterator<Item = f32> {
        (0..self.count).map(move |at| f32::from(at) * f32::from(self.apart_ns) - self.reach_ns())
    }
}

/// It is stored, so any change needs a new version of the template format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Space {
    /// Orthonormal columns, with a row for each value of a folded spectrum.
    pub(crate) basis: Vec<Diagonal>,
    /// The share of a frame's energy in each component, at other places with the link's own delay profile.
    pub(crate) powers: Diagonal,
    /// The same in each of the [`OTHER_SPREADS_NS`].
    pub(crate) other_powers: [Diagonal; OTHER_SPREADS_NS.len()],
    /// The share that noise has in each component.
    pub(crate) noise: f32,
    pub(crate) copies: Copies,
    /// The nats that every match gives up, in case other places are nearer than all this says. Only a
    /// template of release 0.1 can have a negative one.
    pub(crate) toll: f32,
}

impl Space {
    pub(crate) fn is_valid(&self, bins: usize) -> bool {
        let are_shares = |values: &[f32]| values.iter().all(|value| (0.0..=1.01).contains(value));
        self.basis.len() == bins
            && self.basis.as_flattened().iter().all(|value| value.abs() <= 1.01)
            && self.profiles().all(|powers| are_shares(powers))
            && are_shares(&[self.noise])
            && (-10.0..1e3).contains(&self.toll)
            && Copies::ALL.contains(&self.copies)
    }

    pub(crate) fn profiles(&self) -> impl Iterator<Item = &Diagonal> {
        std::iter::once(&self.powers).chain(&self.other_powers)
    }

    /// The kinds of place that an impostor may be in, and noise alone. A frame is held against the one that
    /// explains it best.
    pub(crate) fn rival_densities(&self) -> Vec<Density> {
        let noises = || OTHER_NOISES.into_iter().chain([tuning().floor + self.noise]);
        let density =
            |powers: &Diagonal, noise: f32| Density::new(0.0, &powers.map(|power| power + noise), &[]);
        let rooms = self.profiles().flat_map(|powers| noises().map(move |noise| density(powers, noise)));
        rooms.chain([density(&Diagonal::default(), 1.0)]).collect()
    }

    pub(crate) fn rivals(&self) -> Mixture {
        Mixture::new(&self.rival_densities())
    }

    /// Factors after which the components that stand above the noise count alike.
    pub(crate) fn whitening(&self) -> Whitening {
        Whitening(self.powers.map(|power| power.sqrt() / (power + 1e-3 + 8.0 * self.noise)))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Whitening(Diagonal);

impl Whitening {
    /// The pattern as it is told from others: two places then have a similarity near 0.
    pub(crate) fn apply(&self, pattern: &Pattern) -> Pattern {
        pattern.scaled(&self.0).unit()
    }
}
