//! Fits the models of a transmitter's links to its frames.

mod basis;
mod echoes;
mod filter;
mod quality;
mod states;

use cba_proto::csi::Link;

use self::filter::Radios;
pub(crate) use self::states::{Fitter, merge};
use crate::grid::{Grid, Sample, Spectrum};
use crate::kernel::{Batch, FRAMES, Kernel, Patterns};
use crate::model::{Model, Parameters, Quality, are_antennas};
use crate::summary::Summary;
use crate::track::Track;

/// One over the subcarrier spacing.
const SYMBOL_NS: f32 = 3200.0;
/// Far more than an eigendecomposition takes, unless its numbers are no numbers.
const MAX_SWEEPS: usize = 2000;

/// Fits the links of one transmitter, which are in rising order and have frames. Those that cannot be
/// modelled are left out.
pub(crate) fn links(tracks: &[(&Link, &Track)], max_states: usize) -> Vec<Model> {
    let mut models = Vec::new();
    for antennas in tracks.chunk_by(|a, b| are_antennas(a.0, b.0)) {
        let samples: Vec<Vec<Sample>> = antennas
            .iter()
            .map(|(_, track)| track.samples.iter().map(|&(_, sample)| sample).collect())
            .collect();
        let radios = filter::radios(&antennas[0].1.grid, &samples);
        let fit =
            |(&(link, track), samples): (_, &Vec<_>)| self::link(link, track, samples, &radios, max_states);
        models.extend(antennas.iter().zip(&samples).filter_map(fit));
    }
    models
}

fn link(
    &link: &Link,
    track: &Track,
    samples: &[Sample],
    radios: &Radios,
    max_states: usize,
) -> Option<Model> {
    let (grid, equaliser) = (&track.grid, &radios.equaliser);
    let spectra: Vec<Spectrum> = clean(grid, equaliser, samples).iter().map(Spectrum::unit).collect();
    let mut space = basis::space(grid, radios, &spectra)?;

    let mut patterns = Vec::with_capacity(samples.len());
    let mut batch = Batch::new(Kernel::fastest(), grid);
    let mut projected = Patterns::default();
    for samples in samples.chunks(FRAMES) {
        batch.clean(samples, equaliser);
        batch.project(&space.basis, &mut projected);
        patterns.extend(projected.iter());
    }
    let mut summary = Summary::default();
    samples.iter().for_each(|sample| summary.add(sample));

    let fitter = Fitter::new(grid, &space);
    let times: Vec<u32> = track.samples.iter().map(|&(millis, _)| millis).collect();
    let states = fitter.states(&patterns, max_states);
    let untolled = quality::quality(&fitter, states.first()?, &times, &patterns, max_states);
    space.toll = quality::toll(&untolled, &patterns);
    let [usual, best, still] = [untolled.usual, untolled.best, untolled.still].map(|nats| nats - space.toll);
    Model::new(Parameters {
        link,
        equaliser: equaliser.0[..grid.len()].iter().map(|factor| [factor.re, factor.im]).collect(),
        states,
        quality: Quality { usual, best, still, ..untolled },
        rssi: track.strength.dbm(),
        profile_db: summary.profile_db(grid),
        space,
    })
}

/// The samples' spectra, equalised and aligned.
fn clean(grid: &Grid, equaliser: &Spectrum, samples: &[Sample]) -> Vec<Spectrum> {
    let (mut batch, mut spectra) = (Batch::new(Kernel::fastest(), grid), Vec::with_capacity(samples.len()));
    for samples in samples.chunks(FRAMES) {
        batch.clean(samples, equaliser);
        spectra.extend(batch.spectra());
    }
    spectra
}

/// At most `count` items, spread over them all.
fn evenly<T: Copy>(items: &[T], count: usize) -> Vec<T> {
    let count = count.min(items.len());
    (0..count).map(|at| items[(2 * at + 1) * items.len() / (2 * count)]).collect()
}

fn median(mut values: Vec<f32>) -> f32 {
    values.sort_by(f32::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(0.0)
}
