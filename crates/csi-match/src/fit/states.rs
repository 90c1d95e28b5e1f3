//! Sums a link's frames up in a few states.

use nalgebra::SMatrix;
use num_complex::Complex32;

use super::echoes::{Echoes, SPREADS_NS};
use super::{MAX_SWEEPS, evenly};
use crate::grid::{Grid, Spectrum};
use crate::kernel::{AXES, Density, Kernel, Mixture};
use crate::model;
use crate::pattern::{COMPONENTS, Pattern, Scatter};
use crate::space::Space;
use crate::state::{Axis, Origin, State};
use crate::tuning::tuning;

/// Whitened patterns this similar belong to one cluster.
const ALIKE: f32 = 0.9;
/// Patterns with more variety than this come from several beams or several spots.
const ONE_CLUSTER: f32 = 1.5;
/// The noise in a few frames moves [`Fitter::overstated_nats`] by about this much.
const SLACK_NATS: f32 = 1.0;
const FRAMES_PER_AXIS: usize = 3;

/// Fits states in the space of one link.
pub(crate) struct Fitter<'a> {
    grid: &'a Grid,
    pub(super) space: &'a Space,
    rivals: Mixture,
    echoes: [Echoes<'a>; SPREADS_NS.len()],
}

impl<'a> Fitter<'a> {
    pub(crate) fn new(grid: &'a Grid, space: &'a Space) -> Self {
        let echoes = SPREADS_NS.map(|ns| Echoes::new(grid, space.copies, ns, tuning().floor + space.noise));
        Self { grid, space, rivals: space.rivals(), echoes }
    }

    /// At most `limit` states, whose weights sum to about 1: one of all the patterns, and one of each
    /// cluster. The first suits people who move about, and the others a router that hops among beams.
    pub(crate) fn states(&self, patterns: &[Pattern], limit: usize) -> Vec<State> {
        let variety = self.variety(patterns);
        let clusters = if variety > ONE_CLUSTER { self.clusters(patterns, limit - 1) } else { Vec::new() };
        let clustered = |count: usize| (1.0 - variety.recip()) * count as f32 / patterns.len() as f32;
        let whole = 1.0 - clustered(clusters.iter().map(Vec::len).sum());
        let parts = clusters.iter().map(|cluster| self.state(cluster, clustered(cluster.len())));
        [self.state(patterns, whole)].into_iter().chain(parts).flatten().collect()
    }

    pub(crate) fn state(&self, patterns: &[Pattern], weight: f32) -> Option<State> {
        let mut covariance = Scatter::default();
        patterns.iter().for_each(|pattern| covariance.add(pattern, (patterns.len() as f32).recip()));
        let (axes, noise) =
            principal(self.space, &covariance, (patterns.len() / FRAMES_PER_AXIS).clamp(1, AXES))?;
        let own = evenly(patterns, 3);
        let overstated =
            own.iter().map(|pattern| self.overstated_nats(pattern)).sum::<f32>() / own.len() as f32;
        let mut state = State {
            axes,
            noise: noise.max(self.space.noise),
            weight,
            discount: 0.0,
            origin: Origin::Lasting,
        };
        state.discount = (overstated.max(self.wander_nats(&state, patterns)) - SLACK_NATS).max(0.0);
        Some(state).filter(State::is_valid)
    }

    pub(crate) fn nats(&self, states: &[State], patterns: &[Pattern]) -> Vec<f32> {
        model::nats(self.space, &self.rivals, states.iter(), patterns)
    }

    /// Whether the patterns fall into several clusters.
    pub(crate) fn hops(&self, patterns: &[Pattern]) -> bool {
        self.variety(patterns) > ONE_CLUSTER
    }

    fn variety(&self, patterns: &[Pattern]) -> f32 {
        let (whitening, mut scatter) = (self.space.whitening(), Scatter::default());
        patterns.iter().for_each(|pattern| scatter.add(&whitening.apply(pattern), 1.0));
        scatter.variety()
    }

    /// Greedily takes the pattern with the most neighbours, and those with it. A lone pattern is left.
    pub(crate) fn clusters(&self, patterns: &[Pattern], limit: usize) -> Vec<Vec<Pattern>> {
        let whitening = self.space.whitening();
        let white: Vec<Pattern> = patterns.iter().map(|pattern| whitening.apply(pattern)).collect();
        let count = white.len();
        let mut alike = vec![true; count * count];
        for (row, column) in (0..count).flat_map(|row| (0..row).map(move |column| (row, column))) {
            let is_alike = white[row].similarity(&white[column]) > ALIKE;
            (alike[row * count + column], alike[column * count + row]) = (is_alike, is_alike);
        }
        let (mut left, mut clusters): (Vec<usize>, _) = ((0..count).collect(), Vec::new());
        let row = |at: usize| &alike[at * count..][..count];
        while clusters.len() < limit
            && let Some(&seed) =
                left.iter().max_by_key(|&&at| left.iter().filter(|&&other| row(at)[other]).count())
        {
            let members: Vec<Pattern> =
                left.extract_if(.., |at| row(seed)[*at]).map(|at| patterns[at]).collect();
            if members.len() < 2 {
                break;
            }
            clusters.push(members);
        }
        clusters
    }

