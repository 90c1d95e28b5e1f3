//! The stored form of a template.

use cba_proto::csi::Frame;
use csi_capture::sim::{RoomSize, transmitter};
use csi_match::{Strictness, Template, TemplateError};

use crate::device::{DAY, Device};
use crate::{enrol, here, prove, record, session};

/// Written by release 0.1 from the simulator, with a proof from the same place. Later releases must read them.
const TEMPLATE: &[u8] = include_bytes!("../fixtures/template-v1.bin");
const PROOF: &[u8] = include_bytes!("../fixtures/proof-v1.bin");

#[test]
fn a_template_of_version_1_still_recognises_its_place() {
    let template = Template::from_bytes(TEMPLATE).unwrap();
    assert_eq!(template.transmitters(), [transmitter(0), transmitter(1)]);
    let template = template.into();
    let verdict = prove(&template, &postcard::from_bytes::<Vec<Frame>>(PROOF).unwrap());
    assert!(verdict.is_accepted() && verdict.score > 15.0, "{verdict:?}");
    assert!(!prove(&template, &record(here().place(1), 20)).is_accepted());
}

#[test]
fn a_template_of_version_1_with_few_echoes_goes_on_proving_and_warns() {
    let template = Template::from_bytes(include_bytes!("../fixtures/template-v1-small-room.bin")).unwrap();
    let stored = Template::from_bytes(&template.to_bytes()).unwrap();
    assert!(stored.assessment().contains("release 0.1"), "{}", stored.assessment());
    assert!(!Template::from_bytes(TEMPLATE).unwrap().assessment().contains("release 0.1"));

    let (template, place) = (stored.into(), here().room_size(RoomSize::Small).room(3));
    assert!((1..=5).all(|seed| prove(&template, &record(place.seed(seed), 20)).is_accepted()));
    assert!((1..=20).all(|other| !prove(&template, &record(place.place(other), 20)).is_accepted()));
}

/// The same for version 2, with a state of each origin and a spare transmitter.
const TEMPLATE_2: &[u8] = include_bytes!("../fixtures/template-v2.bin");
const PROOF_2: &[u8] = include_bytes!("../fixtures/proof-v2.bin");

#[test]
#[ignore = "writes the fixtures of a new version, which are then never rewritten"]
fn write_fixtures() {
    let place = here().transmitters(2);
    let mut device = Device::enrol(place);
    device.settle(place.occupants(1).seed(1));
    device.heartbeat(place.transmitters(3).seed(2));
    device.now += 20 * DAY;
    device.heartbeat(place.transmitters(3).day(20).seed(3));
    device.settle(place.occupants(2).seed(4));
    device.now += 2 * DAY;
    device.settle(place.occupants(3).seed(6));
    let proof = postcard::to_allocvec(&record(place.seed(5), 6)).unwrap();
    for (name, bytes) in [("template", device.template.to_bytes()), ("proof", proof)] {
        let path = format!("{}/tests/fixtures/{name}-v2.bin", env!("CARGO_MANIFEST_DIR"));
        std::fs::write(path, bytes).unwrap();
    }
}

#[test]
fn a_template_of_version_2_still_recognises_its_place() {
    let template = Template::from_bytes(TEMPLATE_2).unwrap();
    assert_eq!(template.transmitters(), [transmitter(0), transmitter(1)]);
    let template = template.into();
    let verdict = prove(&template, &postcard::from_bytes::<Vec<Frame>>(PROOF_2).unwrap());
    assert!(verdict.is_accepted() && verdict.score > 12.0, "{verdict:?}");
    assert!(!prove(&template, &record(here().place(1), 20)).is_accepted());
}

#[test]
fn storing_loses_nothing() {
    let template = enrol(here().antennas(2));
    assert_eq!(Template::from_bytes(&template.to_bytes()).as_ref(), Ok(&*template));
}

#[test]
fn a_newer_version_is_refused_by_name() {
    let mut bytes = TEMPLATE.to_vec();
    bytes[4] = 3;
    let error = Template::from_bytes(&bytes).unwrap_err();
    assert_eq!(error, TemplateError::Newer(3));
    assert!(error.to_string().contains("version 3"));
}

#[test]
fn a_cut_or_lengthened_template_is_refused() {
    for whole in [TEMPLATE, TEMPLATE_2] {
        assert!(
            (0..whole.len()).all(|end| Template::from_bytes(&whole[..end]) == Err(TemplateError::Damaged))
        );
        assert_eq!(Template::from_bytes(&[whole, &[0]].concat()), Err(TemplateError::Damaged));
    }
    assert_eq!(Template::from_bytes(b"CSIT\x01\x00"), Err(TemplateError::Damaged));
}

#[test]
fn an_altered_template_is_refused_or_gives_finite_scores() {
    let frames: Vec<Frame> = postcard::from_bytes(PROOF).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    // Version 1 is fitted anew each time, so it is altered in fewer places.
    let places =
        |whole: &'static [u8], step| (0..whole.len()).step_by(step).chain(0..40).map(move |at| (whole, at));
    for (whole, at) in places(TEMPLATE, 53).chain(places(TEMPLATE_2, 3)) {
        let mut bytes = whole.to_vec();
        bytes[at] ^= random.u8(1..);
        match Template::from_bytes(&bytes) {
            Ok(template) => {
                assert!(session(&template.into(), &frames, Strictness::Standard).finish().score.is_finite())
            }
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 100, "{refused}");
}
