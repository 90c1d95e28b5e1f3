//! Frames that measure nothing, or that no radio sends.

use cba_proto::csi::{Band, Frame, Iq, Width};
use csi_match::{Outcome, Strictness, Unfit};

use crate::{changed, enrol, here, prove, record, session, try_enrol};

fn filled(mut value: impl FnMut(u32) -> Iq) -> Vec<Frame> {
    changed(record(here().seed(1), 60), |frame| frame.bins.fill_with(|| value(frame.millis)))
}

#[test]
fn frames_without_a_channel_neither_enrol_nor_prove() {
    let template = enrol(here());
    let mut random = fastrand::Rng::with_seed(1);
    let mut rail = |high: i16| if random.bool() { high } else { -high - 1 };
    let recordings = [
        ("none", Vec::new()),
        ("empty", changed(record(here(), 60), |frame| frame.bins.clear())),
        ("zero", filled(|_| [0, 0])),
        ("constant", filled(|_| [300, -20])),
        ("flat", filled(|millis| [(millis % 999) as i16, 7])),
        ("saturated", filled(|_| [i16::MIN; 2])),
        ("clipped", filled(|_| [rail(i16::MAX), rail(i16::MAX)])),
        ("clipped at 8 bits", filled(|_| [rail(127), rail(127)])),
    ];
    for (name, frames) in recordings {
        let unfit = if frames.is_empty() { Unfit::NoFrames } else { Unfit::Blank };
        assert_eq!(try_enrol(&frames), Err(unfit), "{name}");
        let verdict = session(&template, &frames, Strictness::Lenient).finish();
        assert_eq!((verdict.outcome, verdict.score), (Outcome::TooLittleEvidence, 0.0), "{name}");
    }
}

#[test]
fn a_radio_stuck_on_a_true_frame_neither_enrols_nor_proves() {
    let place = here().transmitters(1);
    let bins = record(place, 1)[0].bins.clone();
    let stuck = changed(record(place, 60), |frame| frame.bins.clone_from(&bins));
    assert_eq!(try_enrol(&stuck), Err(Unfit::Frozen));
    assert_eq!(prove(&enrol(place), &stuck).outcome, Outcome::TooLittleEvidence);
}

#[test]
fn noise_neither_enrols_nor_proves() {
    let template = enrol(here());
    let mut random = fastrand::Rng::with_seed(1);
    for peak in [1, 100, i16::MAX] {
        let noise = filled(|_| [random.i16(-peak..=peak), random.i16(-peak..=peak)]);
        assert_eq!(try_enrol(&noise), Err(Unfit::Noisy));
        assert_eq!(prove(&template, &noise).outcome, Outcome::Mismatch);
    }
}

#[test]
fn a_junk_bin_does_not_make_places_alike() {
    let place = here().transmitters(1);
    let with_junk = |times: i16, frames| {
        changed(frames, |frame| {
            frame.bins[5] =
                [frame.bins.iter().map(|bin| bin[0].abs() / 2).max().unwrap().saturating_mul(times), 0]
        })
    };
    assert_eq!(try_enrol(&with_junk(50, record(place, 60))), Err(Unfit::Blank));
    for times in 0..10 {
        if let Ok(template) = try_enrol(&with_junk(times, record(place, 60))).map(Into::into) {
            let is_accepted =
                |at| prove(&template, &with_junk(times, record(place.place(at), 14))).is_accepted();
            assert!(!(1..10).any(is_accepted), "{times}");
        }
    }
}

#[test]
fn damaged_frames_give_finite_numbers() {
    let template = enrol(here());
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let kinds = random.u8(1..=8);
        let frames =
            changed(record(here().place(1), 30), |frame| match (seed as u8 + random.u8(..kinds)) % 8 {
                0 => frame
                    .bins
                    .iter_mut()
                    .for_each(|bin| *bin = if random.u8(..40) == 0 { [i16::MIN; 2] } else { [0; 2] }),
                1 => frame
                    .bins
                    .iter_mut()
                    .enumerate()
                    .for_each(|(at, bin)| *bin = [i16::from(at % 2 == 0) * frame.millis as i16, 0]),
                2 => frame.bins.resize(random.usize(..300), [1, 2]),
                3 => frame.millis = random.u32(..),
                4 => frame.link.antenna = random.u8(..),
                5 => frame.link.band = Band { width: Width::Mhz80, index: random.u8(..) },
                6 => frame.link.band.index = random.u8(..),
                _ => frame.bins[random.usize(..64)] = [i16::MAX, i16::MIN],
            });
        let own = try_enrol(&frames).ok().map(Into::into);
        for template in own.iter().chain([&template]) {
            let mut session = session(template, &frames, Strictness::Lenient);
            let (verdict, explanation) = (session.finish(), session.explanation());
            let printed = format!("{verdict:?} {explanation:?} {:?}", session.learn());
            assert!(!printed.contains("NaN") && !printed.contains("inf"), "seed {seed}: {printed}");
        }
        assert!(!prove(&template, &frames).is_accepted(), "seed {seed}");
    }
}
