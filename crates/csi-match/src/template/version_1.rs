//! Reads a template of version 1, which held a link's usual frames as points.

use cba_proto::csi::Link;
use num_complex::Complex32;
use serde::Deserialize;

use super::earlier::{Earlier, EarlierLink};
use crate::grid::Spectrum;
use crate::model::are_modest;
use crate::pattern::Direction;

const DIMENSIONS: usize = 16;
const MAX_POINTS: usize = 96 + 16;
/// The least and most noise, as a share of a frame's energy on each subcarrier.
const NOISES: [f32; 2] = [5e-5, 1e-3];

/// Real parts, then imaginary parts, at any scale.
type Point = [i8; 2 * DIMENSIONS];

#[derive(Deserialize)]
struct Parameters {
    link: Link,
    equaliser: Vec<[f32; 2]>,
    /// Orthogonal columns, with a row for each value of a folded spectrum.
    whitening: Vec<[f32; DIMENSIONS]>,
    _freedom: f32,
    _targets: f32,
    /// The median similarity of an enrolled frame with the nearest one at another time.
    usual_similarity: f32,
    _spread: f32,
    _level_db: f32,
    _profile_db: Vec<f32>,
    enrolled: Vec<Point>,
    /// From accepted proofs.
    learnt: Vec<Point>,
}

pub(super) fn read(body: &[u8]) -> Option<Earlier> {
    let (links, rest): (Vec<Parameters>, _) = postcard::take_from_bytes(body).ok()?;
    let links = links.into_iter().map(Parameters::read).collect::<Option<_>>()?;
    rest.is_empty().then_some(Earlier { links, ..Earlier::default() })
}

impl Parameters {
    fn read(self) -> Option<EarlierLink> {
        let points = || self.enrolled.iter().chain(&self.learnt);
        let is_valid = self.whitening.len() == self.equaliser.len()
            && are_modest(self.whitening.as_flattened())
            && (0.0..=1.0).contains(&self.usual_similarity)
            && (1..=MAX_POINTS).contains(&points().count());
        let gains: [f32; DIMENSIONS] =
            std::array::from_fn(|at| self.whitening.iter().map(|row| row[at] * row[at]).sum());
        let folded = |point: &Point| {
            let part = |at: usize| {
                Complex32::new(point[at].into(), point[DIMENSIONS + at].into()) / gains[at].max(1e-2)
            };
            Spectrum::new(self.whitening.iter().map(|row| (0..DIMENSIONS).map(|at| part(at) * row[at]).sum()))
        };
        // Two frames differ by twice the noise, which the whitening magnified by its gains.
        let first = points().next().filter(|_| is_valid)?;
        let whitened: f32 = first.iter().map(|&part| f32::from(part).powi(2)).sum();
        let magnified = whitened / folded(first).dot(&folded(first)).re / gains.iter().sum::<f32>();
        Some(EarlierLink {
            link: self.link,
            rssi: None,
            noise: ((1.0 - self.usual_similarity) / 2.0 * magnified).clamp(NOISES[0], NOISES[1]),
            known: points().map(|point| (folded(point), 1.0)).collect(),
            unconfirmed: Vec::new(),
            equaliser: self.equaliser,
        })
    }
}
