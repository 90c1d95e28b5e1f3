//! The people in a room: where they are, and what their bodies do to a signal.

use super::{
    random::Random,
    room::{Point, distance},
};

/// The share of occupants who walk. The others stand or sit.
const WALKING_SHARE: f64 = 0.25;
/// The least and most metres that someone who keeps still sways to either side.
const SWAY_METRES: [f64; 2] = [0.002, 0.01];
const BREATH_METRES: f64 = 0.002;

#[derive(Clone, Copy, Debug)]
pub(super) struct Body {
    /// Its echo, as the root of its radar cross-section over 4π.
    pub(super) echo: f64,
    /// Metres from a path within which it shades it.
    radius: f64,
    /// The share of the amplitude that it takes from a path through it.
    loss: f64,
}

impl Body {
    /// A cross-section of half a square metre.
    pub(super) const PASSER_BY: Self = Self { echo: 0.2, radius: 0.3, loss: 0.6 };
    /// Fitted to real takes, and so larger than life: those people stayed near the link.
    const OCCUPANT: Self = Self { echo: 1.0, radius: 0.7, loss: 0.85 };

    /// The share of the amplitude that passes it, at `position`, on the straight way between two points.
    pub(super) fn shade(&self, from: Point, to: Point, position: Point) -> f64 {
        let way = [to[0] - from[0], to[1] - from[1]];
        let projection = (position[0] - from[0]) * way[0] + (position[1] - from[1]) * way[1];
        let share = (projection / distance(from, to).powi(2).max(f64::EPSILON)).clamp(0.0, 1.0);
        let nearest = [from[0] + share * way[0], from[1] + share * way[1]];
        let exponent = (distance(position, nearest) / self.radius).powi(2);
        // Further off, the exact result rounds to 1 as well.
        if exponent > 40.0 { 1.0 } else { 1.0 - self.loss * (-exponent).exp() }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Person {
    pub(super) body: Body,
    motion: [Motion; 2],
}

/// A movement along one axis.
#[derive(Clone, Debug)]
enum Motion {
    /// From wall to wall.
    Walk {
        middle: f64,
        swing: Swing,
    },
    Still {
        spot: f64,
        sway_metres: f64,
        sway: Swing,
        breath: Swing,
    },
}

#[derive(Clone, Debug)]
struct Swing {
    phase: f64,
    radians_per_second: f64,
}

impl Person {
    pub(super) fn passer_by(room: Point, random: &mut Random) -> Self {
        Self { body: Body::PASSER_BY, motion: room.map(|side| Motion::walk(side, random)) }
    }

    pub(super) fn occupant(room: Point, random: &mut Random) -> Self {
        let motion = if random.between(0.0, 1.0) < WALKING_SHARE { Motion::walk } else { Motion::still };
        Self { body: Body::OCCUPANT, motion: room.map(|side| motion(side, random)) }
    }

    pub(super) fn position(&self, seconds: f64) -> Point {
        self.motion.each_ref().map(|motion| match motion {
            Motion::Walk { middle, swing } => middle * (1.0 + 0.95 * swing.at(seconds)),
            Motion::Still { spot, sway_metres, sway, breath } => {
                spot + sway_metres * sway.at(seconds) + BREATH_METRES * breath.at(seconds)
            }
        })
    }
}

impl Motion {
    fn walk(side: f64, random: &mut Random) -> Self {
        let (middle, top_speed) = (side / 2.0, random.between(0.3, 1.0));
        Self::Walk { middle, swing: Swing::new(top_speed / middle, random) }
    }

    fn still(side: f64, random: &mut Random) -> Self {
        Self::Still {
            spot: random.between(0.3, side - 0.3),
            sway_metres: random.between(SWAY_METRES[0], SWAY_METRES[1]),
            sway: Swing::new(random.between(0.1, 0.8), random),
            breath: Swing::new(random.between(1.2, 2.0), random),
        }
    }
}

impl Swing {
    fn new(radians_per_second: f64, random: &mut Random) -> Self {
        Self { phase: random.angle(), radians_per_second }
    }

    fn at(&self, seconds: f64) -> f64 {
        (self.phase + self.radians_per_second * seconds).sin()
    }
}
