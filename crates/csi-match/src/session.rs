//! One proof, decided round by round.

use std::sync::Arc;

use cba_proto::csi::Frame;

use crate::evidence::{Evidence, FULL_FRAMES};
use crate::hearing::{self, Heard, Hearing};
use crate::learning::{self, Lesson};
use crate::movement;
use crate::strictness::surcharge;
use crate::tour::Tour;
use crate::transmitter::Transmitter;
use crate::tuning::tuning;
use crate::{Explanation, Outcome, Profile, RoundScore, Strictness, Template, Verdict};

/// The frames of a proof must span this long, which takes a second round.
const MIN_SPAN_MILLIS: u32 = 2_250;
/// A recording that ends sooner than this is held to the threshold of an early look.
const FULL_SECONDS: f32 = 8.0;
/// A settling heartbeat ends with the round that passes this time, whatever it shows.
const SETTLING_SECONDS: f32 = 18.0;
/// Most rounds in an explanation.
const MAX_ROUNDS: usize = 1024;

/// A proof in progress. Its memory does not grow with the recording.
#[derive(Debug)]
pub struct Session {
    template: Arc<Template>,
    strictness: Strictness,
    refusals: u32,
    now: u64,
    is_settling: bool,
    may_hasten: bool,
    hearing: Hearing,
    tour: Tour,
    rounds: Vec<RoundScore>,
    verdict: Option<Verdict>,
}

impl Session {
    /// No shorter recording can be accepted.
    pub const LEAST_SECONDS: u16 = MIN_SPAN_MILLIS.div_ceil(1000) as u16;
    /// Nor can one with fewer frames of each transmitter.
    pub const LEAST_FRAMES: u32 = FULL_FRAMES;

    /// How long a new transmitter usually waits until it counts.
    pub const PROBATION_SECONDS: u64 = learning::PROBATION;

    /// A proof that has heard nothing. Its date, in seconds since 1970, bears only on what it teaches and on
    /// the channels that it searches.
    pub fn new(template: Arc<Template>, strictness: Strictness, unix_seconds: u64) -> Self {
        let (hearing, tour) = (Hearing::new(&template), Tour::of_proof(&template));
        Self {
            template,
            strictness,
            refusals: 0,
            now: unix_seconds,
            is_settling: false,
            may_hasten: false,
            hearing,
            tour,
            rounds: Vec::new(),
            verdict: None,
        }
    }

    /// Raises the threshold for a device whose last `count` attempts were not accepted, so that trying
    /// again does not pay.
    pub fn set_refusals(&mut self, count: u32) {
        self.refusals = count;
    }

    /// Takes the operator's word that the device stays put: the proof listens for 20 s, and
    /// [`Self::learn`] may give a template whatever the verdict. What it learns counts only once [`Template::confirmed`].
    #[must_use]
    pub fn settling(self) -> Self {
        Self { is_settling: true, ..self }
    }

    /// Lets one access point that has changed its channel count after an hour, where two must agree.
    /// Allow that only if [`Template::layout`] has been the same for [`Self::PROBATION_SECONDS`].
    #[must_use]
    pub fn hastening(self) -> Self {
        Self { may_hasten: true, ..self }
    }

    /// For a heartbeat whose rounds go where [`Self::next_channel`] says. It hears every channel of the
    /// template before its verdict, and looks on some of the `searchable` ones for a transmitter that has gone.
    #[must_use]
    pub fn touring(self, searchable: &[u8]) -> Self {
        Self { tour: Tour::of_heartbeat(&self.template, searchable, self.now), ..self }
    }

    /// The channel for the next round, if the template names any.
    pub fn next_channel(&self) -> Option<u8> {
        self.tour.next()
    }

    /// Takes frames in. Those of links that were not enrolled never count, and nor do any after a verdict.
    pub fn add(&mut self, frames: &[Frame]) {
        if self.verdict.is_none() {
            self.hearing.add(&self.template, frames);
        }
    }

    /// Ends a round. A verdict ends the proof; without one, record another round or call [`Self::finish`].
    pub fn end_round(&mut self) -> Option<Verdict> {
        self.tour.end_round();
        if self.verdict.is_none() {
            self.hearing.close_windows(&self.template);
            let evidence = self.evidence();
            let (score, seconds) = (evidence.score, self.seconds());
            let (accept_above, refuse_below) = (self.early_threshold(), self.hopeless_score());
            if self.rounds.len() < MAX_ROUNDS {
                self.rounds.push(RoundScore { seconds, score, accept_above, refuse_below });
            }
            if self.tour.is_opening() {
                return None;
            } else if self.is_settling {
                let is_over = self.seconds() * self.tour.share() >= SETTLING_SECONDS;
                return (evidence.is_heard && is_over).then(|| self.finish());
            } else if evidence.is_heard && score >= accept_above {
                self.decide(&evidence, accept_above);
            } else if evidence.is_heard && score < refuse_below {
                self.decide(&evidence, self.threshold());
            }
        }
        self.verdict
    }

