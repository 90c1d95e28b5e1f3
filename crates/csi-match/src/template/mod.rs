//! What is kept of an enrolled place, and its stored form.

mod earlier;
mod version_1;
mod version_2;

use cba_proto::csi::{Link, Mac};
use serde::{Deserialize, Serialize};

use crate::assessment;
use crate::calibration::most_used;
use crate::model::{Ground, Model, Parameters};
use crate::strictness::Strictness;
use crate::transmitter::{Standing, Transmitter, joint_score};

/// Most transmitters in a template.
pub const MAX_TRANSMITTERS: usize = 16;
/// Most candidate transmitters beside them.
const MAX_CANDIDATES: usize = 3;

const MAGIC: [u8; 4] = *b"CSIT";
const VERSION: u8 = 3;

/// What is kept of an enrolled place.
#[derive(Clone, Debug, PartialEq)]
pub struct Template {
    /// In rising order of address and channel. At least one is active, and at most one of each address.
    pub(crate) transmitters: Vec<Transmitter>,
    pub(crate) upkeep: Upkeep,
}

/// What learning must remember. It is stored, so any change needs a new version of the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Upkeep {
    /// How many transmitters were enrolled. No more are ever active.
    pub(crate) enrolled: u8,
    /// When settling first taught a component that the operator has not confirmed.
    pub(crate) unconfirmed_since: Option<u64>,
    /// When a transmitter was last found missing, and when new ones were last looked at.
    pub(crate) roll_called_at: Option<u64>,
    pub(crate) scouted_at: Option<u64>,
}

/// What follows the header.
type Stored = (Upkeep, Vec<(Standing, Vec<Parameters>)>);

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
        Self { upkeep: Upkeep { enrolled: transmitters.len() as u8, ..Upkeep::default() }, transmitters }
    }

    /// The stored form: at most 128 KiB for each transmitter, however much it has learnt.
    pub fn to_bytes(&self) -> Vec<u8> {
        fn stored(one: &Transmitter) -> (Standing, Vec<&Parameters>) {
            (one.standing, one.models().map(|model| &model.parameters).collect())
        }
        let body = (self.upkeep, Vec::from_iter(self.transmitters.iter().map(stored)));
        let header = [&MAGIC[..], &[VERSION]].concat();
        postcard::to_extend(&body, header).expect("plain numbers always encode into a vector")
    }

    /// Reads the stored form. One of an earlier release is fitted anew, which takes as long as an enrolment's end.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, TemplateError> {
        let template = match bytes.strip_prefix(&MAGIC) {
            Some([1, body @ ..]) => version_1::read(body).and_then(earlier::convert),
            Some([2, body @ ..]) => version_2::read(body).and_then(earlier::convert),
            Some([VERSION, body @ ..]) => Self::decode(body),
            Some(&[version, ..]) if version > VERSION => return Err(TemplateError::Newer(version)),
            _ => None,
        };
        template.filter(Self::is_whole).ok_or(TemplateError::Damaged)
    }

    /// The enrolled transmitters, each once, in rising order.
    pub fn transmitters(&self) -> Vec<Mac> {
        self.active().map(Transmitter::address).collect()
    }

    /// The same, each with its channel.
    pub fn layout(&self) -> Vec<(Mac, u8)> {
        self.active().map(Transmitter::key).collect()
    }

    /// Their channels, the one with the most transmitters first. Empty if the recording named none.
    pub fn channels(&self) -> Vec<u8> {
        most_used(self.active().map(Transmitter::channel))
    }

    /// For the user: a line on how good each link is, one on the impostors that it was tried on, and a last one
    /// on what to do next. At most 8 KiB.
    pub fn assessment(&self) -> String {
        assessment::assess(self)
    }

    /// Whether an earlier release made it, and it shows nothing that its radios could not have caused. It
    /// then accepts nothing, and the device must be calibrated and enrolled again.
    pub fn is_unsafe(&self) -> bool {
        self.models().all(|model| model.parameters.ground == Ground::Nothing)
    }

    /// Whether its place, with nothing moving, could be accepted at this strictness.
    pub fn can_meet(&self, strictness: Strictness) -> bool {
        joint_score(self.active(), |link| link.best) >= strictness.threshold()
    }

    /// Roughly how many bytes it holds in memory, for callers that cache templates.
    pub fn memory(&self) -> usize {
        self.models().map(Model::memory).sum()
    }

    pub(crate) fn active(&self) -> impl Iterator<Item = &Transmitter> {
        self.transmitters.iter().filter(|transmitter| transmitter.is_active())
    }

    /// The same access point on another channel.
    pub(crate) fn namesake(&self, of: &Transmitter) -> Option<&Transmitter> {
        self.transmitters.iter().find(|one| one.address() == of.address() && one.channel() != of.channel())
    }

    /// The active transmitters that have missed a roll call, and were not found on another channel.
    pub(crate) fn lost(&self) -> impl Iterator<Item = &Transmitter> {
        self.active().filter(|one| one.standing.misses > 0 && self.namesake(one).is_none())
    }

    pub(crate) fn models(&self) -> impl Iterator<Item = &Model> {
        self.transmitters.iter().flat_map(Transmitter::models)
    }

    /// The amplitude profile of each link that counts.
    pub(crate) fn profiles(&self) -> Vec<(&Link, &[f32])> {
        let models = self.active().flat_map(Transmitter::models);
        models.map(|model| (model.link(), &model.parameters.profile_db[..])).collect()
    }

    /// How many more candidate transmitters it may hold. They come out of the active transmitters' share of bytes.
    pub(crate) fn room_for_candidates(&self) -> isize {
        let active = self.active().count();
        active.min(MAX_CANDIDATES) as isize - (self.transmitters.len() - active) as isize
    }

    fn decode(body: &[u8]) -> Option<Self> {
        let ((upkeep, stored), rest): (Stored, _) = postcard::take_from_bytes(body).ok()?;
        let transmitter = |(standing, links): (_, Vec<_>)| {
            let models: Vec<_> =
                links.into_iter().map(|link| Model::new(link).map(Into::into)).collect::<Option<_>>()?;
            Transmitter::new(models, standing)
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
            && self.active().is_sorted_by(|a, b| a.address() < b.address())
            && (1..=self.upkeep.enrolled.into()).contains(&self.active().count())
            && usize::from(self.upkeep.enrolled) <= MAX_TRANSMITTERS
            && self.room_for_candidates() >= 0
    }
}

