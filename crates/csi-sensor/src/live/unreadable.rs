//! Measurements that arrive and cannot be used.

use csi_capture::Defect;

/// A reset breaks one line, and an overrun two.
const NO_ACCIDENT: u64 = 3;

/// What is wrong with one of them.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error(transparent)]
    Damaged(Defect),
    #[error("the values are all zero; restart the radio, and check its firmware")]
    Zeros,
}

impl Flaw {
    /// The cause, where other measurements show that the firmware is supported.
    pub(crate) fn among_good_ones(&self) -> String {
        match self {
            Self::Damaged(defect) => defect.among_good_lines(),
            Self::Zeros => "its values are all zero".into(),
        }
    }
}

/// Those since the last usable one.
#[derive(Default)]
pub(crate) struct Unreadable {
    count: u64,
    last: Option<Flaw>,
}

impl Unreadable {
    pub(crate) fn add(&mut self, flaw: Flaw) {
        (self.count, self.last) = (self.count + 1, Some(flaw));
    }

    /// The cause, once there are too many for an accident.
    pub(crate) fn cause(&self) -> Option<String> {
        let cause = match self.last.as_ref().filter(|_| self.count >= NO_ACCIDENT)? {
            Flaw::Damaged(defect) => defect.in_every_line().to_string(),
            flaw => flaw.to_string(),
        };
        Some(format!("the radio sends measurements, but none can be used: {cause}"))
    }
}
