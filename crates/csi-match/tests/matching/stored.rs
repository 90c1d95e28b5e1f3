//! The stored form of a template.

use cba_proto::csi::Frame;
use csi_capture::sim::{RoomSize, transmitter};
use csi_match::{Calibration, CalibrationError, Enrolment, Strictness, Template, TemplateError};

use crate::device::{DAY, Device};
use crate::{enrol, finish, here, prove, record, session, try_calibrate};

/// Written by release 0.1 from the simulator, with a proof from the same place. Later releases must read them.
const TEMPLATE: &[u8] = include_bytes!("../fixtures/template-v1.bin");
const PROOF: &[u8] = include_bytes!("../fixtures/proof-v1.bin");

#[test]
fn a_template_of_version_1_still_recognises_its_place() {
    let template = Template::from_bytes(TEMPLATE).unwrap();
    assert_eq!(template.transmitters(), [transmitter(0), transmitter(1)]);
    let template = template.into();
    let verdict = prove(&template, &postcard::from_bytes::<Vec<Frame>>(PROOF).unwrap());
    assert!(verdict.is_accepted() && verdict.score > 10.0, "{verdict:?}");
    assert!(!prove(&template, &record(here().place(1), 20)).is_accepted());
}

#[test]
fn an_earlier_template_that_rests_on_its_radios_earns_nothing() {
    let template = Template::from_bytes(include_bytes!("../fixtures/template-v1-small-room.bin")).unwrap();
    let stored = Template::from_bytes(&template.to_bytes()).unwrap();
    assert!(stored.is_unsafe() && !stored.can_meet(Strictness::Lenient) && stored.transmitters().len() == 2);
    assert!(stored.assessment().contains("cba calibrate"), "{}", stored.assessment());
    assert!(!Template::from_bytes(TEMPLATE).unwrap().is_unsafe());

    let (mut device, place) = (Device::new(stored.into()), here().room_size(RoomSize::Small).room(3));
    assert!((1..=5).all(|seed| !device.settle(place.seed(seed))));
    device.confirm();
    assert_eq!(prove(&device.template, &record(place, 20)).score, 0.0);
}

/// The same for version 2, with all that settling and drift could teach, and a candidate transmitter.
const TEMPLATE_2: &[u8] = include_bytes!("../fixtures/template-v2.bin");
const PROOF_2: &[u8] = include_bytes!("../fixtures/proof-v2.bin");
/// The same for version 3, and a calibration of its room.
const TEMPLATE_3: &[u8] = include_bytes!("../fixtures/template-v3.bin");
const PROOF_3: &[u8] = include_bytes!("../fixtures/proof-v3.bin");
const CALIBRATION: &[u8] = include_bytes!("../fixtures/calibration-v1.bin");

#[test]
#[ignore = "writes the fixtures of a new version, which are then never rewritten"]
fn write_fixtures() {
    let place = here().transmitters(2);
    let mut device = Device::enrol(place);
    device.settle(place.occupants(1).seed(1));
    device.confirm();
    device.heartbeat(place.transmitters(3).seed(2));
    device.now += 20 * DAY;
    device.heartbeat(place.transmitters(3).day(20).seed(3));
    device.settle(place.occupants(2).seed(4));
    device.now += 2 * DAY;
    device.settle(place.occupants(3).seed(6));
    let proof = postcard::to_allocvec(&record(place.seed(5), 6)).unwrap();
    let calibration = try_calibrate(&record(place.walking(), 20)).unwrap().to_bytes();
    for (name, bytes) in
        [("template-v3", device.template.to_bytes()), ("proof-v3", proof), ("calibration-v1", calibration)]
    {
        let path = format!("{}/tests/fixtures/{name}.bin", env!("CARGO_MANIFEST_DIR"));
        std::fs::write(path, bytes).unwrap();
    }
}

#[test]
fn a_template_of_version_2_still_recognises_its_place() {
    let template = Template::from_bytes(TEMPLATE_2).unwrap();
    assert_eq!(template.transmitters(), [transmitter(0), transmitter(1)]);
    let template = template.into();
    let verdict = prove(&template, &postcard::from_bytes::<Vec<Frame>>(PROOF_2).unwrap());
    assert!(verdict.is_accepted() && verdict.score > 10.0, "{verdict:?}");
    assert!(!prove(&template, &record(here().place(1), 20)).is_accepted());
}

