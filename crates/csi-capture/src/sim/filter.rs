//! The radios' own part of a frame. It is the same at every place and in every room, so a matcher that
//! credits it takes the radio for the room.

use std::f64::consts::{LN_10, TAU};

use cba_proto::csi::{Link, Width};
use num_complex::Complex64;

use super::{
    radio::SPACING_HZ,
    random::{Random, Stream},
};

const NEPERS_PER_DB: f64 = LN_10 / 20.0;
/// The share of a receiver's decibels and radians that a transmitter may have, which must meet a spectral mask.
const TRANSMITTER_SHARE: f64 = 0.6;

/// The filters of both radios by rising subcarrier, with nothing where no subcarrier is sent. `radios` is the
/// seed of unkind ones.
pub(super) fn filter(radios: Option<u64>, link: &Link, transmitter: u8) -> Vec<Complex64> {
    let (innermost, outermost) = match link.width {
        Width::Mhz20 => (1.0, 28.0),
        Width::Mhz40 => (2.0, 58.0),
        Width::Mhz80 => (2.0, 122.0),
    };
    let half = link.width.bins() as i32 / 2;
    let sample = |gain: &dyn Fn(f64) -> Complex64| -> Vec<Complex64> {
        let is_sent = |subcarrier: f64| (innermost..=outermost).contains(&subcarrier.abs());
        (-half..half).map(f64::from).map(|at| if is_sent(at) { gain(at) } else { Complex64::ZERO }).collect()
    };
    let Some(seed) = radios else {
        let receiving = ripple(0.15, Random::new(&[link.chip as u64, Stream::ReceiverFilter as u64]));
        let sending = ripple(0.05, Random::new(&[transmitter.into(), Stream::TransmitterFilter as u64]));
        return sample(&|subcarrier| {
            let offset = subcarrier / outermost;
            (receiving(offset) * sending(offset) * (1.0 - 0.4 * offset.powi(6))).into()
        });
    };

    let random = |stream: Stream, index: u8| Random::new(&[seed, stream as u64, index.into()]);
    let receiving = unkind(outermost, &mut random(Stream::ReceiverFilter, 0));
    let receiving_cable = cable(&mut random(Stream::Cable, link.antenna));
    let mut own = random(Stream::TransmitterFilter, transmitter);
    let (sending, sending_cable) = (unkind(outermost, &mut own), cable(&mut own));
    let gains = sample(&|at| {
        (receiving(at) + receiving_cable(at) + TRANSMITTER_SHARE * (sending(at) + sending_cable(at))).exp()
    });
    // The shape must not change the signal-to-noise ratio that was asked for.
    let power = gains.iter().map(Complex64::norm_sqr).sum::<f64>() / (2.0 * (outermost - innermost + 1.0));
    gains.iter().map(|gain| gain / power.sqrt()).collect()
}

fn ripple(depth: f64, mut random: Random) -> impl Fn(f64) -> f64 {
    let (pace, phase) = (random.between(4.0, 9.0), random.angle());
    move |offset| 1.0 + depth * (pace * offset + phase).cos()
}

/// The logarithm of one radio's gain on a subcarrier. docs/captures.md sets these ranges beside real radios.
fn unkind(outermost: f64, random: &mut Random) -> impl Fn(f64) -> Complex64 + use<> {
    let tilt_db = random.between(-6.0, 6.0);
    let edges_db = random.between(0.0, 5.0);
    let fall_db = random.sometimes(0.5, 2.0, 8.0);
    // A band that is half of a wider filter has that filter's middle at its other edge.
    let edges_db = if fall_db > 0.0 { 0.0 } else { edges_db };
    let (side, knee) = (random.between(-1.0, 1.0).signum(), random.between(-0.2, 0.6));
    let [square, cube] = [0.8, 1.2].map(|most| random.between(-most, most));
    let [ripple_db, ripple_radians] = [1.0, 0.12].map(|most| {
        let (depth, periods, phase) = (random.between(0.0, most), random.between(1.0, 5.0), random.angle());
        move |offset: f64| depth * (periods * TAU * offset / 2.0 + phase).cos()
    });
    let notches = [
        notch(0.0, random.between(0.3, 2.5), random.sometimes(0.6, 15.0, 40.0)),
        notch(
            outermost * random.between(-0.9, 0.9),
            random.between(1.0, 4.0),
            random.sometimes(0.2, 3.0, 12.0),
        ),
    ];
    move |subcarrier| {
        let offset = subcarrier / outermost;
        let past_knee = ((side * offset - knee) / (1.0 - knee)).max(0.0);
        let db = tilt_db * offset / 2.0 - edges_db * offset.powi(4) - fall_db * past_knee.powi(2);
        let radians = square * offset.powi(2) + cube * offset.powi(3);
        let smooth =
            Complex64::new(NEPERS_PER_DB * (db + ripple_db(offset)), radians + ripple_radians(offset));
        notches.iter().fold(smooth, |sum, notch| sum + notch(subcarrier))
    }
}

/// A zero and a pole, as in the filter that blocks a receiver's DC. The phase swings across it.
fn notch(centre: f64, half_width: f64, depth_db: f64) -> impl Fn(f64) -> Complex64 {
    let bottom = (-NEPERS_PER_DB * depth_db).exp();
    move |subcarrier| {
        let detuning = (subcarrier - centre) / half_width;
        (Complex64::new(bottom, detuning) / Complex64::new(1.0, detuning)).ln()
    }
}

/// The echo inside a mismatched antenna cable, which no single link can tell from a wall's.
fn cable(random: &mut Random) -> impl Fn(f64) -> Complex64 + use<> {
    let echo = Complex64::from_polar(random.between(0.0, 0.2), random.angle());
    let delay = random.between(10e-9, 150e-9);
    move |subcarrier| (1.0 + echo * Complex64::cis(-TAU * SPACING_HZ * subcarrier * delay)).ln()
}
