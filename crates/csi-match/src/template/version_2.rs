//! Reads a template of version 2, which held a link as *states*: up to four axes each, along which its frames lay.

use cba_proto::csi::Link;
use num_complex::Complex32;
use serde::Deserialize;

use super::earlier::{Earlier, EarlierLink, Folded};
use crate::grid::Spectrum;
use crate::model::are_modest;
use crate::pattern::Direction;

const DIMENSIONS: usize = 20;
const MAX_STATES: usize = 56 + 30 + 16;
const MAX_AXES: usize = 4;
/// A further axis with more of the first one's energy spans unrelated patterns, which have states of their own.
const MAX_WANDER: f32 = 0.25;

type Diagonal = [f32; DIMENSIONS];

#[derive(Deserialize)]
struct Stored {
    enrolled_transmitters: u8,
    _upkeep: (bool, u32, Option<u64>, Option<u64>),
    transmitters: Vec<Transmitter>,
}

#[derive(Deserialize)]
struct Transmitter {
    /// Such a one counted for nothing, and heartbeats find it again.
    candidate_since: Option<u64>,
    _standing: (u8, bool),
    links: Vec<Parameters>,
}

#[derive(Deserialize)]
struct Parameters {
    link: Link,
    equaliser: Vec<[f32; 2]>,
    /// Orthonormal columns, with a row for each value of a folded spectrum.
    basis: Vec<Diagonal>,
    powers: Diagonal,
    _other_powers: [Diagonal; 5],
    noise: f32,
    _copies_and_deduction: (u8, u16, f32),
    states: Vec<State>,
    _quality: [f32; 5],
    rssi: Option<i8>,
    _profile_db: Vec<f32>,
}

#[derive(Deserialize)]
struct State {
    /// Real parts and imaginary parts, and their scale. The strongest axis is first.
    axes: Vec<([[i8; DIMENSIONS]; 2], f32)>,
    _noise: f32,
    weight: f32,
    _deduction: f32,
    origin: Origin,
}

#[derive(Deserialize)]
enum Origin {
    Lasting,
    Drift { _since: Option<u64> },
    Pending { since: u64, _counts: bool },
    Lapsed { since: u64 },
}

pub(super) fn read(body: &[u8]) -> Option<Earlier> {
    let (stored, rest): (Stored, _) = postcard::take_from_bytes(body).ok()?;
    let mut earlier = Earlier { enrolled_transmitters: stored.enrolled_transmitters, ..Earlier::default() };
    let active = stored.transmitters.into_iter().filter(|one| one.candidate_since.is_none());
    let links = Vec::from_iter(active.flat_map(|one| one.links));
    earlier.unconfirmed_since = links.iter().flat_map(|link| link.dates(false)).flatten().min();
    for link in links {
        earlier.links.push(link.read(earlier.unconfirmed_since.is_some())?);
    }
    rest.is_empty().then_some(earlier)
}

impl Parameters {
    /// For each state that is unconfirmed its date, or 0 if it has none.
    fn dates(&self, has_settled: bool) -> impl Iterator<Item = Option<u64>> {
        let mut lasting = 0.0;
        self.states.iter().map(move |state| match state.origin {
            // The enrolment's states came first, and weighed 1 together. Later ones could last without the
            // operator's word, though they came from a recording that did not match.
            Origin::Lasting => {
                lasting += state.weight;
                (lasting - state.weight > 0.9995).then_some(0)
            }
            // It may have come from a recording that matched only those.
            Origin::Drift { .. } => has_settled.then_some(0),
            Origin::Pending { since, .. } | Origin::Lapsed { since } => Some(since),
        })
    }

    fn read(self, has_settled: bool) -> Option<EarlierLink> {
        let is_valid = |state: &State| {
            (1..=MAX_AXES).contains(&state.axes.len())
                && state.axes.iter().all(|(_, scale)| (0.0..0.1).contains(scale))
                && (1e-6..=1e6).contains(&state.weight)
        };
        let is_valid = self.basis.len() == self.equaliser.len()
            && are_modest(self.basis.as_flattened())
            && self.powers.iter().chain([&self.noise]).all(|share| (0.0..=1.01).contains(share))
            && (1..=MAX_STATES).contains(&self.states.len())
            && self.states.iter().all(is_valid);
        let (mut known, mut unconfirmed) = (Vec::new(), Vec::new());
        for (state, since) in is_valid.then_some(&self.states)?.iter().zip(self.dates(has_settled)) {
            if since.is_some() { &mut unconfirmed } else { &mut known }.extend(self.channels(state));
        }
        let Self { link, equaliser, rssi, noise, .. } = self;
        Some(EarlierLink { link, equaliser, rssi, noise, known, unconfirmed })
    }

    /// The state's middle, and a step to either side of it along each further axis.
    fn channels(&self, state: &State) -> Vec<Folded> {
        let folded = |([re, im], scale): &([[i8; DIMENSIONS]; 2], f32)| {
            let part = |at: usize| {
                Complex32::new(re[at].into(), im[at].into()) * scale * (self.powers[at] + 0.01).sqrt()
            };
            Spectrum::new(self.basis.iter().map(|row| (0..DIMENSIONS).map(|at| part(at) * row[at]).sum()))
        };
        let middle = folded(&state.axes[0]);
        let wander = state.axes[1..].iter().map(folded);
        let wander = wander.filter(|axis| axis.dot(axis).re < MAX_WANDER * middle.dot(&middle).re);
        let steps = wander.flat_map(|axis| {
            [1.0, -1.0].map(|sign: f32| {
                let mut channel = middle;
                channel.add(&axis, sign.into());
                (channel, state.weight / 12.0)
            })
        });
        steps.chain([(middle, state.weight / 2.0)]).collect()
    }
}
