//! A device as a server keeps it.

use std::sync::Arc;

use cba_proto::settings::PROVE_ROUND_SECONDS;
use csi_capture::sim::Simulation;
use csi_match::{Session, Strictness, Template};

use crate::{calibrated, enrol, record};

pub(crate) const MINUTE: u64 = 60;
pub(crate) const HOUR: u64 = 60 * MINUTE;
pub(crate) const DAY: u64 = 24 * HOUR;

#[derive(Clone)]
pub(crate) struct Device {
    pub(crate) template: Arc<Template>,
    pub(crate) now: u64,
    pub(crate) refusals: u32,
    /// How often the template was stored.
    pub(crate) writes: u32,
    /// When its transmitters last changed.
    pub(crate) rearranged: u64,
    /// If given, its radio hears one channel at a time, and can be tuned to these.
    pub(crate) searchable: Option<&'static [u8]>,
}

impl Device {
    pub(crate) fn new(template: Arc<Template>) -> Self {
        Self {
            template,
            now: 20_000 * DAY,
            refusals: 0,
            writes: 0,
            rearranged: 20_000 * DAY,
            searchable: None,
        }
    }

    pub(crate) fn enrol(place: Simulation) -> Self {
        Self::new(enrol(place))
    }

    pub(crate) fn enrol_to_settle(place: Simulation) -> Self {
        let mut enrolment = calibrated(place).settling();
        enrolment.add(&record(place, 100));
        Self::new(enrolment.finish().unwrap().into())
    }

    /// Whether it was accepted. Five minutes pass.
    pub(crate) fn heartbeat(&mut self, place: Simulation) -> bool {
        self.attempt(self.session(), place)
    }

    pub(crate) fn settle(&mut self, place: Simulation) -> bool {
        self.attempt(self.session().settling(), place)
    }

    /// The operator's word that it has stayed put.
    pub(crate) fn confirm(&mut self) {
        (self.template, self.refusals) = (self.template.confirmed().into(), 0);
    }

    /// Whether it would be accepted with no refusal against it. Nothing changes.
    pub(crate) fn would_accept(&self, place: Simulation) -> bool {
        Self { refusals: 0, ..self.clone() }.heartbeat(place)
    }

    fn session(&self) -> Session {
        let mut session = Session::new(Arc::clone(&self.template), Strictness::Standard, self.now);
        session.set_refusals(self.refusals);
        if self.now - self.rearranged >= Session::PROBATION_SECONDS {
            session = session.hastening();
        }
        match self.searchable {
            Some(channels) => session.touring(channels),
            None => session,
        }
    }

    fn attempt(&mut self, mut session: Session, place: Simulation) -> bool {
        let mut frames = place.seconds(100).frames().peekable();
        for end in (1..=50).map(|round| 1000 * u32::from(PROVE_ROUND_SECONDS) * round) {
            let tuned = self.searchable.and(session.next_channel());
            let round = std::iter::from_fn(|| frames.next_if(|frame| frame.millis < end));
            session
                .add(&Vec::from_iter(round.filter(|frame| tuned.is_none_or(|on| on == frame.link.channel))));
            if session.end_round().is_some() {
                break;
            }
        }
        let is_accepted = session.finish().is_accepted();
        self.refusals = if is_accepted { 0 } else { self.refusals + 1 };
        self.now += 5 * MINUTE;
        if let Some(learnt) = session.learn() {
            if learnt.layout() != self.template.layout() {
                self.rearranged = self.now;
            }
            self.template = Template::from_bytes(&learnt.to_bytes()).unwrap().into();
            self.writes += 1;
        }
        is_accepted
    }
}
