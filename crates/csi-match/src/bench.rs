//! The matcher's insides, for CBA's own benchmarks. This may change in any release.

use cba_proto::csi::Frame;
use serde::Serialize;

use crate::Template;
use crate::grid::{MAX_BINS, Sample};
use crate::kernel::{Density, FRAMES, Kernel, Patterns, peak};
use crate::model::{Comparer, Model};
use crate::pattern::{COMPONENTS, Diagonal, Pattern};
use crate::state;

/// The scoring of one link, with one of the kernels.
#[derive(Clone, Debug)]
pub struct Scorer {
    model: Model,
    kernel: Kernel,
    patterns: Vec<Patterns>,
    /// Those that a pattern needs, without any for padding.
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
        let model = &*template.transmitters[0].models[0];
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
        self.compare(frames, |_, some| nats.extend(some));
    }

    fn compare(&self, frames: &[Frame], mut take: impl FnMut(&Patterns, &[f32])) {
        let mut comparer = Comparer::new(&self.model, self.kernel);
        let mut samples = [Sample([0; MAX_BINS]); FRAMES];
        for frames in frames.chunks(FRAMES) {
            let mut count = 0;
            frames
                .iter()
                .for_each(|frame| count += usize::from(self.model.grid.read(frame, &mut samples[count])));
            let nats = comparer.nats(&samples[..count]);
            take(&comparer.patterns, &nats[..count]);
        }
    }

    /// Keeps these frames' patterns for [`Self::run_kernel`]. Their number is a multiple of 16.
    pub fn prepare(&mut self, frames: &[Frame]) {
        let mut patterns = Vec::new();
        self.compare(frames, |some, _| patterns.push(some.clone()));
        self.patterns = patterns;
    }

    /// Runs the kernel alone on the prepared patterns, and returns its useful multiply-adds.
    pub fn run_kernel(&self, nats: &mut Vec<f32>) -> usize {
        nats.clear();
        for patterns in &self.patterns {
            nats.extend(self.model.mixture.nats(self.kernel, &self.model.rivals, patterns));
        }
        nats.len() * self.multiply_adds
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
