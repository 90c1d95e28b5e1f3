//! The record of a decided proof.

use cba_proto::{Assurance, Nonce, server::Refusal};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    Accepted,
    Mismatch,
    TooLittleEvidence,
    Replayed,
    /// A heartbeat that matched, but too late to be live.
    Late,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Accepted => "accepted",
            Self::Mismatch => "mismatch",
            Self::TooLittleEvidence => "too_little_evidence",
            Self::Replayed => "replayed",
            Self::Late => "late",
        }
    }

    /// The cause and the remedy, as the device was told them.
    pub fn reason(self) -> String {
        self.refusal().map(|refusal| refusal.to_string()).unwrap_or_default()
    }

    pub fn refusal(self) -> Option<Refusal> {
        match self {
            Self::Accepted => None,
            Self::Mismatch => Some(Refusal::Mismatch),
            Self::TooLittleEvidence => Some(Refusal::TooLittleEvidence),
            Self::Replayed => Some(Refusal::Replayed),
            Self::Late => Some(Refusal::Late),
        }
    }
}

impl From<csi_match::Outcome> for Outcome {
    fn from(outcome: csi_match::Outcome) -> Self {
        match outcome {
            csi_match::Outcome::Accepted => Self::Accepted,
            csi_match::Outcome::Mismatch => Self::Mismatch,
            csi_match::Outcome::TooLittleEvidence => Self::TooLittleEvidence,
        }
    }
}

/// All that is needed to give the same answer again, and to show it to the operator.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub nonce: Nonce,
    pub time: u64,
    pub outcome: Outcome,
    pub assurance: Assurance,
    pub deferred: bool,
    pub score: f32,
    pub threshold: f32,
    /// How much of the recording the matcher needed.
    pub seconds: f32,
}

impl Decision {
    pub fn to_json(self) -> serde_json::Value {
        let mut json = Score::from(&self).to_json();
        (json["nonce"], json["deferred"]) = (hex::encode(self.nonce).into(), self.deferred.into());
        json
    }
}

/// What is kept of every heartbeat.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Score {
    pub time: u64,
    pub outcome: Outcome,
    pub score: f32,
    pub threshold: f32,
    pub seconds: f32,
}

impl From<&Decision> for Score {
    fn from(&Decision { time, outcome, score, threshold, seconds, .. }: &Decision) -> Self {
        Self { time, outcome, score, threshold, seconds }
    }
}

impl Score {
    pub fn to_json(self) -> serde_json::Value {
        let rounded = |number: f32| (f64::from(number) * 100.0).round() / 100.0;
        serde_json::json!({
            "time": crate::date(self.time),
            "outcome": self.outcome.name(),
            "score": rounded(self.score),
            "threshold": rounded(self.threshold),
            "seconds": rounded(self.seconds),
        })
    }
}

/// What the explain page shows of a refused proof. Stored as JSON, so that the matcher may add fields.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RefusalDetails {
    pub verdict: csi_match::Verdict,
    pub explanation: csi_match::Explanation,
    /// How many attempts before it had raised its threshold.
    #[serde(default)]
    pub earlier_guesses: u32,
    #[serde(default)]
    pub is_heartbeat: bool,
}

impl RefusalDetails {
    pub fn recording(&self) -> &'static str {
        if self.is_heartbeat { "heartbeat" } else { "proof" }
    }
}
