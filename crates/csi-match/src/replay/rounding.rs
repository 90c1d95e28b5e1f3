//! The ways in which a rescaled value may have become an integer.

/// Absorbs the errors of floating point at the ends of an interval.
const SLACK: f32 = 0.001;

#[derive(Clone, Copy)]
pub(super) enum Rounding {
    Nearest,
    Down,
    TowardsZero,
}

impl Rounding {
    pub(super) const ALL: [Self; 3] = [Self::Nearest, Self::Down, Self::TowardsZero];
    /// Those whose errors do not average out.
    pub(super) const BIASED: [Self; 2] = [Self::Down, Self::TowardsZero];

    /// The best guess at the number that became the integer `value`.
    #[inline]
    pub(super) fn undo(self, value: f32) -> f32 {
        // Without a branch, a loop over values is vectorised.
        let (bias, outwards) = match self {
            Self::Nearest => (0.0, 0.0),
            Self::Down => (0.5, 0.0),
            Self::TowardsZero => (0.0, 0.5),
        };
        value + (bias + outwards * value.clamp(-1.0, 1.0))
    }

    /// The numbers that become `value`.
    pub(super) fn sources(self, value: i16) -> [f32; 2] {
        // Four times the slack leaves out the end that rounds to the next integer.
        let almost_one = 1.0 - 4.0 * SLACK;
        let [below, above] = match (self, value) {
            (Self::Nearest, _) => [0.5, 0.5],
            (Self::Down, _) | (Self::TowardsZero, 1..) => [0.0, almost_one],
            (Self::TowardsZero, 0) => [almost_one, almost_one],
            (Self::TowardsZero, ..0) => [almost_one, 0.0],
        };
        [f32::from(value) - below - SLACK, f32::from(value) + above + SLACK]
    }
}
