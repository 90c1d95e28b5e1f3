//! Memory and template sizes.

use allocation_counter::measure;
use cba_proto::csi::{Frame, Mac};
use csi_match::{Enrolment, MAX_TRANSMITTERS, Session, Strictness, Template};

use crate::{calibrated, changed, enrol, here, record};

#[test]
fn memory_stays_flat_for_a_recording_ten_times_as_long() {
    let frames = record(here().transmitters(1), 1800);
    let template = enrol(here().transmitters(1));
    let peaks = |frames: &[Frame]| {
        let enrolling = measure(|| {
            let mut enrolment = calibrated(here().transmitters(1));
            enrolment.add(frames);
            enrolment.finish().unwrap();
        });
        let proving = measure(|| {
            let mut session = Session::new(template.clone(), Strictness::Standard, crate::NOW);
            session.add(frames);
            assert!(session.finish().is_accepted());
        });
        (enrolling.bytes_max, proving.bytes_max)
    };
    let (short, long) = (peaks(&frames[..frames.len() / 10]), peaks(&frames));
    // Thinning leaves between 256 and 512 frames, which are held in several forms.
    assert!(short.0 < 3 << 20 && long.0 < 3 << 20, "{short:?} {long:?}");
    assert_eq!(short.1, long.1);
}

#[test]
fn endless_transmitters_do_not_exhaust_an_enrolment() {
    let frames = record(here().transmitters(1), 130);
    let used = measure(|| {
        let mut enrolment = Enrolment::new();
        for number in 0..300_u16 {
            let [high, low] = number.to_be_bytes();
            enrolment
                .add(&changed(frames.clone(), |frame| frame.link.transmitter = Mac([2, 0, 0, 0, high, low])));
        }
    });
    assert!(used.bytes_max < 13 << 20, "{used:?}");
}

#[test]
fn a_template_holds_the_best_sixteen_transmitters() {
    let template = enrol(here().transmitters(24));
    assert_eq!(template.transmitters().len(), MAX_TRANSMITTERS);
    assert!(template.transmitters().is_sorted());
}

#[test]
fn a_template_knows_its_memory() {
    let bytes = enrol(here()).to_bytes();
    let mut template = None;
    let held = measure(|| template = Template::from_bytes(&bytes).ok()).bytes_current as f64;
    let claimed = template.unwrap().memory() as f64;
    assert!((0.8..1.25).contains(&(claimed / held)), "{claimed} of {held}");
}
