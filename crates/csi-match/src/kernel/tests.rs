use csi_capture::sim::Simulation;
use nalgebra::{DMatrix, DVector};
use num_complex::{Complex32, Complex64};

use super::*;
use crate::Enrolment;
use crate::model::Comparer;
use crate::pattern::{COMPONENTS, Diagonal, Pattern};

/// A logarithmic weight, variances and spreads.
type Gaussian = (f32, Diagonal, Vec<Pattern>);

fn pattern(random: &mut fastrand::Rng) -> Pattern {
    let parts: [_; COMPONENTS] =
        std::array::from_fn(|_| Complex32::new(random.f32() - 0.5, random.f32() - 0.5));
    Pattern::from_fn(|at| parts[at]).unit()
}

fn gaussian(axes: usize, random: &mut fastrand::Rng) -> Gaussian {
    let variances = std::array::from_fn(|_| 0.03 + 0.05 * random.f32());
    (-random.f32(), variances, (0..axes).map(|_| pattern(random)).collect())
}

/// Runs a check on every number of lanes, and on groups that are full and that are not.
fn for_each_size(check: impl Fn(&[Pattern], &[Gaussian], &[Gaussian])) {
    let random = &mut fastrand::Rng::with_seed(1);
    for (count, states) in (0..=19).zip([1, 4, 15, 16, 17, 41].into_iter().cycle()) {
        let states: Vec<_> = (0..states).map(|at| gaussian(1 + at % AXES, random)).collect();
        let rivals: Vec<_> = (0..1 + 2 * count).map(|_| gaussian(0, random)).collect();
        let mut probes: Vec<_> = (0..count).map(|_| pattern(random)).collect();
        probes.iter_mut().zip(states.iter().rev()).step_by(3).for_each(|(probe, state)| *probe = state.2[0]);
        check(&probes, &states, &rivals);
    }
}

fn nats(kernel: Kernel, probes: &[Pattern], states: &[Gaussian], rivals: &[Gaussian]) -> Vec<f32> {
    let density = |(weight, variances, spreads): &Gaussian| Density::new(*weight, variances, spreads);
    let [states, rivals] = [states, rivals].map(|all| Mixture::new(&Vec::from_iter(all.iter().map(density))));
    states.nats_of_all(kernel, &rivals, probes)
}

fn assert_close(actual: &[f32], expected: &[f32]) {
    assert_eq!(actual.len(), expected.len());
    assert!(actual.iter().zip(expected).all(|(a, b)| (a - b).abs() < 0.01), "{actual:?} != {expected:?}");
}

#[cfg(any(target_arch = "aarch64", target_arch = "x86_64"))]
fn agrees_with_plain(name: &str) {
    let Some(kernel) = Kernel::available().find(|kernel| kernel.name() == name) else {
        assert_ne!(name, "neon", "every 64-bit Arm processor has NEON");
        return println!("skipped: this processor has no {name}");
    };
    for_each_size(|probes, states, rivals| {
        assert_close(&nats(kernel, probes, states, rivals), &nats(Kernel::Plain, probes, states, rivals))
    });

    // The steps before the kernel are compiled for each instruction set too.
    let place = Simulation::default().transmitters(1).rate(2.0).seconds(25);
    let mut enrolment = Enrolment::new();
    enrolment.add(&place.frames().collect::<Vec<_>>());
    let model = &enrolment.finish().unwrap().transmitters[0].models[0];
    let frames = place.seed(1).frames().take(5).chain(place.place(1).frames().take(6));
    let samples: Vec<_> = frames.filter_map(|frame| model.grid.sample(&frame)).collect();
    let [actual, expected] =
        [kernel, Kernel::Plain].map(|kernel| Comparer::new(model, kernel).nats(&samples));
    assert_close(&actual[..11], &expected[..11]);
    assert!(actual[0] > 8.0 && actual[10] < 0.0, "{:?}", actual);
}

#[test]
fn plain_follows_the_definition() {
    let vector = |pattern: &Pattern| {
        DVector::from_fn(COMPONENTS, |at, _| Complex64::new(pattern.re[at].into(), pattern.im[at].into()))
    };
    let density = |probe: &Pattern, (weight, variances, spreads): &Gaussian| {
        let diagonal =
            DMatrix::from_diagonal(&DVector::from_fn(COMPONENTS, |at, _| f64::from(variances[at]).into()));
        let covariance =
            spreads.iter().map(vector).fold(diagonal, |sum, spread| sum + &spread * spread.adjoint());
        let (factor, probe) = (covariance.cholesky().unwrap(), vector(probe));
        f64::from(*weight).exp()
            / factor.determinant()
            / probe.dotc(&factor.solve(&probe)).re.powi(COMPONENTS as i32)
    };
    for_each_size(|probes, states, rivals| {
        let defined = |probe: &Pattern| {
            let rival = rivals.iter().map(|rival| density(probe, rival)).fold(0.0, f64::max);
            (states.iter().map(|state| density(probe, state)).sum::<f64>() / rival).ln() as f32
        };
        assert_close(
            &nats(Kernel::Plain, probes, states, rivals),
            &Vec::from_iter(probes.iter().map(defined)),
        );
    });
}

#[test]
fn a_pattern_of_zeros_matches_nothing() {
    let random = &mut fastrand::Rng::with_seed(1);
    let (states, rivals) = ([gaussian(1, random)], [gaussian(0, random)]);
    for kernel in Kernel::available() {
        assert!((-61.0..-50.0).contains(&nats(kernel, &[Pattern::default()], &states, &rivals)[0]));
    }
}

#[test]
#[cfg(target_arch = "x86_64")]
fn avx2_agrees_with_plain() {
    agrees_with_plain("avx2");
}

#[test]
#[cfg(target_arch = "x86_64")]
fn avx512_agrees_with_plain() {
    agrees_with_plain("avx512");
}

#[test]
#[cfg(target_arch = "aarch64")]
fn neon_agrees_with_plain() {
    agrees_with_plain("neon");
}