#[cfg(test)]
mod tests {
    use cba_proto::csi::{Chip, Width};
    use csi_capture::sim::{RoomSize, Simulation};

    use crate::Enrolment;
    use crate::component::MAX_COMPONENTS;
    use crate::model::MAX_DRIFT;
    use crate::space::MAX_OTHERS;
    use crate::transmitter::MAX_LINKS;

    #[test]
    fn the_fullest_transmitter_and_its_candidate_take_at_most_128_kib() {
        let radio =
            Simulation::default().transmitters(2).chip(Chip::Bcm4366c0).width(Width::Mhz80).antennas(4);
        let mut enrolment = Enrolment::new();
        enrolment.add(&Vec::from_iter(radio.room_size(RoomSize::Large).rate(2.0).seconds(30).frames()));
        let mut template = enrolment.finish().unwrap();
        assert_eq!(template.models().count(), 2 * MAX_LINKS);
        for model in template.transmitters.iter_mut().flat_map(|one| &mut one.models) {
            let component = model.parameters.components[0];
            let full = model.changed(|link| {
                link.space.others = vec![component.centre; MAX_OTHERS];
                (link.components, link.candidates) =
                    (vec![component; MAX_COMPONENTS], vec![component; MAX_COMPONENTS]);
                link.drift = vec![(component, Some(u64::MAX)); MAX_DRIFT];
            });
            *model = full.unwrap().into();
        }
        template.transmitters[1].standing.candidate_since = Some(u64::MAX);
        assert_eq!(template.room_for_candidates(), 0);
        assert!(template.to_bytes().len() <= 128 << 10, "{}", template.to_bytes().len());
    }
}
