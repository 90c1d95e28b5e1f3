//! Someone who carries the receiver around, straight from one random spot to the next.

use super::{
    random::Random,
    room::{Point, distance},
};

/// The slowest and fastest pace, in metres a second.
const PACE: [f64; 2] = [0.4, 0.8];
/// From the middle of the body to the receiver, which is held in front of it.
const REACH_METRES: f64 = 0.35;
const WALL_GAP_METRES: f64 = 0.4;

#[derive(Clone, Debug)]
pub(super) struct Carrier {
    floor: Point,
    random: Random,
    pace: f64,
    from: Point,
    to: Point,
    /// The second at which `from` was left.
    left_at: f64,
}

/// A moment of the walk.
#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    pub(super) receiver: Point,
    pub(super) body: Point,
}

impl Carrier {
    pub(super) fn new(floor: Point, mut random: Random) -> Self {
        let (from, to) = (spot(floor, &mut random), spot(floor, &mut random));
        Self { floor, pace: random.between(PACE[0], PACE[1]), random, from, to, left_at: 0.0 }
    }

    /// Walks on until this second, which is not before the last.
    pub(super) fn walk_until(&mut self, seconds: f64) -> Step {
        loop {
            let (length, walked) = (distance(self.from, self.to), self.pace * (seconds - self.left_at));
            if walked < length {
                let at = |metres: f64| {
                    [0, 1].map(|axis| self.from[axis] + (self.to[axis] - self.from[axis]) * metres / length)
                };
                return Step { receiver: at(walked), body: at(walked - REACH_METRES) };
            }
            self.left_at += length / self.pace;
            (self.from, self.to) = (self.to, spot(self.floor, &mut self.random));
        }
    }
}

fn spot(floor: Point, random: &mut Random) -> Point {
    floor.map(|side| random.between(WALL_GAP_METRES, side - WALL_GAP_METRES))
}
