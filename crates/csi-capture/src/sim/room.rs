//! A room's geometry, and the paths that a signal takes through it.

use num_complex::Complex64;

use super::random::{Random, Stream};

/// Every room of the default size is at least this long and wide, in metres, so any position inside it is
/// valid in all of them.
pub const FLOOR_METRES: [f64; 2] = [8.0, 6.0];

/// Most wall reflections along a path. Later ones lie below the noise.
const MAX_BOUNCES: i32 = 8;
const FURNITURE: usize = 16;
/// The least and greatest height of a link above open ground.
const HEIGHT_METRES: [f64; 2] = [1.0, 2.5];
/// Typical change of an echo's phase in a day, in radians.
const DRIFT_PER_DAY: f64 = 0.015;
/// Nothing comes closer to an antenna than this many metres, where amplitudes of 1/distance stop holding.
const NEAR_FIELD: f64 = 1.0;

/// How large a room is. Its seed picks the sides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RoomSize {
    /// 3 to 5 m a side, with short echoes and often a strong direct path.
    Small,
    /// 9 to 16 m by 7 to 12 m.
    #[default]
    Medium,
    /// A hall of 20 to 40 m a side.
    Large,
    /// A field of 30 m a side, with the direct path, the ground's reflection and next to no other echoes.
    Open,
}

impl RoomSize {
    /// The length and width in metres that every room of this size covers. The receiver stays within them.
    pub fn floor_metres(self) -> [f64; 2] {
        match self {
            Self::Small => [3.0, 3.0],
            Self::Medium => FLOOR_METRES,
            Self::Large => [20.0, 20.0],
            Self::Open => [30.0, 30.0],
        }
    }
}

/// Metres from the room's corner.
pub(super) type Point = [f64; 2];

pub(super) fn distance(from: Point, to: Point) -> f64 {
    let (dx, dy) = (to[0] - from[0], to[1] - from[1]);
    (dx * dx + dy * dy).sqrt()
}

/// One way from a transmitter to the receiver.
#[derive(Clone, Copy, Debug)]
pub(super) struct Path {
    pub(super) metres: f64,
    pub(super) gain: Complex64,
}

impl Path {
    fn straight(from: Point, to: Point, gain: Complex64) -> Self {
        let metres = distance(from, to);
        Self { metres, gain: gain / metres.max(NEAR_FIELD) }
    }

    /// The echo off a small object.
    pub(super) fn echo(from: Point, object: Point, to: Point, gain: Complex64) -> Self {
        let (there, back) = (distance(from, object), distance(object, to));
        Self { metres: there + back, gain: gain / (there.max(NEAR_FIELD) * back.max(NEAR_FIELD)) }
    }
}

/// A path by way of walls or furniture, with the directions of its first and last legs.
#[derive(Clone, Copy, Debug)]
pub(super) struct Echo {
    pub(super) path: Path,
    pub(super) leaves_for: Point,
    pub(super) comes_from: Point,
}

/// A transmit antenna's position, and the paths from it that do not depend on people.
pub(super) struct Paths {
    pub(super) source: Point,
    pub(super) direct: Path,
    pub(super) echoes: Vec<Echo>,
}

/// A room on one day.
#[derive(Clone, Debug)]
pub(super) struct Room {
    seed: u64,
    day: u32,
    pub(super) size: Point,
    is_open: bool,
    /// The share of the amplitude that a wall reflects, or in the open the ground.
    reflection: f64,
    /// The least and greatest share of the amplitude that a direct path keeps.
    unobstructed: [f64; 2],
    furniture: [Point; FURNITURE],
}

impl Room {
    pub(super) fn new(seed: u64, size: RoomSize, day: u32) -> Self {
        let (stretch, reflection, unobstructed) = match size {
            RoomSize::Small => ([1.0, 5.0 / 3.0], [0.4, 0.8], [0.5, 1.0]),
            RoomSize::Medium => ([1.1, 2.0], [0.7, 0.85], [0.25, 0.8]),
            RoomSize::Large => ([1.0, 2.0], [0.6, 0.8], [0.25, 1.0]),
            RoomSize::Open => ([1.0, 1.0], [0.2, 0.7], [1.0, 1.0]),
        };
        let is_open = size == RoomSize::Open;
        let mut random = Random::new(&[seed, Stream::Layout as u64]);
        let size = size.floor_metres().map(|least| least * random.between(stretch[0], stretch[1]));
        let reflection = random.between(reflection[0], reflection[1]);
        let furniture = std::array::from_fn(|_| size.map(|side| random.between(0.0, side)));
        Self { seed, day, size, is_open, reflection, unobstructed, furniture }
    }

    /// The paths from the antenna that is `offset` from a transmitter's first.
    pub(super) fn paths(&self, transmitter: u8, offset: Point, receiver: Point) -> Paths {
        // The draws must not depend on the antennas or the day, or the room would change with them.
        let mut random = Random::new(&[self.seed, Stream::Transmitter as u64, transmitter.into()]);
        let source = [0, 1].map(|axis| random.between(0.2, self.size[axis] - 0.2) + offset[axis]);
        let unobstructed = random.between(self.unobstructed[0], self.unobstructed[1]);
        let mut surface = |strength: f64| {
            let phase = random.angle() + DRIFT_PER_DAY * f64::from(self.day) * random.normal();
            Complex64::from_polar(strength * random.between(0.6, 1.2), phase)
        };
        let image = |point: Point, bounces: [i32; 2]| {
            [0, 1].map(|axis| mirror(point[axis], self.size[axis], bounces[axis]))
        };

        // What stands in a field is as faint as a post or a tuft.
        let (bounces, object_echo) = if self.is_open { (0, 0.05) } else { (MAX_BOUNCES, 0.3) };
        let mut echoes = Vec::with_capacity((2 * bounces * (bounces + 1)) as usize + FURNITURE + 1);
        for across in -bounces..=bounces {
            let left = bounces - across.abs();
            for along in (-left..=left).filter(|&along| (across, along) != (0, 0)) {
                let comes_from = image(source, [across, along]);
                // Seen from the other end, an even count of bounces starts at the opposite wall.
                let leaves_for = image(receiver, [across, along].map(|n| if n % 2 == 0 { -n } else { n }));
                let strength = self.reflection.powi(across.abs() + along.abs());
                let path = Path::straight(comes_from, receiver, surface(strength));
                echoes.push(Echo { path, leaves_for, comes_from });
            }
        }
        echoes.extend(self.furniture.map(|object| {
            let path = Path::echo(source, object, receiver, surface(object_echo));
            Echo { path, leaves_for: object, comes_from: object }
        }));
        if self.is_open {
            let heights = 2.0 * random.between(HEIGHT_METRES[0], HEIGHT_METRES[1]);
            let metres = distance(source, receiver).hypot(heights);
            let middle = [0, 1].map(|axis| source[axis].midpoint(receiver[axis]));
            let path = Path { metres, gain: (-self.reflection / metres).into() };
            echoes.push(Echo { path, leaves_for: middle, comes_from: middle });
        }
        Paths { source, direct: Path::straight(source, receiver, unobstructed.into()), echoes }
    }
}

/// Where a coordinate appears after so many reflections between two facing walls.
fn mirror(coordinate: f64, side: f64, bounces: i32) -> f64 {
    f64::from(bounces) * side + if bounces % 2 == 0 { coordinate } else { side - coordinate }
}
