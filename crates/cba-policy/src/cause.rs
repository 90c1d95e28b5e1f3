//! Why a device's heartbeats miss.

use std::time::Duration;

use cba_proto::{PublicKey, csi::Mac};
use csi_match::{Explanation, Look, Scan, Surroundings};
use serde::{Deserialize, Serialize};
use serde_json::json;
use strum::{EnumIter, IntoStaticStr};

use crate::{Device, Effect, Outcome, Step, date};

/// So many scans in a row must find strange surroundings.
const LOOKS_UNTIL_GONE: u16 = 3;
const LOOK_SECONDS: u16 = 20;

/// They are stored by their numbers, so new ones go at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Cause {
    Gone,
    Changed,
    Busy,
    NothingHeard,
    SensorUnreachable,
    /// The surroundings are as usual, but for the enrolled transmitters.
    TransmittersOff,
    CannotTell,
    TooFar,
    Replayed,
    Late,
    /// The device left without a word.
    CutOff,
    RateLimited,
    ServerBusy,
    UnsafeTemplate,
}

impl Cause {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Whether the matcher has judged a recording.
    pub fn has_verdict(self) -> bool {
        use Cause::*;
        !matches!(self, SensorUnreachable | TooFar | CutOff | RateLimited | ServerBusy | UnsafeTemplate)
    }
}

/// What a heartbeat shows beside its score.
#[derive(Clone, Debug, Default)]
pub struct Signs {
    pub scan: Scan,
    pub is_restless: Option<bool>,
    pub lookout: Lookout,
}

/// Cuts a heartbeat that finds strange surroundings into several scans. So the first heartbeat after a move
/// tells, however seldom the device calls.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lookout {
    strange_looks: u16,
    look_began: Duration,
}

impl Lookout {
    /// Says whether it needs another round, even after a refusal. A new look empties the scan.
    pub fn end_round(&mut self, device: &Device, scan: &mut Scan, recorded: Duration, is_last: bool) -> bool {
        let Some(place) = &device.place else { return false };
        let seconds = LOOK_SECONDS.min(device.terms.settings.prove_seconds / LOOKS_UNTIL_GONE);
        let is_strange = place.diagnosis.surroundings.look(scan) == Look::Strange;
        if recorded < self.look_began + Duration::from_secs(seconds.into()) && !is_last {
            return is_strange || self.strange_looks > 0;
        }
        self.strange_looks = if is_strange { self.strange_looks + 1 } else { 0 };
        let looks_again = is_strange && !self.is_gone() && !is_last;
        if looks_again {
            (*scan, self.look_began) = (Scan::default(), recorded);
        }
        looks_again
    }

    pub fn is_gone(self) -> bool {
        self.strange_looks >= LOOKS_UNTIL_GONE
    }
}

/// What a place's heartbeats have shown.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Diagnosis {
    /// That of the latest miss, until a match.
    pub cause: Option<Cause>,
    pub surroundings: Surroundings,
    /// One for each enrolled transmitter.
    pub links: Vec<LinkNote>,
    /// Whether it has been gone since its last match.
    pub was_gone: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkNote {
    pub transmitter: Mac,
    pub last_heard: Option<u64>,
    /// Its part of the latest heartbeat's score.
    pub score: f32,
}

impl Diagnosis {
    pub(crate) fn new(surroundings: Surroundings) -> Self {
        Self { surroundings, ..Self::default() }
    }

    pub(crate) fn note_match(&mut self) {
        (self.cause, self.was_gone) = (None, false);
    }

    /// The cause of a heartbeat with a verdict, unless that is a match.
    pub(crate) fn examine(
        &mut self,
        outcome: Outcome,
        signs: &Signs,
        heard: &Explanation,
        now: u64,
    ) -> Option<Cause> {
        let note = |profile: &csi_match::Profile| {
            let (transmitter, score) = (profile.transmitter, profile.score);
            let before = self
                .links
                .iter()
                .find(|link| link.transmitter == transmitter)
                .and_then(|link| link.last_heard);
            LinkNote { transmitter, last_heard: signs.scan.has(transmitter).then_some(now).or(before), score }
        };
        self.links = heard.transmitters.iter().map(note).collect();
        let look = match outcome {
            Outcome::Accepted => {
                self.surroundings.follow(&signs.scan);
                return None;
            }
            Outcome::Replayed => return Some(Cause::Replayed),
            Outcome::Late => return Some(Cause::Late),
            Outcome::Mismatch | Outcome::TooLittleEvidence => self.surroundings.look(&signs.scan),
        };
        Some(match (look, signs.is_restless) {
            (Look::Empty, _) => Cause::NothingHeard,
            (Look::Strange, _) if signs.lookout.is_gone() => Cause::Gone,
            (Look::Usual, _) if outcome == Outcome::TooLittleEvidence => Cause::TransmittersOff,
            // Grace rests on this, so a few access points that were taken along must not do.
            (Look::Usual, Some(true)) if self.surroundings.are_mostly_in(&signs.scan) => Cause::Busy,
            (Look::Usual, Some(false)) => Cause::Changed,
            _ => Cause::CannotTell,
        })
    }
}

impl Step<'_> {
    /// A heartbeat of the holder of `key` has ended without a verdict. That is a miss, and no silence.
    pub fn miss(&mut self, key: &PublicKey, cause: Cause) {
        if self.device.authorise(key).is_ok() {
            self.end_heartbeat(Some(cause));
        }
    }

    /// A match must be noted after this.
    pub(crate) fn end_heartbeat(&mut self, cause: Option<Cause>) {
        let now = self.now;
        // Nothing limits how often these come, so they count once a minute.
        let is_repeated = matches!(cause, Some(Cause::RateLimited | Cause::ServerBusy))
            && self.device.cause() == cause
            && self.sightings().is_some_and(|seen| seen.last_contact / 60 == now.unix / 60);
        self.sightings().into_iter().for_each(|sightings| sightings.end_heartbeat(now));
        if !is_repeated {
            self.note_cause(cause);
        }
    }

    pub(crate) fn note_cause(&mut self, cause: Option<Cause>) {
        let Some(place) = &mut self.device.place else { return };
        place.diagnosis.cause = cause;
        self.device.has_replayed |= cause == Some(Cause::Replayed);
        self.effects.push(Effect::Tally(cause));
        if cause == Some(Cause::Gone) && !std::mem::replace(&mut place.diagnosis.was_gone, true) {
            let allowed_until = self.device.allowance.as_ref().map(|allowance| date(allowance.until));
            let detail = json!({ "cause": Cause::Gone.name(), "last_match": date(place.sightings.last_match), "allowed_until": allowed_until });
            self.report("gone", "device.gone", detail);
        }
    }
}
