//! What the radios make of a set of paths. Spectra here rise in frequency; only frames are in FFT order.

use std::f64::consts::TAU;

use cba_proto::csi::Width;
use num_complex::Complex64;

use super::room::Path;

pub(super) const SPACING_HZ: f64 = 312_500.0;
pub(super) const LIGHT_METRES_PER_SECOND: f64 = 299_792_458.0;
/// Between the antennas of a radio.
pub(super) const ANTENNA_SPACING_METRES: f64 = 0.06;

/// The channel number at the middle of a receiver's band, and which 20 MHz part of it is the primary one.
pub(super) fn centre_channel(primary: u8, width: Width) -> Option<(u8, u8)> {
    let parts = width.mhz() / 20;
    let part = match (primary, width) {
        (1..=14, Width::Mhz20) | (1..=7, Width::Mhz40) => 0,
        (8..=13, Width::Mhz40) => 1,
        (36..=64 | 100..=144, _) if primary.is_multiple_of(4) => (primary - 36) / 4 % parts,
        (149..=177, _) if primary % 4 == 1 => (primary - 149) / 4 % parts,
        _ => return None,
    };
    Some((primary - 4 * part + 2 * (parts - 1), part))
}

/// Broadcom's name for a primary channel and a bandwidth, if WiFi has that channel.
#[doc(hidden)]
pub fn chanspec(primary: u8, width: Width) -> Option<u16> {
    let (centre, part) = centre_channel(primary, width)?;
    let band = if primary <= 14 { 0 } else { 3 };
    Some(u16::from(centre) | u16::from(part) << 8 | (width as u16 + 2) << 11 | band << 14)
}

/// The frequencies that a receiver measures.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tuning {
    lowest_hz: f64,
    width: Width,
}

impl Tuning {
    pub(super) fn new(primary: u8, width: Width) -> Self {
        let band_mhz = if primary <= 14 { 2407.0 } else { 5000.0 };
        let centre = centre_channel(primary, width).map_or(primary, |(centre, _)| centre);
        let centre_hz = 1e6 * (band_mhz + 5.0 * f64::from(centre));
        Self { lowest_hz: centre_hz - SPACING_HZ * (width.bins() / 2) as f64, width }
    }

    pub(super) fn silence(&self) -> Vec<Complex64> {
        vec![Complex64::ZERO; self.width.bins()]
    }

    /// Adds the paths in their order, four at a time: alone, each step of a path would wait for the last.
    pub(super) fn add(&self, paths: impl Iterator<Item = Path>, spectrum: &mut [Complex64]) {
        let mut paths = paths.peekable();
        while paths.peek().is_some() {
            let mut lanes = [(Complex64::ZERO, Complex64::ZERO); 4];
            for (lane, path) in lanes.iter_mut().zip(&mut paths) {
                let delay = path.metres / LIGHT_METRES_PER_SECOND;
                *lane =
                    (path.gain * Complex64::cis(-TAU * self.lowest_hz * delay), turn_per_subcarrier(delay));
            }
            for bin in spectrum.iter_mut() {
                for (value, step) in &mut lanes {
                    *bin += *value;
                    *value *= *step;
                }
            }
        }
    }
}

/// A value on successive subcarriers after a delay in seconds.
pub(super) fn delayed(start: Complex64, delay: f64) -> impl Iterator<Item = Complex64> {
    let step = turn_per_subcarrier(delay);
    std::iter::successors(Some(start), move |value| Some(value * step))
}

fn turn_per_subcarrier(delay: f64) -> Complex64 {
    Complex64::cis(-TAU * SPACING_HZ * delay)
}
