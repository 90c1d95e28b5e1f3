//! What is kept of an enrolled place, and its stored form.

mod first_version;

use std::cmp::Reverse;

use cba_proto::csi::Mac;
use serde::{Deserialize, Serialize};

use crate::assessment;
use crate::model::{Model, Parameters};
use crate::state::State;
use crate::strictness::Strictness;
use crate::transmitter::{MAX_LINKS, Tenure, Transmitter, joint_score};

/// Most transmitters in a template.
pub const MAX_TRANSMITTERS: usize = 16;
/// Most spare transmitters beside them, and most states on a link of one.
pub(crate) const MAX_SPARES: usize = 3;
pub(crate) const MAX_SPARE_STATES: usize = 4;

const MAGIC: [u8; 4] = *b"CSIT";
const VERSION: u8 = 2;

/// What is kept of an enrolled place.
#[derive(Clone, Debug, PartialEq)]
pub struct Template {
    /// In rising order of address and channel. At least one is seated, and at most one of each address.
    pub(crate) transmitters: Vec<Transmitter>,
    pub(crate) upkeep: Upkeep,
}

/// What learning must remember. It is stored, so any change needs a new version of the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Upkeep {
    /// How many transmitters were enrolled. No more are ever seated.
    pub(crate) seats: u8,
    /// Whether release 0.1 enrolled it, and it proves only because its links pay less than their toll.
    pub(crate) has_waiver: bool,
    /// The attempts from the last that mature states vouched for to the last that was accepted, while states are pending.
    pub(crate) doubts: u32,
    /// When a transmitter was last found missing, and when new ones were last looked at.
    pub(crate) roll_called_at: Option<u64>,
    pub(crate) scouted_at: Option<u64>,
}

/// What follows the header.
type Stored = (Upkeep, Vec<(Tenure, Vec<Parameters>)>);

/// Bytes that are no template.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TemplateError {
    /// A later release wrote it.
    #[error("the template has format version {0}, and this release reads up to version {VERSION}; upgrade")]
    Newer(u8),
    /// It is cut short or altered.
    #[error("the template is damaged; restore it from a backup or enrol the device again")]
    Damaged,
}

impl Template {
    pub(crate) fn new(mut transmitters: Vec<Transmitter>) -> Self {
        transmitters.sort_by_key(Transmitter::key);
        Self { upkeep: Upkeep { seats: transmitters.len() as u8, ..Upkeep::default() }, transmitters }
    }

    /// The stored form: at most 128 KiB for each transmitter, however much it has learnt.
    pub fn to_bytes(&self) -> Vec<u8> {
        fn stored(one: &Transmitter) -> (Tenure, Vec<&Parameters>) {
            (one.tenure, one.models().map(|model| &model.parameters).collect())
        }
        let body = (self.upkeep, Vec::from_iter(self.transmitters.iter().map(stored)));
        let header = [&MAGIC[..], &[VERSION]].concat();
        postcard::to_extend(&body, header).expect("plain numbers always encode into a vector")
    }

