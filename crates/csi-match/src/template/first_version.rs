//! Reads a template of version 1, which held a link's usual frames as points.
//!
//! The points are turned back into frames, with the noise that their enrolment had, and enrolled again.

use cba_proto::csi::{Link, MAX_ANTENNAS};
use fastrand::Rng;
use num_complex::Complex32;
use serde::Deserialize;

use super::{MAX_TRANSMITTERS, Template};
use crate::grid::{Grid, MAX_BINS, Sample, Spectrum};
use crate::model::{MAX_LASTING, Model, is_modest};
use crate::strictness::Strictness;
use crate::track::Track;
use crate::transmitter::{GOOD_SCORE, MAX_LINKS, Transmitter, joint_score};

const COMPONENTS: usize = 16;
const MAX_MODES: usize = 96 + 16;

/// About so many frames are made of a link, and at least three of each mode.
const FRAMES: usize = 240;
/// The least and most noise, as a share of a frame's energy on each subcarrier. The least covers the echoes
/// that lay outside the 16 components.
const NOISES: [f32; 2] = [5e-5, 1e-3];
/// The length that a frame is scaled to before it is rounded.
const LENGTH: f32 = 20_000.0;

/// Real parts, then imaginary parts, at any scale.
type Mode = [i8; 2 * COMPONENTS];

#[derive(Deserialize)]
struct Parameters {
    link: Link,
    equaliser: Vec<[f32; 2]>,
    /// Orthogonal columns, with a row for each value of a folded spectrum.
    whitening: Vec<[f32; COMPONENTS]>,
    _freedom: f32,
    _targets: f32,
    /// The median similarity of an enrolled frame with the nearest one at another time.
    usual_similarity: f32,
    _spread: f32,
    _level_db: f32,
    _profile_db: Vec<f32>,
    enrolled: Vec<Mode>,
    learnt: Vec<Mode>,
}

pub(super) fn convert(body: &[u8]) -> Option<Template> {
    let (links, rest): (Vec<Parameters>, _) = postcard::take_from_bytes(body).ok()?;
    let transmitters = || links.chunk_by(|a, b| a.link.transmitter == b.link.transmitter);
    let is_whole = rest.is_empty()
        && links.is_sorted_by(|a, b| a.link < b.link)
        && transmitters().count() <= MAX_TRANSMITTERS
        && transmitters().all(|links| links.len() <= MAX_LINKS);
    let refit = |links: &[Parameters]| {
        let tracks: Vec<Track> = links.iter().map(Parameters::track).collect::<Option<_>>()?;
        Transmitter::fit(&Vec::from_iter(links.iter().map(|old| &old.link).zip(&tracks)), MAX_LASTING)
    };
    let transmitters: Option<Vec<_>> = is_whole.then(|| transmitters().map(refit).collect())?;
    keep_proving(Template::new(transmitters?))
}

/// An upgrade must not shut a device out. So if the template has no margin, each link pays only the toll
/// that it can afford, and one that lacks even that is given the rest. It keeps its rating, and the assessment warns of it.
fn keep_proving(mut template: Template) -> Option<Template> {
    if joint_score(template.seated(), |link| link.usual) >= GOOD_SCORE {
        return Some(template);
    }
    for model in template.transmitters.iter_mut().flat_map(|one| &mut one.models) {
        let mut parameters = model.parameters.clone();
        let short_of = |score: f32| score - parameters.quality.usual;
        let waived = short_of(GOOD_SCORE)
            .min(parameters.space.toll)
            .max(short_of(Strictness::Standard.recovery_score()));
        if waived > 0.0 {
            parameters.space.toll -= waived;
            (*model, template.upkeep.has_waiver) = (Model::new(parameters)?.into(), true);
        }
    }
    Some(template)
}

impl Parameters {
    fn track(&self) -> Option<Track> {
        let grid = Grid::new(&self.link).filter(|grid| self.is_valid(grid))?;
        let gains: [f32; COMPONENTS] =
            std::array::from_fn(|at| self.whitening.iter().map(|row| row[at] * row[at]).sum());
        let modes: Vec<_> =
            self.enrolled.iter().chain(&self.learnt).map(|mode| self.spectrum(&grid, &gains, mode)).collect();
        let mut track = Track::new(grid, usize::MAX);
        let mut random = Rng::with_seed(0);
        let copies = (FRAMES / modes.len()).max(3);
        for (spectrum, whitened_energy) in modes {
            // Two frames differ by twice the noise, which the whitening magnified by its gains.
            let noise = (1.0 - self.usual_similarity) * whitened_energy / 2.0 / gains.iter().sum::<f32>();
            // An even spread from -1 to 1 in each of two parts has the variance 2/3.
            let reach = (1.5 * noise.clamp(NOISES[0], NOISES[1])).sqrt();
            for _ in 0..copies {
                let mut sample = Sample([0; MAX_BINS]);
                for ((word, value), &[re, im]) in sample.0.iter_mut().zip(spectrum.0).zip(&self.equaliser) {
                    let [noise_re, noise_im] = [(); 2].map(|()| reach * (2.0 * random.f32() - 1.0));
                    let raw = (value + Complex32::new(noise_re, noise_im)) / Complex32::new(re, im) * LENGTH;
                    *word = Sample::pack([raw.re as i16, raw.im as i16]);
                }
                track.samples.push((random.u32(..60_000), sample));
            }
        }
        Some(track)
    }

    /// A mode's equalised spectrum at unit length, and the energy that the whitening gave it.
    fn spectrum(&self, grid: &Grid, gains: &[f32; COMPONENTS], mode: &Mode) -> (Spectrum, f32) {
        let component = |at: usize| Complex32::new(mode[at].into(), mode[COMPONENTS + at].into());
        let value = |row: &[f32; COMPONENTS]| {
            (0..COMPONENTS).map(|at| component(at) * row[at] / gains[at].max(1e-2)).sum()
        };
        let spectrum = grid.unfold(&Spectrum::new(self.whitening.iter().map(value)));
        let whitened: f32 = (0..COMPONENTS).map(|at| component(at).norm_sqr()).sum();
        (spectrum.unit(), whitened / spectrum.dot(&spectrum).re.max(f32::MIN_POSITIVE))
    }

    fn is_valid(&self, grid: &Grid) -> bool {
        self.link.antenna < MAX_ANTENNAS
            && [self.equaliser.len(), self.whitening.len()] == [grid.len(); 2]
            && is_modest(self.equaliser.as_flattened())
            && is_modest(self.whitening.as_flattened())
            && (0.0..=1.0).contains(&self.usual_similarity)
            && (1..=MAX_MODES).contains(&(self.enrolled.len() + self.learnt.len()))
    }
}
