//! What a proof has heard. Its memory does not grow with the recording.

use cba_proto::csi::{Frame, Link};

use crate::evidence::{Evidence, FULL_FRAMES, Tally};
use crate::grid::Sample;
use crate::kernel::FRAMES;
use crate::model::Model;
use crate::reading::Reading;
use crate::summary::Summary;
use crate::template::Template;
use crate::track::{Limits, Tracks};
use crate::transmitter::Transmitter;

/// Most frames of a link that are kept for learning: a settling heartbeat's at the default rate.
const MAX_KEPT: usize = 96;
/// What is followed of unknown transmitters.
const STRANGERS: Limits = Limits { links: 32, frames: 32, least_frames: FULL_FRAMES as usize };

#[derive(Debug)]
pub(crate) struct Hearing {
    /// For each of the template's transmitters, one for each link.
    pub(crate) links: Vec<Vec<Heard>>,
    pub(crate) strangers: Tracks,
    /// The times of the first and the last frame that counted.
    span: Option<(u32, u32)>,
    pub(crate) latest_millis: u32,
}

/// What was heard on one link.
#[derive(Debug, Default)]
pub(crate) struct Heard {
    pub(crate) tally: Tally,
    pub(crate) summary: Summary,
    /// The first frames.
    pub(crate) kept: Vec<Reading>,
    last: Option<Sample>,
    /// The frames of the window that is still open.
    window: Vec<Reading>,
}

impl Hearing {
    pub(crate) fn new(template: &Template) -> Self {
        let links = |transmitter: &Transmitter| transmitter.models().map(|_| Heard::default()).collect();
        let links = template.transmitters.iter().map(links).collect();
        Self { links, strangers: Tracks::new(STRANGERS), span: None, latest_millis: 0 }
    }

    pub(crate) fn add(&mut self, template: &Template, frames: &[Frame]) {
        for frame in frames {
            let millis = frame.millis;
            self.latest_millis = self.latest_millis.max(millis);
            let first = template.transmitters.partition_point(|one| one.address() < frame.link.transmitter);
            let known = template.transmitters[first..].iter().zip(&mut self.links[first..]);
            let mut namesakes = known.take_while(|(one, _)| one.address() == frame.link.transmitter);
            let is_on_channel = |model: &Model| model.link().channel == frame.link.channel;
            match namesakes.find(|(one, _)| one.models().any(is_on_channel)) {
                Some((transmitter, heard)) => {
                    let mut links = transmitter.models().zip(heard);
                    if let Some((model, heard)) = links.find(|(model, _)| *model.link() == frame.link)
                        && heard.add(model, frame)
                        && transmitter.is_active()
                    {
                        let (first, last) = self.span.unwrap_or((millis, millis));
                        self.span = Some((first.min(millis), last.max(millis)));
                    }
                }
                None if is_welcome(template, &frame.link) => _ = self.strangers.add(frame),
                None => {}
            }
        }
    }

    /// Scores the frames that still wait for the end of their window.
    pub(crate) fn close_windows(&mut self, template: &Template) {
        let models = template.transmitters.iter().flat_map(Transmitter::models);
        self.links.iter_mut().flatten().zip(models).for_each(|(heard, model)| heard.close_window(model));
    }

    pub(crate) fn span_millis(&self) -> u32 {
        self.span.map_or(0, |(first, last)| last - first)
    }

    /// The transmitters that count, each with what was heard of it.
    pub(crate) fn active<'a>(
        &'a self,
        template: &'a Template,
    ) -> impl Iterator<Item = (&'a Transmitter, &'a [Heard])> {
        let all = template.transmitters.iter().zip(self.links.iter().map(Vec::as_slice));
        all.filter(|(transmitter, _)| transmitter.is_active())
    }

    /// For each transmitter, whether the radio listened for it: a proof may end before its channel's turn.
    pub(crate) fn attended(&self, template: &Template, visited: &[u8]) -> Vec<bool> {
        let all = template.transmitters.iter().zip(&self.links);
        let heard = all.filter(|(_, heard)| heard.iter().any(|link| link.summary.frames > 0));
        let channels = Vec::from_iter(heard.map(|(one, _)| one.channel()).chain(visited.iter().copied()));
        template.transmitters.iter().map(|one| channels.contains(&one.channel())).collect()
    }
}

impl Heard {
    /// Takes a frame in, unless it is no measurement or repeats the last one, as only a stuck radio does.
    fn add(&mut self, model: &Model, frame: &Frame) -> bool {
        let is_new = |reading: &Reading| self.last.replace(reading.sample) != Some(reading.sample);
        let Some(reading) = Reading::new(&model.grid, frame).filter(is_new) else { return false };
        if self.window.len() == FRAMES || self.window.last().is_some_and(|last| !last.shares_window(&reading))
        {
            self.close_window(model);
        }
        self.window.push(reading);
        self.summary.add(&reading.sample);
        true
    }

    fn close_window(&mut self, model: &Model) {
        if !self.window.is_empty() {
            self.tally.add(&model.scorer, &model.observe(&self.window));
            self.kept.extend(self.window.drain(..).take(MAX_KEPT - self.kept.len()));
        }
    }
}

/// A new transmitter must be where proofs listen anyway. Only one that has gone is worth a further channel.
fn is_welcome(template: &Template, link: &Link) -> bool {
    match template.transmitters.iter().any(|one| one.address() == link.transmitter) {
        true => template.lost().any(|one| one.address() == link.transmitter),
        false => template.active().any(|one| one.channel() == link.channel),
    }
}

/// What one transmitter says by itself, from a tally for each of its links.
pub(crate) fn evidence<'a>(
    transmitter: &'a Transmitter,
    tallies: impl Iterator<Item = &'a Tally> + Clone,
) -> Evidence {
    let evidence = Evidence::of_transmitter(transmitter.models().map(Model::link).zip(tallies));
    Evidence { needs_company: transmitter.needs_company(), ..evidence }
}
