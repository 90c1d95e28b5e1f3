//! How a template changes with its place, without following a device that leaves.
//!
//! Only mature states, which are lasting or have been known for days, can vouch for a recording. No state
//! lasts and no transmitter is replaced unless they do.

mod drift;
mod settling;
mod succession;

use std::borrow::Cow;
use std::cell::LazyCell;

pub(crate) use self::settling::lapsed;
use crate::evidence::{Evidence, FULL_FRAMES, MAX_NATS, Tally};
use crate::hearing::{Heard, Hearing};
use crate::model::{self, Model};
use crate::pattern::Pattern;
use crate::state::{Origin, State};
use crate::strictness::{Strictness, surcharge};
use crate::template::Template;

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

/// A state that followed drift vouches only after this long. So a template moves by at most one match in
/// that time, whatever the size and pace of a device's steps.
const MATURITY: u64 = 6 * DAY;

/// A frame is new if it gets less than this share of what a still room gives, or less than twice the threshold.
const FAMILIAR: f32 = 0.7;
/// The fewest new frames that are worth a state.
const MIN_FRAMES: usize = FULL_FRAMES as usize;

/// A finished recording, and what is known of it.
pub(crate) struct Lesson<'a> {
    pub(crate) template: &'a Template,
    pub(crate) hearing: &'a Hearing,
    /// The channels that the radio is known to have been on.
    pub(crate) visited: &'a [u8],
    pub(crate) now: Option<u64>,
    pub(crate) refusals: u32,
    pub(crate) is_accepted: bool,
    pub(crate) is_settling: bool,
}

impl Lesson<'_> {
    /// The template after this recording, if it differs.
    pub(crate) fn learn(&self) -> Option<Template> {
        if self.hearing.span_millis() == 0 || !(self.is_accepted || self.is_settling) {
            return None;
        }
        // Most recordings teach nothing, and then nobody need be asked.
        let witnesses = LazyCell::new(|| self.witnesses());
        // An attempt that pending states accept makes the server's count start again, so the template keeps the rest.
        let has_pending = self.template.states().any(State::is_pending);
        let doubts = if has_pending { self.template.upkeep.doubts } else { 0 };
        let unvouched = self.refusals.saturating_add(doubts);
        // The bar is the same at every strictness.
        let threshold = Strictness::Standard.threshold();
        let bar = threshold + surcharge(unvouched);
        let is_vouched = || self.is_accepted && Evidence::joint_score(witnesses.to_vec()) >= bar;
        let is_credible = self.is_settling
            && (witnesses.len() == 1
                || witnesses.iter().any(|one| one.score >= bar)
                || self.template.seated().all(|one| one.quality(|quality| quality.best) < threshold));

        let mut learnt = Cow::Borrowed(self.template);
        for (at, (transmitter, heard)) in
            self.template.transmitters.iter().zip(&self.hearing.links).enumerate()
        {
            for (link, (model, heard)) in transmitter.models().zip(heard).enumerate() {
                if transmitter.is_seated()
                    && let Some(states) = self.states(model, heard, is_credible, &is_vouched)
                    && let Some(model) = model.with_states(states)
                {
                    learnt.to_mut().transmitters[at].models[link] = model.into();
                }
            }
        }
        let doubts = match has_pending && self.is_accepted {
            true if is_vouched() => 0,
            true => unvouched.saturating_add(1),
            false => doubts,
        };
        if doubts != self.template.upkeep.doubts {
            learnt.to_mut().upkeep.doubts = doubts;
        }
        let attended = self.hearing.attended(self.template, self.visited);
        if self.template.transmitters.iter().any(|one| one.tenure.is_fleeting) {
            if !attended.contains(&false) {
                settling::drop_passers(learnt.to_mut(), self.hearing);
            }
        } else if let Some(next) =
            self.now.and_then(|now| succession::review(&learnt, self.hearing, &attended, now, &is_vouched))
        {
            return Some(next);
        }
        match learnt {
            Cow::Owned(learnt) => Some(learnt),
            Cow::Borrowed(_) => None,
        }
    }

    /// A link's states, if they change.
    fn states(
        &self,
        model: &Model,
        heard: &Heard,
        is_credible: bool,
        is_vouched: &impl Fn() -> bool,
    ) -> Option<Vec<State>> {
        let enclosed = (settling::has_pending(model) && is_vouched())
            .then(|| settling::enclose(model, State::is_pending));
        let states = enclosed.as_ref().unwrap_or(&model.parameters.states);
        let taught = if self.is_settling {
            settling::teach(model, states, heard, self.now.unwrap_or(0), is_credible)
        } else {
            drift::follow(model, states, heard, self.now, is_vouched)
        };
        taught.or(enclosed)
    }

    /// What each transmitter says by its mature states alone.
    fn witnesses(&self) -> Vec<Evidence> {
        let tally = |(model, heard): (&Model, &Heard)| {
            let patterns: Vec<Pattern> = heard.kept.iter().map(|kept| kept.0).collect();
            let mut tally = Tally::default();
            let nats = mature_nats(model, self.now, &patterns);
            patterns.iter().zip(nats).for_each(|(pattern, nats)| tally.add(&model.whitening, pattern, nats));
            tally
        };
        let evidence = self.hearing.seated(self.template).map(|(transmitter, heard)| {
            let tallies: Vec<Tally> = transmitter.models().zip(heard).map(tally).collect();
            Evidence::of_transmitter(transmitter.models().map(Model::link).zip(&tallies))
        });
        evidence.collect()
    }
}

fn mature_nats(model: &Model, now: Option<u64>, patterns: &[Pattern]) -> Vec<f32> {
    let is_mature = |state: &&State| match state.origin {
        Origin::Lasting => true,
        Origin::Drift { since } => {
            since.zip(now).is_some_and(|(since, now)| now.saturating_sub(since) >= MATURITY)
        }
        Origin::Pending { .. } | Origin::Lapsed { .. } => false,
    };
    model::nats(
        &model.parameters.space,
        &model.rivals,
        model.parameters.states.iter().filter(is_mature),
        patterns,
    )
}

/// The patterns that the link's states explain poorly, if they are enough to be no accident.
fn unfamiliar(model: &Model, heard: &Heard) -> Option<Vec<Pattern>> {
    let familiar =
        (FAMILIAR * model.parameters.quality.still.min(MAX_NATS)).max(2.0 * Strictness::Standard.threshold());
    let patterns: Vec<Pattern> =
        heard.kept.iter().filter(|kept| kept.1 < familiar).map(|kept| kept.0).collect();
    (patterns.len() >= MIN_FRAMES.max(heard.kept.len() / 3)).then_some(patterns)
}

/// Whether so long has passed. A clock that was once far ahead does not stop learning for good.
fn is_due(last: Option<u64>, now: u64, pause: u64) -> bool {
    last.is_none_or(|last| now.abs_diff(last) >= pause)
}
