//! The matcher's insides, for CBA's own benchmarks. This may change in any release.

use cba_proto::csi::Frame;
use serde::Serialize;

use crate::Template;
use crate::kernel::{Density, FRAMES, Kernel, peak};
use crate::model::{Comparison, Model};
use crate::pattern::{COMPONENTS, Diagonal, Pattern};
use crate::state;

/// The scoring of one link, with one of the kernels.
#[derive(Clone, Debug)]
pub struct Scorer {
    model: Model,
    kernel: Kernel,
    patterns: Vec<Pattern>,
    /// Those that a pattern needs, without any for empty lanes.
    multiply_adds: usize,
}

/// All that another implementation needs to do the same scoring. Complex numbers are `[re, im]`.
#[derive(Debug, Serialize)]
pub struct Description {
    subcarriers: Vec<i16>,
    equaliser: Vec<[f32; 2]>,
    basis: Vec<Diagonal>,
    densities: Vec<Described>,
    rivals: Vec<Described>,
}

#[derive(Debug, Serialize)]
struct Described {
    gain: f32,
    precisions: Diagonal,
    axes: Vec<[[f32; 2]; COMPONENTS]>,
}

fn densities(model: &Model) -> [Vec<Density>; 2] {
    let (space, states) = (&model.parameters.space, &model.parameters.states);
    [state::densities(space, states.iter().filter(|state| state.counts())), space.rival_densities()]
}

impl Scorer {
    /// One scorer of the template's first link for each kernel that this processor runs, the fastest first.
    pub fn all(template: &Template) -> Vec<Self> {
        let model = &template.transmitters[0].models[0];
        let multiply_adds =
            densities(model).iter().flatten().map(|density| (1 + 4 * density.axes.len()) * COMPONENTS).sum();
        Kernel::available()
            .map(|kernel| Self { model: model.clone(), kernel, patterns: Vec::new(), multiply_adds })
            .collect()
    }

    /// How many states a frame is compared with.
    pub fn states(&self) -> usize {
        self.model.parameters.states.iter().filter(|state| state.counts()).count()
    }

    /// The kernel's instruction set.
    pub fn name(&self) -> &'static str {
        self.kernel.name()
    }

    /// From raw frames to the nats of each.
    pub fn score(&self, frames: &[Frame], nats: &mut Vec<f32>) {
        nats.clear();
        self.compare(frames, |compared, count| nats.extend(&compared.nats[..count]));
    }

    fn compare(&self, frames: &[Frame], mut take: impl FnMut(&Comparison, usize)) {
        let mut samples = Vec::with_capacity(FRAMES);
        for frames in frames.chunks(FRAMES) {
            samples.clear();
            samples.extend(frames.iter().filter_map(|frame| self.model.grid.sample(frame)));
            take(&self.model.compare(self.kernel, &samples), samples.len());
        }
    }

    /// Keeps these frames' patterns for [`Self::run_kernel`].
    pub fn prepare(&mut self, frames: &[Frame]) {
        let mut patterns = Vec::new();
        self.compare(frames, |compared, count| patterns.extend(&compared.patterns[..count]));
        self.patterns = patterns;
    }

    /// Runs the kernel alone on the prepared patterns, and returns its useful multiply-adds.
    pub fn run_kernel(&self, ratios: &mut Vec<f32>) -> usize {
        ratios.resize(self.patterns.len(), 0.0);
        self.model.mixture.ratios(self.kernel, &self.model.rivals, &self.patterns, ratios);
        self.patterns.len() * self.multiply_adds
    }

    /// Runs nothing but multiply-adds on the kernel's vectors, and returns how many.
    pub fn saturate(&self, steps: usize) -> usize {
        peak::saturate(self.kernel, steps)
    }

    /// The link's model.
    pub fn describe(&self) -> Description {
        let parameters = self.model.parameters.clone();
        let pairs = |axis: &Pattern| std::array::from_fn(|at| [axis.re[at], axis.im[at]]);
        let describe = |Density { gain, precisions, axes }| Described {
            gain,
            precisions,
            axes: axes.iter().map(pairs).collect(),
        };
        let [densities, rivals] = densities(&self.model).map(|all| all.into_iter().map(describe).collect());
        let subcarriers = self.model.grid.subcarriers().to_vec();
        Description {
            subcarriers,
            equaliser: parameters.equaliser,
            basis: parameters.space.basis,
            densities,
            rivals,
        }
    }
}
