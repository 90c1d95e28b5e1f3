//! What a proof has heard. Its memory does not grow with the recording.

use std::collections::BTreeMap;

use cba_proto::csi::{Frame, Link};

use crate::evidence::{Evidence, Tally};
use crate::grid::{MAX_BINS, Sample};
use crate::kernel::{FRAMES, Kernel};
use crate::model::{Comparer, Model};
use crate::pattern::Pattern;
use crate::summary::{Strength, Summary};
use crate::template::Template;
use crate::track::Track;
use crate::transmitter::Transmitter;

/// Most patterns of a link that are kept for learning: a settling heartbeat's at the default rate.
const MAX_KEPT: usize = 96;
/// Most links of unknown transmitters that are followed, and most frames of each.
const MAX_STRANGERS: usize = 32;
const MAX_STRANGER_FRAMES: usize = 32;

#[derive(Debug)]
pub(crate) struct Hearing {
    /// For each of the template's transmitters, one for each link.
    pub(crate) links: Vec<Vec<Heard>>,
    pub(crate) strangers: BTreeMap<Link, Track>,
    /// The times of the first and the last frame that counted.
    span: Option<(u32, u32)>,
    pub(crate) latest_millis: u32,
}

/// What was heard on one link.
#[derive(Debug, Default)]
pub(crate) struct Heard {
    pub(crate) tally: Tally,
    pub(crate) summary: Summary,
    pub(crate) strength: Strength,
    /// The first patterns, with their nats.
    pub(crate) kept: Vec<(Pattern, f32)>,
    last: Option<Sample>,
    unscored: Vec<Sample>,
}

impl Hearing {
    pub(crate) fn new(template: &Template) -> Self {
        let links = |transmitter: &Transmitter| transmitter.models().map(|_| Heard::default()).collect();
        let links = template.transmitters.iter().map(links).collect();
        Self { links, strangers: BTreeMap::new(), span: None, latest_millis: 0 }
    }

    pub(crate) fn add(&mut self, template: &Template, frames: &[Frame], follows_strangers: bool) {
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
                        && transmitter.is_seated()
                    {
                        let (first, last) = self.span.unwrap_or((millis, millis));
                        self.span = Some((first.min(millis), last.max(millis)));
                    }
                }
                None if follows_strangers && is_candidate(template, &frame.link) => self.add_stranger(frame),
                None => {}
            }
        }
        let models = template.transmitters.iter().flat_map(Transmitter::models);
        self.links.iter_mut().flatten().zip(models).for_each(|(heard, model)| heard.score(model));
    }

    pub(crate) fn span_millis(&self) -> u32 {
        self.span.map_or(0, |(first, last)| last - first)
    }

    /// The transmitters that count, each with what was heard of it.
    pub(crate) fn seated<'a>(
        &'a self,
        template: &'a Template,
    ) -> impl Iterator<Item = (&'a Transmitter, &'a [Heard])> {
        let all = template.transmitters.iter().zip(self.links.iter().map(Vec::as_slice));
        all.filter(|(transmitter, _)| transmitter.is_seated())
    }

    /// For each transmitter, whether the radio listened for it: a proof may end before its channel's turn.
    pub(crate) fn attended(&self, template: &Template, visited: &[u8]) -> Vec<bool> {
        let all = template.transmitters.iter().zip(&self.links);
        let heard = all.filter(|(_, heard)| heard.iter().any(|link| link.summary.frames > 0));
        let channels = Vec::from_iter(heard.map(|(one, _)| one.channel()).chain(visited.iter().copied()));
        template.transmitters.iter().map(|one| channels.contains(&one.channel())).collect()
    }

    fn add_stranger(&mut self, frame: &Frame) {
        if let Some(track) = self.strangers.get_mut(&frame.link) {
            return track.add(frame);
        }
        // Passing phones use a new address for each scan, and must not keep a lasting transmitter out.
        if self.strangers.len() == MAX_STRANGERS
            && let Some((&link, _)) = self.strangers.iter().find(|(_, track)| track.heard <= 1)
        {
            self.strangers.remove(&link);
        }
        if self.strangers.len() < MAX_STRANGERS
            && let Some(track) = Track::of_link(&frame.link, MAX_STRANGER_FRAMES)
        {
            self.strangers.entry(frame.link).or_insert(track).add(frame);
        }
    }
}

impl Heard {
    /// Takes a frame in, unless it is no measurement or repeats the last one.
    fn add(&mut self, model: &Model, frame: &Frame) -> bool {
        self.unscored.reserve_exact(FRAMES - self.unscored.len());
        let sample = self.unscored.push_mut(Sample([0; MAX_BINS]));
        if !(model.grid.read(frame, sample) && sample.is_fresh(&mut self.last)) {
            self.unscored.pop();
            return false;
        }
        self.strength.add(frame.rssi);
        if self.unscored.len() == FRAMES {
            self.score(model);
        }
        true
    }

    /// Compares the waiting samples with the states.
    fn score(&mut self, model: &Model) {
        if self.unscored.is_empty() {
            return;
        }
        let mut comparer = Comparer::new(model, Kernel::fastest());
        let nats = comparer.nats(&self.unscored);
        if self.kept.is_empty() {
            self.kept.reserve_exact(FRAMES);
        }
        for ((sample, pattern), nats) in self.unscored.drain(..).zip(comparer.patterns.iter()).zip(nats) {
            self.summary.add(&sample);
            self.tally.add(&model.whitening, &pattern, nats);
            if self.kept.len() < MAX_KEPT {
                self.kept.push((pattern, nats));
            }
        }
    }
}

/// A new transmitter must be where proofs listen anyway. Only one that has gone is worth a further channel.
fn is_candidate(template: &Template, link: &Link) -> bool {
    match template.transmitters.iter().any(|one| one.address() == link.transmitter) {
        true => template.lost().any(|one| one.address() == link.transmitter),
        false => template.seated().any(|one| one.channel() == link.channel),
    }
}

/// What one transmitter says by itself.
pub(crate) fn evidence(transmitter: &Transmitter, heard: &[Heard]) -> Evidence {
    Evidence::of_transmitter(
        transmitter.models().zip(heard).map(|(model, heard)| (model.link(), &heard.tally)),
    )
}
