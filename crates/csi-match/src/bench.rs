//! The matcher's insides, for CBA's own benchmarks. This may change in any release.

use cba_proto::csi::Frame;
use serde::Serialize;

use crate::Template;
use crate::grid::Sample;
use crate::kernel::{Background, Batch, FRAMES, Family, Kernel, Patterns, peak};
use crate::model::Model;
use crate::pattern::{DIMENSIONS, Pattern};
use crate::tuning::tuning;

/// The scoring of one link, with one of the kernels.
#[derive(Clone, Debug)]
pub struct Scorer {
    model: Model,
    kernel: Kernel,
    patterns: Vec<Patterns>,
}

/// All that another implementation needs to do the same scoring.
#[derive(Debug, Serialize)]
pub struct Description<'a> {
    subcarriers: &'a [i16],
    window: usize,
    drowned: f32,
    basis: &'a [Pattern],
    place: &'a [Family],
    background: &'a Background,
}

impl Scorer {
    /// One scorer of the template's first link for each kernel that this processor runs, the fastest first.
    pub fn all(template: &Template) -> Vec<Self> {
        let model = &*template.transmitters[0].models[0];
        Kernel::available()
            .map(|kernel| Self { model: model.clone(), kernel, patterns: Vec::new() })
            .collect()
    }

    /// How many components of the place a frame is compared with.
    pub fn components(&self) -> usize {
        self.model.parameters.counting().count()
    }

    /// The kernel's instruction set.
    pub fn name(&self) -> &'static str {
        self.kernel.name()
    }

    /// From raw frames to the nats of each, in full windows and without their strength or the offset.
    pub fn score(&self, frames: &[Frame], nats: &mut Vec<f32>) {
        nats.clear();
        self.observe(frames, |patterns, count| nats.extend(&self.nats(patterns)[..count]));
    }

    fn observe(&self, frames: &[Frame], mut take: impl FnMut(&Patterns, usize)) {
        let Model { grid, parameters, .. } = &self.model;
        let (mut batch, mut patterns) = (Batch::new(self.kernel, grid), Patterns::default());
        let mut samples = [Sample::ZERO; FRAMES];
        for frames in frames.chunks(FRAMES) {
            let mut count = 0;
            frames.iter().for_each(|frame| count += usize::from(grid.read(frame, &mut samples[count])));
            batch.load(samples[..count].iter());
            batch.project(&parameters.space.basis, &mut patterns);
            patterns.smooth(self.kernel);
            take(&patterns, count);
        }
    }

    fn nats(&self, patterns: &Patterns) -> [f32; FRAMES] {
        self.model.scorer.background.nats(self.kernel, &self.model.scorer.place, patterns)
    }

    /// Keeps these frames' patterns for [`Self::run_kernel`]. Their number is a multiple of 16.
    pub fn prepare(&mut self, frames: &[Frame]) {
        let mut patterns = Vec::new();
        self.observe(frames, |some, _| patterns.push(some.clone()));
        self.patterns = patterns;
    }

    /// Runs the kernel alone on the prepared patterns, and returns its useful multiply-adds: four for each
    /// dimension of a component and two for its square, and one for each dimension of a diagonal.
    pub fn run_kernel(&self, nats: &mut Vec<f32>) -> usize {
        nats.clear();
        self.patterns.iter().for_each(|patterns| nats.extend(self.nats(patterns)));
        let (place, background) = (&self.model.scorer.place, &self.model.scorer.background);
        let of_family = |family: &Family| DIMENSIONS + family.members.len() * (4 * DIMENSIONS + 2);
        let families: usize = place.iter().chain([&background.family]).map(of_family).sum();
        nats.len() * (families + background.diagonals.len() * DIMENSIONS)
    }

    /// Runs nothing but multiply-adds on the kernel's vectors, and returns how many.
    pub fn saturate(&self, steps: usize) -> usize {
        peak::saturate(self.kernel, steps)
    }

    /// The link's model.
    pub fn describe(&self) -> Description<'_> {
        Description {
            subcarriers: self.model.grid.subcarriers(),
            window: FRAMES,
            drowned: tuning().drowned,
            basis: &self.model.parameters.space.basis,
            place: &self.model.scorer.place,
            background: &self.model.scorer.background,
        }
    }
}
