//! Whether a device's accepted proofs are getting weaker.
//!
//! A weaker match shows as a lower score or, since a recording ends once its score is enough, as a
//! longer recording. The margin holds both: score per second of recording.

use serde::{Deserialize, Serialize};

/// The first so many proofs after an enrolment set the baseline.
const BASELINE_PROOFS: u8 = 5;
/// The weight of a new proof in the recent margin. One poor proof alone raises no warning.
const RECENT_WEIGHT: f32 = 0.25;
/// The part of the baseline below which the margin counts as shrinking.
const WARN_BELOW: f32 = 0.5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Margin {
    proofs: u8,
    baseline: f32,
    recent: f32,
}

impl Margin {
    pub(crate) fn observe(&mut self, score: f32, seconds: f32) {
        let margin = score / seconds.max(1.0);
        if self.proofs < BASELINE_PROOFS {
            self.proofs += 1;
            self.baseline += (margin - self.baseline) / f32::from(self.proofs);
            self.recent = self.baseline;
        } else {
            self.recent += RECENT_WEIGHT * (margin - self.recent);
        }
    }

    /// The recent margin as a part of the baseline, once there is one.
    pub fn ratio(&self) -> Option<f32> {
        (self.proofs >= BASELINE_PROOFS && self.baseline > 0.0).then(|| self.recent / self.baseline)
    }

    pub fn is_shrinking(&self) -> bool {
        self.ratio().is_some_and(|ratio| ratio < WARN_BELOW)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_run_of_slow_proofs_is_a_warning() {
        let mut margin = Margin::default();
        let mut after = |seconds: &[f32]| {
            seconds.iter().for_each(|&seconds| margin.observe(10.0, seconds));
            margin.is_shrinking()
        };
        assert!(!after(&[4.0; 5]));
        assert!(!after(&[90.0]));
        assert!(after(&[30.0; 4]));
        assert!(!after(&[4.0; 3]));
    }
}