    /// Reads the stored form. One of release 0.1 is fitted anew, which takes as long as an enrolment's end.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, TemplateError> {
        let template = match bytes.strip_prefix(&MAGIC) {
            Some([1, body @ ..]) => first_version::convert(body),
            Some([VERSION, body @ ..]) => Self::decode(body),
            Some(&[version, ..]) if version > VERSION => return Err(TemplateError::Newer(version)),
            _ => None,
        };
        template.filter(Self::is_whole).ok_or(TemplateError::Damaged)
    }

    /// The enrolled transmitters, each once, in rising order.
    pub fn transmitters(&self) -> Vec<Mac> {
        self.seated().map(Transmitter::address).collect()
    }

    /// Their channels, the one with the most transmitters first. Empty if the recording named none.
    pub fn channels(&self) -> Vec<u8> {
        let mut all = Vec::from_iter(self.seated().map(Transmitter::channel).filter(|&channel| channel != 0));
        all.sort_unstable();
        let mut alike = Vec::from_iter(all.chunk_by(PartialEq::eq));
        alike.sort_by_key(|alike| Reverse(alike.len()));
        alike.iter().map(|alike| alike[0]).collect()
    }

    /// For the user: a line on how good each link is, and a last one on whether to settle. At most 6 KiB.
    pub fn assessment(&self) -> String {
        assessment::assess(self)
    }

    /// Whether it is of release 0.1, and so poor that other places may pass for its own.
    pub fn is_unsafe(&self) -> bool {
        self.upkeep.has_waiver
    }

    /// Whether its place, with nothing moving, could be accepted at this strictness.
    pub fn can_meet(&self, strictness: Strictness) -> bool {
        joint_score(self.seated(), |link| link.best.max(link.still)) >= strictness.threshold()
    }

    /// Roughly how many bytes it holds in memory, for callers that cache templates.
    pub fn memory(&self) -> usize {
        self.transmitters.iter().flat_map(Transmitter::models).map(Model::memory).sum()
    }

    pub(crate) fn seated(&self) -> impl Iterator<Item = &Transmitter> {
        self.transmitters.iter().filter(|transmitter| transmitter.is_seated())
    }

    /// The same access point on another channel.
    pub(crate) fn namesake(&self, of: &Transmitter) -> Option<&Transmitter> {
        self.transmitters.iter().find(|one| one.address() == of.address() && one.channel() != of.channel())
    }

    /// The seated transmitters that have missed a roll call, and were not found on another channel.
    pub(crate) fn lost(&self) -> impl Iterator<Item = &Transmitter> {
        self.seated().filter(|one| one.tenure.misses > 0 && self.namesake(one).is_none())
    }

    pub(crate) fn states(&self) -> impl Iterator<Item = &State> {
        let models = self.transmitters.iter().flat_map(Transmitter::models);
        models.flat_map(|model| &model.parameters.states)
    }

    /// A copy in which each link has other states, if they are valid.
    pub(crate) fn with_states(&self, states: impl Fn(&Model) -> Vec<State>) -> Self {
        let mut template = self.clone();
        for model in template.transmitters.iter_mut().flat_map(|transmitter| &mut transmitter.models) {
            if let Some(changed) = model.with_states(states(model)) {
                *model = changed.into();
            }
        }
        template
    }

    /// How many more spares it may hold. They come out of the seated transmitters' share of bytes.
    pub(crate) fn room_for_spares(&self) -> isize {
        let seated = self.seated().count();
        seated.min(MAX_SPARES) as isize - (self.transmitters.len() - seated) as isize
    }

    fn decode(body: &[u8]) -> Option<Self> {
        let ((upkeep, stored), rest): (Stored, _) = postcard::take_from_bytes(body).ok()?;
        let transmitter = |(tenure, links): (_, Vec<_>)| {
            let models: Vec<_> =
                links.into_iter().map(|link| Model::new(link).map(Into::into)).collect::<Option<_>>()?;
            (1..=MAX_LINKS).contains(&models.len()).then_some(Transmitter { models, tenure })
        };
        let transmitters = stored.into_iter().map(transmitter).collect::<Option<_>>()?;
        rest.is_empty().then_some(Self { transmitters, upkeep })
    }

    fn is_whole(&self) -> bool {
        let is_one = |one: &Transmitter| {
            one.models.is_sorted_by(|a, b| a.link() < b.link())
                && one.models().all(|model| model.link().transmitter == one.address())
        };
        self.transmitters.iter().all(is_one)
            && self.transmitters.is_sorted_by(|a, b| a.key() < b.key())
            && self.seated().is_sorted_by(|a, b| a.address() < b.address())
            && (1..=self.upkeep.seats.into()).contains(&self.seated().count())
            && usize::from(self.upkeep.seats) <= MAX_TRANSMITTERS
            && self.room_for_spares() >= 0
    }
}

#[cfg(test)]
mod tests {
    use cba_proto::csi::{Chip, Width};
    use csi_capture::sim::Simulation;

    use super::*;
    use crate::Enrolment;
    use crate::kernel::AXES;
    use crate::model::{MAX_DRIFT, MAX_LASTING, MAX_PENDING};
    use crate::state::Origin;

    #[test]
    fn the_fullest_transmitter_and_its_spare_take_at_most_128_kib() {
        let radio =
            Simulation::default().transmitters(2).chip(Chip::Bcm4366c0).width(Width::Mhz80).antennas(4);
        let mut enrolment = Enrolment::new();
        enrolment.add(&Vec::from_iter(radio.rate(2.0).seconds(30).frames()));
        let mut template = enrolment.finish().unwrap();
        let since = u64::from(u32::MAX);
        let origins = [
            [
                vec![Origin::Lasting; MAX_LASTING],
                vec![Origin::Drift { since: Some(since) }; MAX_DRIFT],
                vec![Origin::Pending { since, counts: true }; MAX_PENDING],
            ]
            .concat(),
            vec![Origin::Lasting; MAX_SPARE_STATES],
        ];
        for (transmitter, origins) in template.transmitters.iter_mut().zip(origins) {
            assert_eq!(transmitter.models.len(), MAX_LINKS);
            for model in &mut transmitter.models {
                let full = model.parameters.states[0].clone();
                assert_eq!(full.axes.len(), AXES);
                *model = model
                    .with_states(origins.iter().map(|&origin| State { origin, ..full.clone() }).collect())
                    .unwrap()
                    .into();
            }
        }
        template.transmitters[1].tenure.spare_since = Some(since);
        assert_eq!(template.room_for_spares(), 0);
        assert!(template.to_bytes().len() <= 128 << 10, "{}", template.to_bytes().len());
    }
}
