//! What must not change a score, and what must never be compared.

use cba_proto::csi::{Band, Chip, Frame, Link, Width};
use csi_match::Outcome;
use num_complex::Complex32;

use crate::{calibrated_on, changed, enrol, finish, here, prove, record, try_enrol};

fn filter(frame: &mut Frame, factor: impl Fn(f32) -> Complex32) {
    for k in frame.link.subcarriers() {
        let bin = &mut frame.bins[frame.link.width.position(k)];
        let value = Complex32::new(bin[0].into(), bin[1].into()) * factor(k.into());
        *bin = [value.re, value.im].map(|part| part.round() as i16);
    }
}

#[test]
fn gain_phase_and_timing_do_not_change_a_score() {
    let radios =
        [(Chip::Bcm43455c0, Width::Mhz20), (Chip::Intel5300, Width::Mhz20), (Chip::Bcm4358, Width::Mhz80)];
    let mut random = fastrand::Rng::with_seed(1);
    for (chip, width) in radios {
        let place = here().chip(chip).width(width);
        let template = enrol(place);
        for frames in [0, 1].map(|at| record(place.place(at).seed(1), 4)) {
            let expected = prove(&template, &frames).score;
            let disturbed = changed(frames, |frame| {
                let peak = frame.bins.iter().flatten().map(|part| f32::from(*part).abs()).fold(1.0, f32::max);
                let gain = (2_000.0 + 18_000.0 * random.f32()) / peak;
                let (phase, slope) = (7.0 * random.f32(), random.f32() - 0.5);
                filter(frame, |k| Complex32::from_polar(gain, phase + slope * k));
            });
            let score = prove(&template, &disturbed).score;
            assert!((score - expected).abs() < 0.05, "{chip}: {score} for {expected}");
        }
    }
}

#[test]
fn another_strength_speaks_against_a_place() {
    let place = here().transmitters(1).snr_db(20.0);
    let template = enrol(place);
    let score = |db: i8| {
        prove(
            &template,
            &changed(record(place.seed(1), 4), |frame| frame.rssi = frame.rssi.map(|rssi| rssi + db)),
        )
        .score
    };
    assert!(score(0) - score(1) < 1.0 && score(0) - score(-10) > 4.0, "{:?}", [0, 1, -10].map(score));
}

#[test]
fn the_frame_rate_does_not_change_a_score() {
    let place = here().people(0).snr_db(20.0);
    for enrolment_rate in [1.0, 25.0] {
        let template = enrol(place.rate(enrolment_rate));
        for at in [0, 1] {
            let [slow, fast] =
                [2.0, 100.0].map(|rate| prove(&template, &record(place.place(at).seed(1).rate(rate), 4)));
            assert!((slow.score - fast.score).abs() <= 0.15 * fast.score, "{slow:?} {fast:?}");
            assert_eq!([slow.is_accepted(), fast.is_accepted()], [at == 0; 2]);
        }
    }
}

#[test]
fn a_receivers_filter_is_no_evidence() {
    // A DC notch, a bent phase and a right angle between the halves, all stronger than the echoes.
    let radio = |frames| {
        changed(frames, |frame| {
            let phase =
                |k: f32| 2.0 * (k / 58.0).powi(3) + if k > 0.0 { std::f32::consts::FRAC_PI_2 } else { 0.0 };
            filter(frame, |k| Complex32::cis(phase(k)) / Complex32::new(1.0, 2.0 / k));
        })
    };
    let place = here().transmitters(1).width(Width::Mhz40);
    let filtered = finish(calibrated_on(radio(record(place.walking(), 50))), &radio(record(place, 60)));
    let (plain, filtered) = (enrol(place), filtered.unwrap().into());
    for at in 0..10 {
        let frames = record(place.place(at).seed(1), 4);
        let (expected, actual) = (prove(&plain, &frames).score, prove(&filtered, &radio(frames)).score);
        assert!(
            if at == 0 { actual > 0.9 * expected } else { actual < 4.0 },
            "place {at}: {actual} for {expected}"
        );
    }
}

#[test]
fn a_direct_path_with_a_ripple_is_not_taken_for_a_place() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut draw = move || Complex32::new(random.f32() - 0.5, random.f32() - 0.5) * 2.0;
    let blank = record(here().transmitters(1).people(0), 44);
    for strength in [0.0, 0.02, 0.07, 0.15, 0.4, 1.5] {
        let mut place = || {
            let echoes: Vec<_> =
                (0..12_u8).map(|at| draw() * strength * (-f32::from(at) / 6.0).exp()).collect();
            changed(blank.clone(), |frame| {
                for k in frame.link.subcarriers() {
                    let turn = Complex32::cis(-0.05 * f32::from(k));
                    let channel =
                        echoes.iter().rev().fold(Complex32::ZERO, |sum, echo| sum * turn + echo) + 1.0;
                    let value = channel * (1.0 + 0.05 * (f32::from(k) / 4.0 + 1.0).cos()) + 0.02 * draw();
                    frame.bins[frame.link.width.position(k)] =
                        [value.re, value.im].map(|part| (1e3 * part) as i16);
                }
            })
        };
        let places: Vec<_> = (0..12).map(|_| place()).collect();
        let mut accepted = [0, 0];
        for (at, frames) in places.iter().enumerate() {
            let Ok(template) = try_enrol(&frames[..120]).map(Into::into) else { continue };
            for (other, frames) in places.iter().enumerate() {
                accepted[usize::from(other == at)] +=
                    u32::from(prove(&template, &frames[120..]).is_accepted());
            }
        }
        assert!(accepted[0] == 0 && (strength < 1.0 || accepted[1] >= 3), "{strength}: {accepted:?}");
    }
}

#[test]
fn frames_of_another_link_are_never_compared() {
    let place = here().width(Width::Mhz40);
    let template = enrol(place);
    let changes: [fn(&mut Link); 6] = [
        |link| link.chip = Chip::Bcm4339,
        |link| link.generation += 1,
        |link| link.channel += 4,
        |link| link.antenna = 1,
        |link| link.width = Width::Mhz80,
        |link| link.band = Band { width: Width::Mhz20, index: 0 },
    ];
    assert!(prove(&template, &record(place.seed(1), 10)).is_accepted());
    for change in changes {
        let verdict = prove(&template, &changed(record(place.seed(1), 10), |frame| change(&mut frame.link)));
        assert_eq!((verdict.outcome, verdict.score), (Outcome::TooLittleEvidence, 0.0));
    }
}

#[test]
fn a_narrow_frame_in_a_wide_receiver_is_matched_on_its_own_band() {
    let narrow = |frames| changed(frames, |frame| frame.link.band = Band { width: Width::Mhz20, index: 1 });
    let place = here().width(Width::Mhz80);
    let template = finish(calibrated_on(narrow(record(place.walking(), 50))), &narrow(record(place, 60)))
        .unwrap()
        .into();
    let verdicts = [0, 1].map(|at| prove(&template, &narrow(record(place.place(at).seed(1), 14))).outcome);
    assert_eq!(verdicts, [Outcome::Accepted, Outcome::Mismatch]);
}
