//! How often the sensor times its link before a round. Only the shortest time counts, since load only adds to it.

use cba_proto::distance::RoundTrip;

use crate::schedule::Purpose;

/// An enrolment has many rounds, and so many moments in which the machine may be idle.
const ENROLMENT_TRIES: u32 = 4;
const ENROLMENT_PATIENCE_MILLIS: u64 = 500;
/// A device is too far only after so many tries and so much time.
const LEAST_TRIES: u32 = 8;
const PATIENCE_MILLIS: u64 = 8_000;

#[derive(Clone, Copy)]
pub(crate) enum Timing {
    Enrolment,
    Within(RoundTrip),
}

impl Timing {
    /// A sensor that is carried around may be anywhere.
    pub(crate) fn of(purpose: Purpose, limit: RoundTrip) -> Option<Self> {
        match purpose {
            Purpose::Calibrate => None,
            Purpose::Enrol => Some(Self::Enrolment),
            Purpose::Prove | Purpose::Heartbeat => Some(Self::Within(limit)),
        }
    }

    /// `millis` have passed since the first try ended.
    pub(crate) fn is_over(self, shortest: RoundTrip, tries: u32, millis: u64) -> bool {
        match self {
            Self::Enrolment => tries >= ENROLMENT_TRIES || millis >= ENROLMENT_PATIENCE_MILLIS,
            Self::Within(limit) => shortest <= limit || tries >= LEAST_TRIES && millis >= PATIENCE_MILLIS,
        }
    }

    pub(crate) fn refuses(self, shortest: RoundTrip) -> bool {
        matches!(self, Self::Within(limit) if shortest > limit)
    }
}
