//! What radios could do to a link's amplitudes, so that it is not taken for the room.
//!
//! Phases are left out, because real radios bend them by any amount. Their filters are taken to have a tilt, a
//! ripple and a notch at the centre, each of about its usual size. Beside those there may be one further notch,
//! or the fades between the copies that a transmitter with several antennas sends.

use std::f32::consts::{FRAC_PI_2, TAU};
use std::sync::{Arc, Mutex, PoisonError};

use nalgebra::{DMatrix, DVector};
use num_complex::Complex32;

use crate::grid::{Grid, MAX_BINS, SYMBOL_NS};
use crate::statistics::sum;
use crate::tuning::tuning;

/// A transmitter with several antennas, each of which sends a delayed copy of a frame.
struct Copies {
    count: usize,
    apart_ns: f32,
    /// How many settings of their gains and phases are tried.
    settings: usize,
    /// Settings without a fade this deep, away from the edges, are left out: they could pass for any smooth channel.
    fade_db: f32,
}

/// The cyclic delays of 802.11, in the legacy field and the HT field.
const PLAIN_COPIES: [Copies; 5] = [
    Copies { count: 2, apart_ns: 200.0, settings: 256, fade_db: 0.0 },
    Copies { count: 2, apart_ns: 400.0, settings: 256, fade_db: 0.0 },
    Copies { count: 3, apart_ns: 100.0, settings: 1024, fade_db: 10.0 },
    Copies { count: 3, apart_ns: 200.0, settings: 512, fade_db: 10.0 },
    Copies { count: 4, apart_ns: 200.0, settings: 2048, fade_db: 10.0 },
];
/// These come as close together as a room's echoes do, and so can look like most rooms.
const CLOSE_COPIES: Copies = Copies { count: 4, apart_ns: 50.0, settings: 4096, fade_db: 12.0 };
/// Of three or four copies, none is taken to have less of the strongest one's amplitude.
const WEAKEST_COPY: f32 = 0.6;
/// A transmitter must meet a spectral mask, so its filter has at most this part of a receiver's decibels.
const TRANSMITTER_PART: f32 = 0.6;

/// A number for each subcarrier; zero beyond the grid.
type Curve = [f32; MAX_BINS];

pub(crate) struct Radios {
    offsets: Vec<f32>,
    /// For one link, and for the difference between two transmitters, in which the receiver cancels.
    link: Filter,
    difference: Filter,
    /// These have been through their filter's [`Filter::beyond`]. The notches include having none.
    notches: Vec<Curve>,
    plain_copies: Vec<Curve>,
    close_copies: Vec<Curve>,
    notches_of_either: Vec<Curve>,
}

/// The root mean square, in dB, that is left of a link's amplitudes by the best account of each kind. Each
/// includes the kinds before it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Unexplained {
    pub(crate) by_filters: f32,
    pub(crate) by_plain_copies: f32,
    pub(crate) by_anything: f32,
}

impl Radios {
    /// It takes some milliseconds to make, so one is kept for each of the few grids that there are.
    pub(crate) fn of(grid: &Grid) -> Arc<Self> {
        static MADE: Mutex<Vec<Arc<Radios>>> = Mutex::new(Vec::new());
        let (mut made, offsets) = (MADE.lock().unwrap_or_else(PoisonError::into_inner), grid.offsets());
        match made.iter().find(|radios| radios.offsets == offsets) {
            Some(radios) => Arc::clone(radios),
            None => Arc::clone(made.push_mut(Self::new(offsets).into())),
        }
    }

    fn new(offsets: Vec<f32>) -> Self {
        let (link, difference) = (Filter::new(&offsets, 1.0), Filter::new(&offsets, TRANSMITTER_PART));
        let accounts =
            |copies: &Copies| Vec::from_iter(copies.curves(&offsets).map(|curve| link.beyond(&curve)));
        let shallow = notches(&offsets, &[2.5], &[0.55]);
        let inverted = shallow.iter().map(|curve| curve.map(|db| -db));
        Self {
            notches: notches(&offsets, &[1.5, 3.5], &[0.3, 0.55])
                .iter()
                .map(|curve| link.beyond(curve))
                .collect(),
            notches_of_either: inverted
                .chain(shallow.clone())
                .map(|curve| difference.beyond(&curve))
                .collect(),
            plain_copies: PLAIN_COPIES.iter().flat_map(accounts).collect(),
            close_copies: accounts(&CLOSE_COPIES),
            link,
            difference,
            offsets,
        }
    }

    /// Takes the power on each subcarrier.
    pub(crate) fn unexplained(&self, powers: &[f32]) -> Unexplained {
        let curve = self.link.beyond(&decibels(powers));
        let by_filters = nearest(&curve, &self.notches);
        let by_plain_copies = by_filters.min(nearest(&curve, &self.plain_copies));
        Unexplained {
            by_filters,
            by_plain_copies,
            by_anything: by_plain_copies.min(nearest(&curve, &self.close_copies)),
        }
    }

    /// The same for the difference between two transmitters that one receiver hears.
    pub(crate) fn unexplained_between(&self, one: &[f32], other: &[f32]) -> f32 {
        let (one, other) = (decibels(one), decibels(other));
        nearest(
            &self.difference.beyond(&std::array::from_fn(|at| one[at] - other[at])),
            &self.notches_of_either,
        )
    }
}

