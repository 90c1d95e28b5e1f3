//! The matcher's two uses for a guided recording.

use cba_proto::csi::Frame;
use csi_match::{Calibration, Enrolment, Template, Unfit, Walk};

pub(crate) trait Study: Default + Send + 'static {
    type Made;
    /// Its name in the audit log.
    const EVENT: &'static str;
    /// The longest that it records on each channel, if the sensor is carried around meanwhile.
    const WALK_SECONDS: Option<u16>;

    fn add(&mut self, frames: &[Frame]);
    fn end_round(&mut self, seconds: u16);
    fn has_enough(&self) -> bool;
    /// What the device is told after each round.
    fn percent(&self) -> Option<u8>;
    fn finish(self) -> Result<Self::Made, Unfit>;
}

impl Study for Enrolment {
    type Made = Template;
    const EVENT: &'static str = "enrol";
    const WALK_SECONDS: Option<u16> = None;

    fn add(&mut self, frames: &[Frame]) {
        Self::add(self, frames);
    }

    fn end_round(&mut self, seconds: u16) {
        Self::end_round(self, seconds);
    }

    fn has_enough(&self) -> bool {
        Self::has_enough(self)
    }

    fn percent(&self) -> Option<u8> {
        None
    }

    fn finish(self) -> Result<Template, Unfit> {
        Self::finish(self)
    }
}

impl Study for Walk {
    type Made = Calibration;
    const EVENT: &'static str = "calibrate";
    const WALK_SECONDS: Option<u16> = Some(Self::MAX_SECONDS);

    fn add(&mut self, frames: &[Frame]) {
        Self::add(self, frames);
    }

    fn end_round(&mut self, seconds: u16) {
        Self::end_round(self, seconds);
    }

    fn has_enough(&self) -> bool {
        Self::has_enough(self)
    }

    fn percent(&self) -> Option<u8> {
        Some(Self::percent(self))
    }

    fn finish(self) -> Result<Calibration, Unfit> {
        Self::finish(self)
    }
}
