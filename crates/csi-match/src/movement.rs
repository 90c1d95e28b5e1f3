//! Whether something moved during a recording. No verdict rests on it.

use crate::grid::Grid;
use crate::reading::Reading;
use crate::statistics::sum;

/// The frames of a restless link stray from their mean by more than this share of its amplitude.
pub(crate) const RESTLESS: f32 = 0.075;
/// A link with more patterns than this switches among them by itself.
pub(crate) const MAX_VARIETY: f32 = 1.5;

/// How far the frames' amplitudes stray from their mean. Noise is left out, since neighbouring subcarriers do not share it.
pub(crate) fn stray(grid: &Grid, readings: &[Reading]) -> f32 {
    let amplitudes = |reading: &Reading| {
        let powers = reading.sample.powers();
        let scale = sum(&powers).max(1.0).recip();
        Vec::from_iter(powers[..grid.len()].iter().map(|power| (power * scale).sqrt()))
    };
    let (frames, count) = (Vec::from_iter(readings.iter().map(amplitudes)), readings.len().max(1) as f32);
    let mean =
        Vec::from_iter((0..grid.len()).map(|bin| frames.iter().map(|frame| frame[bin]).sum::<f32>() / count));
    let shared = |frame: &Vec<f32>| {
        (1..grid.len()).map(|bin| (frame[bin] - mean[bin]) * (frame[bin - 1] - mean[bin - 1])).sum::<f32>()
    };
    (frames.iter().map(shared).sum::<f32>() / count).max(0.0).sqrt()
}