#[test]
fn what_settling_taught_a_template_of_version_2_waits_for_the_operator() {
    let mut device = Device::new(Template::from_bytes(TEMPLATE_2).unwrap().into());
    assert!(device.template.unconfirmed_since().is_some());
    let taught = record(here().transmitters(2).occupants(2).seed(4), 20);
    let (before, discarded) = (prove(&device.template, &taught).score, device.template.without_unconfirmed());
    assert_eq!(prove(&discarded.into(), &taught).score, before);
    device.confirm();
    let after = prove(&device.template, &taught).score;
    assert!(after > before + 2.0, "{before} and {after}");
}

#[test]
fn a_template_of_version_2_that_never_settled_waits_for_nothing() {
    let template = Template::from_bytes(include_bytes!("../fixtures/template-v2-unsettled.bin")).unwrap();
    assert_eq!((template.is_unsafe(), template.unconfirmed_since()), (false, None));
}

#[test]
fn a_template_of_version_3_and_a_calibration_of_version_1_still_serve() {
    let (place, proof) = (here().transmitters(2), postcard::from_bytes::<Vec<Frame>>(PROOF_3).unwrap());
    let calibrated = Enrolment::new().calibrated(Calibration::from_bytes(CALIBRATION).unwrap().into());
    let stored = Template::from_bytes(TEMPLATE_3).unwrap();
    assert!(stored.unconfirmed_since().is_some());
    for template in [stored, finish(calibrated, &record(place, 60)).unwrap()] {
        assert!(template.assessment().contains("; calibrated"));
        let template = template.into();
        assert!(
            prove(&template, &proof).is_accepted()
                && !prove(&template, &record(place.place(1), 20)).is_accepted()
        );
    }
}

#[test]
fn a_calibration_that_is_cut_altered_or_newer_causes_no_harm() {
    let read = Calibration::from_bytes;
    assert_eq!(read(CALIBRATION).unwrap().to_bytes(), CALIBRATION);
    assert!(
        (0..CALIBRATION.len())
            .step_by(97)
            .all(|end| read(&CALIBRATION[..end]) == Err(CalibrationError::Damaged))
    );
    assert_eq!(read(b"CSIC\x02"), Err(CalibrationError::Newer(2)));
    let frames = record(here().transmitters(2), 22);
    for at in (5..40).chain((40..CALIBRATION.len()).step_by(1999)) {
        let mut bytes = CALIBRATION.to_vec();
        bytes[at] ^= 0x55;
        let enrolled =
            read(&bytes).ok().and_then(|read| finish(Enrolment::new().calibrated(read.into()), &frames).ok());
        assert!(
            enrolled
                .is_none_or(|template| !prove(&template.into(), &record(here().place(1), 14)).is_accepted())
        );
    }
}

#[test]
fn storing_loses_nothing() {
    let template = enrol(here().antennas(2));
    assert_eq!(Template::from_bytes(&template.to_bytes()).as_ref(), Ok(&*template));
}

#[test]
fn a_newer_version_is_refused_by_name() {
    let mut bytes = TEMPLATE.to_vec();
    bytes[4] = 4;
    let error = Template::from_bytes(&bytes).unwrap_err();
    assert_eq!(error, TemplateError::Newer(4));
    assert!(error.to_string().contains("version 4"));
}

#[test]
fn a_cut_or_lengthened_template_is_refused() {
    for whole in [TEMPLATE, TEMPLATE_2, TEMPLATE_3] {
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
    // Earlier versions are fitted anew each time, so they are altered in fewer places.
    let places =
        |whole: &'static [u8], step| (0..whole.len()).step_by(step).chain(0..40).map(move |at| (whole, at));
    for (whole, at) in places(TEMPLATE, 53).chain(places(TEMPLATE_2, 53)).chain(places(TEMPLATE_3, 3)) {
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
