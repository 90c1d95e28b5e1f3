use csi_capture::sim::{RoomSize, Simulation};
use nalgebra::{DMatrix, DVector};
use num_complex::{Complex32, Complex64};

use super::*;
use crate::grid::Grid;
use crate::pattern::{DIMENSIONS, Diagonal, Direction, Pattern};
use crate::reading::Reading;

/// Variances, and centres with their weights.
type Gaussians = (Diagonal, Vec<(Pattern, f32)>);

struct Case {
    probes: Vec<Pattern>,
    place: [Gaussians; 2],
    others: Gaussians,
    diagonals: Vec<Diagonal>,
}

fn pattern(random: &mut fastrand::Rng) -> Pattern {
    let parts: [_; DIMENSIONS] =
        std::array::from_fn(|_| Complex32::new(random.f32() - 0.5, random.f32() - 0.5));
    Pattern::from_fn(|at| parts[at]).unit()
}

fn gaussians(count: usize, random: &mut fastrand::Rng) -> Gaussians {
    let variances = std::array::from_fn(|_| 1e-4 * 1e3_f32.powf(random.f32()));
    (variances, (0..count).map(|_| (pattern(random), 0.01 + random.f32())).collect())
}

/// Every number of lanes, with families that fill their last registers and that do not.
fn cases() -> impl Iterator<Item = Case> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..=FRAMES).zip([1, 3, 4, 5, 41].into_iter().cycle()).map(move |(lanes, count)| {
        let place = [(); 2].map(|()| gaussians(count, &mut random));
        let mut probes = Vec::from_iter((0..lanes).map(|_| pattern(&mut random)));
        probes.iter_mut().zip(place[0].1.iter().rev()).step_by(3).for_each(|(probe, known)| *probe = known.0);
        let diagonals = (0..=lanes).map(|_| gaussians(0, &mut random).0).collect();
        Case { probes, place, others: gaussians(2 * lanes, &mut random), diagonals }
    })
}

impl Case {
    fn nats(&self, kernel: Kernel) -> Vec<f32> {
        let family = |(variances, centres): &Gaussians| Family::new(variances, centres.iter().copied());
        let background = Background::new(self.diagonals.iter().copied(), family(&self.others));
        let patterns = Patterns::new(self.probes.iter().copied());
        background.nats(kernel, &self.place.each_ref().map(family), &patterns)[..self.probes.len()].to_vec()
    }
}

fn assert_close(actual: &[f32], expected: &[f32]) {
    assert_eq!(actual.len(), expected.len());
    assert!(actual.iter().zip(expected).all(|(a, b)| (a - b).abs() < 0.03), "{actual:?} != {expected:?}");
}

/// The lanes that are kept of a window with two places and a burst of noise, and their smoothed patterns.
fn window(kernel: Kernel) -> (Vec<usize>, Vec<Pattern>) {
    let link = Simulation::default().room_size(RoomSize::Large).transmitters(1).rate(4.0);
    let frames =
        link.frames().take(5).chain(link.snr_db(-3.0).frames().take(2)).chain(link.place(1).frames().take(6));
    let frames = Vec::from_iter(frames);
    let grid = Grid::new(&frames[0].link).unwrap();
    let readings = Vec::from_iter(frames.iter().filter_map(|frame| Reading::new(&grid, frame)));
    let random = &mut fastrand::Rng::with_seed(1);
    let basis = Vec::from_iter((0..grid.len()).map(|_| pattern(random)));
    let (mut batch, mut patterns) = (Batch::new(kernel, &grid), Patterns::default());
    batch.load(readings.iter().map(|reading| &reading.sample));
    batch.project(&basis, &mut patterns);
    patterns.smooth(kernel);
    (batch.kept().collect(), batch.kept().map(|lane| patterns.at(lane)).collect())
}

fn assert_zeros_match_nothing(kernel: Kernel) {
    let case = Case { probes: vec![Pattern::ZERO], ..cases().next().unwrap() };
    assert!((-90.0..-50.0).contains(&case.nats(kernel)[0]));
}

#[cfg_attr(not(target_arch = "aarch64"), allow(dead_code, reason = "tests/kernels.rs calls it"))]
pub(crate) fn assert_agrees_with_plain(kernel: Kernel) {
    assert_zeros_match_nothing(kernel);
    cases().for_each(|case| assert_close(&case.nats(kernel), &case.nats(Kernel::Plain)));

    // The steps before the densities are compiled for each instruction set too.
    let [actual, expected] = [kernel, Kernel::Plain].map(window);
    assert_eq!(actual.0, expected.0);
    assert!(actual.1.iter().zip(&expected.1).all(|(a, b)| (a.dot(b) - 1.0).norm() < 1e-3));
}

#[test]
fn plain_follows_the_definition() {
    let vector = |pattern: &Pattern| {
        DVector::from_fn(DIMENSIONS, |at, _| Complex64::new(pattern.re[at].into(), pattern.im[at].into()))
    };
    let density = |probe: &Pattern, variances: &Diagonal, (centre, weight): &(Pattern, f32)| {
        let diagonal =
            DMatrix::from_diagonal(&DVector::from_fn(DIMENSIONS, |at, _| f64::from(variances[at]).into()));
        let factor = (diagonal + vector(centre) * vector(centre).adjoint()).cholesky().unwrap();
        let probe = vector(probe);
        f64::from(*weight)
            / factor.determinant()
            / probe.dotc(&factor.solve(&probe)).re.powi(DIMENSIONS as i32)
    };
    for case in cases() {
        let defined = |probe: &Pattern| {
            let all = |(variances, centres): &Gaussians| {
                Vec::from_iter(centres.iter().map(|centre| density(probe, variances, centre)))
            };
            let diagonals =
                case.diagonals.iter().map(|variances| density(probe, variances, &(Pattern::ZERO, 1.0)));
            let background = diagonals.chain(all(&case.others)).fold(0.0, f64::max);
            (case.place.iter().flat_map(all).sum::<f64>() / background).ln() as f32
        };
        assert_close(&case.nats(Kernel::Plain), &Vec::from_iter(case.probes.iter().map(defined)));
    }
}

#[test]
fn a_pattern_of_zeros_matches_nothing() {
    assert_zeros_match_nothing(Kernel::Plain);
}

#[test]
fn a_window_loses_its_drowned_frames_and_its_noise() {
    let (kept, patterns) = window(Kernel::Plain);
    assert_eq!(kept, [0, 1, 2, 3, 4, 7, 8, 9, 10, 11, 12]);
    // Unsmoothed, the noise alone would keep them 0.003 apart.
    assert!(patterns[0].similarity(&patterns[4]) > 0.9995);
    let alike = patterns[0].similarity(&patterns[10]);
    assert!(alike < 0.97, "the places stay apart: {alike}");
}

#[test]
#[cfg(target_arch = "aarch64")]
fn neon_agrees_with_plain() {
    assert_agrees_with_plain(Kernel::Neon(arm::Neon::detect().expect("every 64-bit Arm processor has NEON")));
}
