//! A transmitter's antennas, each of which sends its own copy of a frame.

use num_complex::Complex64;

use super::{
    radio::{ANTENNA_SPACING_METRES, LIGHT_METRES_PER_SECOND},
    random::{Random, Stream},
    room::{Path, Point},
};

/// The cyclic delays of 802.11 in nanoseconds. The legacy field's depend on the count of antennas.
const LEGACY_DELAYS: [&[f64]; 4] =
    [&[0.0], &[0.0, -200.0], &[0.0, -100.0, -200.0], &[0.0, -50.0, -100.0, -150.0]];
const HT_DELAYS: [f64; 4] = [0.0, -400.0, -200.0, -600.0];

/// One transmit antenna.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sender {
    /// Metres from the transmitter's first antenna.
    pub(super) offset: Point,
    gain: Complex64,
    /// The cyclic delay, as a length of path.
    metres: f64,
}

impl Sender {
    /// A row of 1 to 4 antennas that share the transmitter's power.
    pub(super) fn row(room: u64, transmitter: u8, count: u8, ht_field: bool) -> impl Iterator<Item = Self> {
        let mut random = Random::new(&[room, Stream::Antennas as u64, transmitter.into()]);
        let step = Complex64::from_polar(ANTENNA_SPACING_METRES, random.angle());
        let delays =
            if ht_field { &HT_DELAYS[..count.into()] } else { LEGACY_DELAYS[usize::from(count) - 1] };
        (0_u8..).zip(delays).map(move |(index, nanoseconds)| {
            let gain = match index {
                0 => Complex64::ONE,
                _ => Complex64::from_polar(random.between(0.7, 1.3), random.angle()),
            };
            Self {
                offset: [step.re, step.im].map(|part| part * f64::from(index)),
                gain: gain / f64::from(count).sqrt(),
                metres: nanoseconds * 1e-9 * LIGHT_METRES_PER_SECOND,
            }
        })
    }

    /// Steering takes the place of the cyclic delay.
    pub(super) fn undelayed(self) -> Self {
        Self { metres: 0.0, ..self }
    }

    /// The path as this antenna's copy takes it.
    pub(super) fn send(&self, path: Path) -> Path {
        Path { metres: path.metres + self.metres, gain: path.gain * self.gain }
    }
}