/// The smooth part of a filter, as a Gaussian process. It holds the columns of the matrix that whitens it.
struct Filter(Vec<Curve>);

impl Filter {
    /// One with this part of a receiver's decibels.
    fn new(offsets: &[f32], part: f32) -> Self {
        let (count, edge, tuning) = (offsets.len(), offsets[offsets.len() - 1], tuning());
        let shape = |db: &dyn Fn(f32) -> f32| {
            DVector::from_iterator(count, offsets.iter().map(|&at| f64::from(db(at))))
        };
        // Any gain, a tilt, the filter that blocks DC, and ripples of about 1.5 to 4.5 periods across the band.
        let mut shapes = vec![
            shape(&|_| 100.0),
            shape(&|at| tuning.tilt_db * at / edge),
            shape(&|at| 10.0 * (1.0 + 4.0 / (at * at)).log10()),
        ];
        for (pace, phase) in
            (5..=14_u8).flat_map(|pace| [0.0, FRAC_PI_2].map(|phase| (f32::from(pace), phase)))
        {
            shapes.push(shape(&|at| tuning.ripple_db / 10_f32.sqrt() * (pace * at / edge + phase).cos()));
        }
        let mut covariance = DMatrix::identity(count, count);
        for shape in &shapes {
            covariance.ger(f64::from(part / tuning.misfit_db).powi(2) / count as f64, shape, shape, 1.0);
        }
        let mut whitening = DMatrix::identity(count, count) / (count as f64).sqrt();
        let factor = covariance.cholesky().expect("the identity plus outer products is positive definite");
        factor.l_dirty().solve_lower_triangular_mut(&mut whitening);
        Self(whitening.column_iter().map(|column| curve(column.iter().map(|&value| value as f32))).collect())
    }

    /// A curve whose length is what the filter leaves of these decibels, with a price for a filter of unusual size.
    fn beyond(&self, decibels: &Curve) -> Curve {
        let mut left = [0.0; MAX_BINS];
        for (column, db) in self.0.iter().zip(decibels) {
            left.iter_mut().zip(column).for_each(|(sum, weight)| *sum += db * weight);
        }
        left
    }
}

fn curve(values: impl Iterator<Item = f32>) -> Curve {
    let mut curve = [0.0; MAX_BINS];
    curve.iter_mut().zip(values).for_each(|(slot, value)| *slot = value);
    curve
}

fn decibels(powers: &[f32]) -> Curve {
    let mean = (powers.iter().sum::<f32>() / powers.len() as f32).max(f32::MIN_POSITIVE);
    curve(powers.iter().map(|power| 10.0 * (power / mean + tuning().fade_floor).log10()))
}

fn nearest(curve: &Curve, accounts: &[Curve]) -> f32 {
    let distance =
        |account: &Curve| sum::<MAX_BINS>(&std::array::from_fn(|at| (curve[at] - account[at]).powi(2)));
    accounts.iter().map(distance).fold(f32::INFINITY, f32::min).sqrt()
}

/// No notch, and one of each half width and least amplitude anywhere but at the edges. Widths are in subcarriers of 20 MHz.
fn notches(offsets: &[f32], widths: &[f32], bottoms: &[f32]) -> Vec<Curve> {
    let scale = offsets[offsets.len() - 1] / 26.0;
    let mut curves = vec![[0.0; MAX_BINS]];
    for (width, bottom) in widths.iter().flat_map(|width| bottoms.iter().map(move |bottom| (width, bottom))) {
        for centre in (-20..=20_i8).map(f32::from) {
            let detunings = offsets.iter().map(|at| ((at / scale - centre) / width).powi(2));
            let powers = detunings.map(|detuning| (bottom * bottom + detuning) / (1.0 + detuning));
            curves.push(decibels(&Vec::from_iter(powers)));
        }
    }
    curves
}

impl Copies {
    fn curves(&self, offsets: &[f32]) -> impl Iterator<Item = Curve> {
        let inner = offsets.len() / 5..offsets.len() * 4 / 5;
        let curves = (1..=self.settings).map(|setting| self.curve(offsets, setting));
        curves.filter(move |curve| curve[inner.clone()].iter().any(|&db| db < -self.fade_db))
    }

    /// Their decibels with no echoes. Successive settings spread evenly over all gains and phases.
    fn curve(&self, offsets: &[f32], setting: usize) -> Curve {
        let draw = |prime: f64| (prime.sqrt() * setting as f64).fract() as f32;
        let range = if self.count == 2 { 1.0 } else { 1.0 - WEAKEST_COPY };
        let gains = [[2.0, 3.0], [5.0, 7.0], [11.0, 13.0], [17.0, 19.0]]
            .map(|[size, phase]| Complex32::from_polar(1.0 - range * draw(size), TAU * draw(phase)));
        let power = |at: &f32| {
            let turn = Complex32::cis(TAU * at * self.apart_ns / SYMBOL_NS);
            gains[..self.count].iter().fold(Complex32::ZERO, |sum, gain| sum * turn + gain).norm_sqr()
        };
        decibels(&Vec::from_iter(offsets.iter().map(power)))
    }
}