    /// How much likelier the directions in which a state wanders make its patterns, at any place.
    ///
    /// Junk on a subcarrier is such a direction, and goes wherever the radio goes.
    fn wander_nats(&self, state: &State, patterns: &[Pattern]) -> f32 {
        let variances = self.space.powers.map(|power| power + tuning().floor + state.noise);
        let wander = &state.spreads(self.space)[1..];
        let anywhere = Mixture::new(&[Density::new(0.0, &variances, wander)]);
        let nats: f32 = anywhere.nats_of_all(Kernel::fastest(), &self.rivals, patterns).iter().sum();
        // Axes flatter the frames that they were fitted to, the more so the fewer those are.
        (nats - (COMPONENTS * wander.len()) as f32) / patterns.len() as f32
    }

    /// How much likelier the bare copies of the transmitter make a pattern than any rival does.
    ///
    /// The rivals average over all the shifts that alignment gives a comb of copies, and so spread far wider
    /// than the places that have this pattern's shift. Beside a router in a small room, that is most of a match.
    fn overstated_nats(&self, pattern: &Pattern) -> f32 {
        let (bins, noise) = (self.grid.len() as f32, tuning().floor + self.space.noise);
        // The directions outside the basis hold noise, for both.
        let outside = bins - COMPONENTS as f32;
        let density =
            |log_determinant: f32, distance: f32| -log_determinant - bins * (distance + outside).ln();
        let of_rival = |powers: &[f32; COMPONENTS]| {
            let distance =
                pattern.powers().iter().zip(powers).map(|(own, power)| own / (power + noise)).sum();
            density(
                powers.iter().map(|power| (power + noise).ln()).sum::<f32>() + outside * noise.ln(),
                distance,
            )
        };
        let value = |row: &[f32; COMPONENTS]| (0..COMPONENTS).map(|at| pattern.at(at) * row[at]).sum();
        let spectrum = self.grid.unfold(&Spectrum::new(self.space.basis.iter().map(value)));
        let of_copies =
            |echoes: &Echoes<'_>| density(echoes.log_determinant, echoes.best_shift_ns(&spectrum).1);
        self.echoes.iter().map(of_copies).fold(f32::MIN, f32::max)
            - self.space.profiles().map(of_rival).fold(f32::MIN, f32::max)
    }
}

/// Joins the two states that lose least by it, until at most `limit` are left. The older one's origin stays.
pub(crate) fn merge(space: &Space, states: &mut Vec<State>, limit: usize) {
    let whitening = space.whitening();
    while states.len() > limit.max(1) {
        let main: Vec<Pattern> =
            states.iter().map(|state| whitening.apply(&state.spreads(space)[0])).collect();
        let pairs = (0..main.len()).flat_map(|newer| (0..newer).map(move |older| (older, newer)));
        let loss = |older: usize, newer: usize| {
            (1.0 - main[older].similarity(&main[newer]))
                / (states[older].weight.recip() + states[newer].weight.recip())
        };
        let losses = pairs.map(|(older, newer)| (loss(older, newer), older, newer));
        let Some((_, older, newer)) = losses.min_by(|a, b| a.0.total_cmp(&b.0)) else { return };
        let newer = states.remove(newer);
        if let Some(joined) = join(space, &states[older], &newer) {
            states[older] = joined;
        }
    }
}

fn join(space: &Space, older: &State, newer: &State) -> Option<State> {
    let weight = older.weight + newer.weight;
    let (mut covariance, mut noise, mut discount) = (Scatter::default(), 0.0, 0.0);
    for state in [older, newer] {
        state.spreads(space).iter().for_each(|spread| covariance.add(spread, state.weight / weight));
        noise += state.noise * state.weight / weight;
        discount += state.discount * state.weight / weight;
    }
    let (axes, rest) = principal(space, &covariance, AXES.min(older.axes.len() + newer.axes.len()))?;
    Some(State { axes, noise: noise + rest, weight, discount, origin: older.origin }).filter(State::is_valid)
}

/// The strongest axes of a covariance, and the mean variance in its other directions.
fn principal(space: &Space, covariance: &Scatter, count: usize) -> Option<(Vec<Axis>, f32)> {
    let matrix = SMatrix::<Complex32, COMPONENTS, COMPONENTS>::from_fn(|row, column| {
        // Without the ridge, the zeros of a low rank can underflow in the decomposition.
        covariance.columns[column].at(row) + if row == column { 1e-7 } else { 0.0 }
    });
    let eigen = matrix.try_symmetric_eigen(f32::EPSILON, MAX_SWEEPS)?;
    let mut order: [usize; COMPONENTS] = std::array::from_fn(|at| at);
    order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
    let variance = |&at: &usize| eigen.eigenvalues[at].max(0.0);
    let axis = |at: &usize| Pattern::from_fn(|row| eigen.eigenvectors[(row, *at)] * variance(at).sqrt());
    let axes = order[..count].iter().map(|at| Axis::encode(&axis(at), space)).collect();
    Some((axes, order[count..].iter().map(variance).sum::<f32>() / (COMPONENTS - count) as f32))
}
