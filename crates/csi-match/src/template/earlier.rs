//! Judges a template of an earlier release by today's rules.
//!
//! What it held is turned back into frames, and those are enrolled again without a calibration.

use std::f32::consts::FRAC_1_SQRT_2;

use cba_proto::csi::{Link, MAX_ANTENNAS};
use fastrand::Rng;
use num_complex::Complex32;

use super::{MAX_TRANSMITTERS, Template};
use crate::calibration::Walks;
use crate::grid::{Grid, Sample, Spectrum};
use crate::learning;
use crate::model::{Ground, are_modest};
use crate::pattern::Direction;
use crate::reading::Reading;
use crate::selection::{self, Aim};
use crate::strictness::Strictness;
use crate::track::Track;
use crate::transmitter::{MAX_LINKS, Transmitter};

/// About so many windows are made of a link, each with so many frames.
const WINDOWS: f32 = 32.0;
const FRAMES: u32 = 4;
/// The length that a frame is scaled to before it is rounded.
const LENGTH: f32 = 20_000.0;

/// What a template held.
#[derive(Default)]
pub(super) struct Earlier {
    /// In rising order.
    pub(super) links: Vec<EarlierLink>,
    pub(super) enrolled_transmitters: u8,
    pub(super) unconfirmed_since: Option<u64>,
}

pub(super) struct EarlierLink {
    pub(super) link: Link,
    /// For each subcarrier, the factor by which its frames were multiplied.
    pub(super) equaliser: Vec<[f32; 2]>,
    pub(super) rssi: Option<i8>,
    /// The share of a frame's energy that was noise, on each subcarrier.
    pub(super) noise: f32,
    /// What came from the enrolment or from recordings that matched, and what may not have.
    pub(super) known: Vec<Folded>,
    pub(super) unconfirmed: Vec<Folded>,
}

/// A channel's even and odd parts in turn, from the middle of the band outwards, and its weight.
pub(super) type Folded = (Spectrum, f32);

pub(super) fn convert(earlier: Earlier) -> Option<Template> {
    let links = &earlier.links;
    let transmitters = || links.chunk_by(|a, b| a.link.transmitter == b.link.transmitter);
    let is_whole = links.is_sorted_by(|a, b| a.link < b.link)
        && transmitters().count() <= MAX_TRANSMITTERS
        && transmitters().all(|links| links.len() <= MAX_LINKS);
    let tracks: Vec<Track> =
        is_whole.then_some(links)?.iter().map(|old| old.track(&old.known)).collect::<Option<_>>()?;
    let tracks = Vec::from_iter(links.iter().map(|old| &old.link).zip(&tracks));

    let fitted = selection::fit(&tracks, &Walks::new());
    let aim = Aim { figure: |quality| quality.best, score: Strictness::Lenient.threshold() };
    let chosen =
        selection::choose(&fitted, &tracks, aim).or_else(|| fitted.iter().map(earning_nothing).collect())?;
    let mut template = Template::new(chosen);
    template.upkeep.enrolled = template.upkeep.enrolled.max(earlier.enrolled_transmitters);

    let known = template.clone();
    for model in template.transmitters.iter_mut().flat_map(|one| &mut one.models) {
        let old = links.iter().find(|old| old.link == *model.link())?;
        let readings = old.track(&old.unconfirmed)?.readings;
        let news = learning::unfamiliar(model, &readings, &known.profiles());
        if let Some(taught) = news.and_then(|news| learning::teach(model, &news, readings.len().div_ceil(4)))
        {
            (*model, template.upkeep.unconfirmed_since) =
                (taught.into(), earlier.unconfirmed_since.or(Some(0)));
        }
    }
    Some(template)
}

fn earning_nothing(transmitter: &Transmitter) -> Option<Transmitter> {
    let models = transmitter.models().map(|model| {
        let empty = model.changed(|link| {
            (link.ground, link.components, link.quality) = (Ground::Nothing, Vec::new(), Default::default())
        });
        empty.map(Into::into)
    });
    Transmitter::new(models.collect::<Option<_>>()?, transmitter.standing)
}

impl EarlierLink {
    /// Frames of these channels in proportion to their weights, with the link's noise.
    fn track(&self, channels: &[Folded]) -> Option<Track> {
        let is_valid = |grid: &Grid| {
            self.link.antenna < MAX_ANTENNAS
                && self.equaliser.len() == grid.len()
                && are_modest(self.equaliser.as_flattened())
        };
        let grid = Grid::new(&self.link).filter(is_valid)?;
        let total: f32 = channels.iter().map(|(_, weight)| weight).sum();
        // An even spread from -1 to 1 in each of two parts has the variance 2/3.
        let reach = (1.5 * self.noise).sqrt();
        let (mut random, mut windows, mut readings) = (Rng::with_seed(0), Vec::new(), Vec::new());
        for (folded, weight) in channels {
            windows
                .extend(vec![unfold(&grid, folded); (WINDOWS * weight / total).clamp(1.0, WINDOWS) as usize]);
        }
        random.shuffle(&mut windows);
        for (spectrum, window) in windows.iter().zip(0..) {
            for _ in 0..FRAMES {
                let mut sample = Sample::ZERO;
                for ((word, value), &[re, im]) in sample.0.iter_mut().zip(spectrum.0).zip(&self.equaliser) {
                    let [noise_re, noise_im] = [(); 2].map(|()| reach * (2.0 * random.f32() - 1.0));
                    let raw = (value + Complex32::new(noise_re, noise_im)) / Complex32::new(re, im) * LENGTH;
                    *word = Sample::pack([raw.re as i16, raw.im as i16]);
                }
                readings.push(Reading { millis: 2000 * window, rssi: self.rssi, sample });
            }
        }
        Some(Track::new(grid, readings))
    }
}

/// At unit length.
fn unfold(grid: &Grid, folded: &Spectrum) -> Spectrum {
    let mut spectrum = Spectrum::ZERO;
    let (lower, upper) = spectrum.0[..grid.len()].split_at_mut(grid.len() / 2);
    for ([even, odd], (low, high)) in folded.0.as_chunks().0.iter().zip(lower.iter_mut().rev().zip(upper)) {
        let odd = Complex32::new(odd.im, -odd.re);
        (*low, *high) = ((even - odd) * FRAC_1_SQRT_2, (even + odd) * FRAC_1_SQRT_2);
    }
    spectrum.unit()
}
