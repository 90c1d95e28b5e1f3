//! How a template changes with its place, without following a device that leaves.
//!
//! A recording that did not match teaches only candidates, which count for nothing until the operator confirms
//! them. All else is learnt from a *mature match*: a recording that would be accepted by the components that
//! were enrolled, confirmed, or learnt days ago.

mod drift;
mod settling;
mod succession;

use std::borrow::Cow;
use std::cell::LazyCell;

pub(crate) use self::settling::teach;
pub(crate) use self::succession::PROBATION;
use crate::evidence::{Evidence, FULL_FRAMES, Tally};
use crate::fit::{self, Profiles, Screen};
use crate::hearing::{self, Heard, Hearing};
use crate::model::{Ground, Model};
use crate::reading::{self, Observation, Reading};
use crate::scorer::Scorer;
use crate::strictness::{Strictness, surcharge};
use crate::template::Template;
use crate::tuning::tuning;

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

/// A component that followed drift is mature after this long. So a template moves by at most one match in
/// that time, whatever the size and pace of a device's steps.
const MATURITY: u64 = 6 * DAY;

/// The fewest new frames that are worth a component.
const MIN_FRAMES: usize = FULL_FRAMES as usize;

/// A finished recording, and what is known of it.
pub(crate) struct Lesson<'a> {
    pub(crate) template: &'a Template,
    pub(crate) hearing: &'a Hearing,
    /// The channels that the radio is known to have been on.
    pub(crate) visited: &'a [u8],
    pub(crate) now: u64,
    pub(crate) refusals: u32,
    pub(crate) is_accepted: bool,
    pub(crate) is_settling: bool,
    pub(crate) may_hasten: bool,
}

impl Lesson<'_> {
    /// The template after this recording, if it differs.
    pub(crate) fn learn(&self) -> Option<Template> {
        if self.hearing.span_millis() == 0 || !(self.is_accepted || self.is_settling) {
            return None;
        }
        // Most recordings teach nothing, and then it need not be found out. The bar is the same at every strictness.
        let bar = Strictness::Standard.threshold() + surcharge(self.refusals);
        let is_mature_match = LazyCell::new(|| self.is_accepted && self.mature_score() >= bar);
        let is_mature_match = || *is_mature_match;

        let (mut learnt, profiles) = (Cow::Borrowed(self.template), self.template.profiles());
        let transmitters = self.template.transmitters.iter().zip(&self.hearing.links).enumerate();
        for (at, (transmitter, heard)) in transmitters.filter(|(_, (one, _))| one.is_active()) {
            for (link, (model, heard)) in transmitter.models().zip(heard).enumerate() {
                let news = || unfamiliar(model, &heard.kept, &profiles);
                let taught = match self.is_settling {
                    true => news().and_then(|news| teach(model, &news, heard.kept.len())),
                    false => drift::follow(model, self.now, news, is_mature_match),
                };
                if let Some(model) = taught {
                    let learnt = learnt.to_mut();
                    learnt.transmitters[at].models[link] = model.into();
                    if self.is_settling {
                        learnt.upkeep.unconfirmed_since.get_or_insert(self.now);
                    }
                }
            }
        }
        let attended = self.hearing.attended(self.template, self.visited);
        let reviewed =
            succession::review(&learnt, self.hearing, &attended, self.now, self.may_hasten, &is_mature_match);
        match learnt {
            Cow::Owned(learnt) => reviewed.or(Some(learnt)),
            Cow::Borrowed(_) => reviewed,
        }
    }

    fn mature_score(&self) -> f32 {
        let tally = |(model, heard): (&Model, &Heard)| {
            let mut tally = Tally::default();
            tally.add(&mature(model, self.now), &model.observe(&heard.kept));
            tally
        };
        let evidence = self.hearing.active(self.template).map(|(transmitter, heard)| {
            hearing::evidence(transmitter, Vec::from_iter(transmitter.models().zip(heard).map(tally)).iter())
        });
        Evidence::joint_score(evidence.collect())
    }
}

/// The scorer of a link's mature components.
fn mature(model: &Model, now: u64) -> Scorer {
    let is_old = |since: Option<u64>| since.is_some_and(|since| now.saturating_sub(since) >= MATURITY);
    let drift =
        model.parameters.drift.iter().filter(|(_, since)| is_old(*since)).map(|(component, _)| component);
    Scorer::new(&model.parameters.space, model.parameters.components.iter().chain(drift))
}

/// The frames that the link explains poorly, if they are enough to be no accident.
pub(crate) fn unfamiliar(
    model: &Model,
    readings: &[Reading],
    heard: &Profiles<'_>,
) -> Option<Vec<Observation>> {
    let familiar = (tuning().familiar * model.parameters.quality.best).max(2.0 * tuning().threshold);
    let poorly_explained = |readings: &[Reading]| {
        let mut observations = model.observe(readings);
        let mut nats = model.scorer.nats(&observations).into_iter();
        observations.retain(|_| nats.next().is_some_and(|nats| nats < familiar));
        Some(observations)
    };
    let are_enough = |news: &Vec<Observation>| news.len() >= MIN_FRAMES.max(readings.len() / 3);
    let news = poorly_explained(readings).filter(are_enough)?;
    if model.parameters.ground == Ground::Calibration {
        return Some(news);
    }
    // What the radios could have caused is not learnt, as it was not enrolled.
    let (readings, spectra) = reading::spectra(&model.grid, readings);
    let screen = Screen::new(model.link(), &model.grid, &model.parameters.profile_db, heard);
    let echoes = screen.echoes_db(model.parameters.ground, &spectra, fit::noise(&model.grid, &spectra));
    let credited = readings.iter().zip(echoes).filter_map(|(&reading, db)| db.and(Some(reading)));
    poorly_explained(&Vec::from_iter(credited)).filter(are_enough)
}

/// Whether so long has passed. A clock that was once far ahead does not stop learning for good.
fn is_due(last: Option<u64>, now: u64, pause: u64) -> bool {
    last.is_none_or(|last| now.abs_diff(last) >= pause)
}