    /// The verdict when no more frames will come. After [`Self::end_round`] gave one, it is that one.
    pub fn finish(&mut self) -> Verdict {
        self.verdict.unwrap_or_else(|| {
            self.hearing.close_windows(&self.template);
            let is_full = self.seconds_on_each_channel() >= FULL_SECONDS;
            let threshold = if is_full { self.threshold() } else { self.early_threshold() };
            self.decide(&self.evidence(), threshold)
        })
    }

    /// A template that has learnt from this proof, if it was accepted or settling, and showed something new.
    pub fn learn(&self) -> Option<Template> {
        let Self { template, hearing, .. } = self;
        let (now, refusals, is_settling) = (self.now, self.refusals, self.is_settling);
        let (visited, is_accepted) = (self.tour.visited(), self.verdict?.is_accepted());
        Lesson {
            template,
            hearing,
            visited,
            now,
            refusals,
            is_accepted,
            is_settling,
            may_hasten: self.may_hasten,
        }
        .learn()
    }

    /// What was heard and how the score moved.
    pub fn explanation(&self) -> Explanation {
        let profile = |((transmitter, heard), part): ((&Transmitter, &[Heard]), Evidence)| {
            let (model, most) =
                transmitter.models().zip(heard).rev().max_by_key(|(_, heard)| heard.summary.frames)?;
            Some(Profile {
                transmitter: model.link().transmitter,
                subcarriers: model.grid.subcarriers().to_vec(),
                enrolled: model.parameters.profile_db.clone(),
                measured: most.summary.profile_db(&model.grid),
                frames: most.summary.frames,
                score: part.score,
            })
        };
        let transmitters =
            self.hearing.active(&self.template).zip(self.parts()).filter_map(profile).collect();
        Explanation { transmitters, rounds: self.rounds.clone() }
    }

    /// Whether the channel kept changing, as it does around people who move. It is unknown unless a link was heard
    /// that was steady at the enrolment.
    pub fn is_restless(&self) -> Option<bool> {
        let links = self.hearing.active(&self.template).flat_map(|(one, heard)| one.models().zip(heard));
        let witnesses = links.filter(|(model, heard)| {
            model.parameters.quality.variety <= movement::MAX_VARIETY
                && heard.kept.len() >= FULL_FRAMES as usize
        });
        let strays =
            Vec::from_iter(witnesses.map(|(model, heard)| movement::stray(&model.grid, &heard.kept)));
        (!strays.is_empty()).then(|| strays.iter().sum::<f32>() > movement::RESTLESS * strays.len() as f32)
    }

    fn decide(&mut self, evidence: &Evidence, threshold: f32) -> Verdict {
        let outcome = match evidence.is_heard {
            false => Outcome::TooLittleEvidence,
            true if evidence.score >= threshold => Outcome::Accepted,
            true => Outcome::Mismatch,
        };
        *self.verdict.insert(Verdict { outcome, score: evidence.score, threshold, seconds: self.seconds() })
    }

    fn threshold(&self) -> f32 {
        self.strictness.threshold() + surcharge(self.refusals)
    }

    /// Every look is another chance for an impostor, and the early ones vary most. So a look needs a margin
    /// over the final threshold, which shrinks as the score's own error does.
    fn early_threshold(&self) -> f32 {
        let seconds = self.seconds_on_each_channel().max(MIN_SPAN_MILLIS as f32 / 1000.0);
        self.threshold() + tuning().early_margin * self.strictness.threshold() / seconds.sqrt()
    }

    /// The score below which waiting is no longer worth it. It rises with time, but never above the threshold.
    /// A link with several patterns may dwell on a new one, and is given longer.
    fn hopeless_score(&self) -> f32 {
        let variety =
            self.template.active().map(|one| one.quality(|quality| quality.variety)).fold(1.0, f32::max);
        match self.seconds_on_each_channel() / (tuning().patience_seconds * variety.powi(2)) {
            ..1.0 => 0.0,
            waited => (waited / 2.0).min(self.strictness.threshold()),
        }
    }

    fn evidence(&self) -> Evidence {
        let total = Evidence::total(&self.parts());
        Evidence { is_heard: total.is_heard && self.hearing.span_millis() >= MIN_SPAN_MILLIS, ..total }
    }

    fn parts(&self) -> Vec<Evidence> {
        let active = self.hearing.active(&self.template);
        Evidence::share_out(
            active
                .map(|(transmitter, heard)| {
                    hearing::evidence(transmitter, heard.iter().map(|link| &link.tally))
                })
                .collect(),
        )
    }

    fn seconds_on_each_channel(&self) -> f32 {
        self.hearing.span_millis() as f32 / 1000.0 * self.tour.share()
    }

    fn seconds(&self) -> f32 {
        self.hearing.latest_millis as f32 / 1000.0
    }
}
