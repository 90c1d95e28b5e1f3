//! The operator's choice between false accepts and false rejects.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::tuning::tuning;

/// An attempt's chance of a false accept falls as this power of its rank. Above 1, the chances have a finite sum.
const RETRY_POWER: f32 = 1.5;
/// Attempts up to this rank cost nothing, so that a passer-by does not start a run of refusals.
const FREE_RANK: f32 = 3.0;
/// The first cheap attempt after a day of refused heartbeats.
const AFTER_A_DAY: u32 = 512;

/// How much evidence an acceptance needs. docs/accuracy.md gives each level's error rates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Strictness {
    /// Fewer false rejects, for busy rooms.
    Lenient,
    /// The default.
    #[default]
    Standard,
    /// Fewer false accepts, and longer proofs.
    Strict,
}

impl Strictness {
    /// Every level, the most lenient first.
    pub const ALL: [Self; 3] = [Self::Lenient, Self::Standard, Self::Strict];

    /// The score that a whole recording needs.
    pub fn threshold(self) -> f32 {
        tuning().threshold
            + match self {
                Self::Lenient => -1.0,
                Self::Standard => 0.0,
                Self::Strict => 3.0,
            }
    }

    /// The score with which a device gets back in after a day of refusals. No template with less is enrolled.
    pub(crate) fn recovery_score(self) -> f32 {
        self.threshold() + surcharge(AFTER_A_DAY - 1)
    }

    const fn name(self) -> &'static str {
        match self {
            Self::Lenient => "lenient",
            Self::Standard => "standard",
            Self::Strict => "strict",
        }
    }
}

/// What is added to the threshold after so many refusals in a row, so that trying again does not pay.
///
/// If it only ever rose, a weak link would be shut out for good by one crowded day. So attempts with round
/// numbers are cheaper: number `odd × 2^n` has the rank `odd × (n + 1)`. Summed over all attempts, the chance
/// is at most 18 times that of the first.
pub(crate) fn surcharge(refusals: u32) -> f32 {
    let attempt = u64::from(refusals) + 1;
    let twos = attempt.trailing_zeros();
    RETRY_POWER * (((attempt >> twos) * u64::from(twos + 1)) as f32 / FREE_RANK).ln().max(0.0)
}

impl fmt::Display for Strictness {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}

/// Text that names no [`Strictness`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the strictness is lenient, standard or strict")]
pub struct UnknownStrictness;

impl FromStr for Strictness {
    type Err = UnknownStrictness;

    fn from_str(text: &str) -> Result<Self, UnknownStrictness> {
        Self::ALL.into_iter().find(|level| text.eq_ignore_ascii_case(level.name())).ok_or(UnknownStrictness)
    }
}
