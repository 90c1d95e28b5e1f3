//! Measurements that arrive and cannot be used.

use csi_capture::Defect;

/// A reset breaks one line, and an overrun two.
const NO_ACCIDENT: u64 = 3;

/// Those since the last usable one.
#[derive(Default)]
pub(crate) struct Unreadable {
    count: u64,
    last: Option<Defect>,
}

impl Unreadable {
    pub(crate) fn add(&mut self, defect: Defect) {
        (self.count, self.last) = (self.count + 1, Some(defect));
    }

    /// The cause, once there are too many for an accident.
    pub(crate) fn cause(&self) -> Option<String> {
        let defect = self.last.as_ref().filter(|_| self.count >= NO_ACCIDENT)?;
        Some(format!("the radio sends measurements, but none can be used: {defect}"))
    }
}
