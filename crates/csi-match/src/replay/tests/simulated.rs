//! On simulated channels.

use cba_proto::csi::{Chip, Frame, Width};
use csi_capture::sim::{RoomSize, Simulation};

use super::{Honest, ROUNDINGS, disguised, gain_corrected, is_replay, recording, rescaled};
use crate::replay::{HistoryError, MAX_FRAMES, Recording};

fn frames(simulation: Simulation, count: usize) -> Vec<Frame> {
    let frames: Vec<_> = simulation.seconds(36_000).frames().take(count).collect();
    assert_eq!(frames.len(), count);
    match frames[0].link.chip {
        // The simulator gives every chip a Raspberry Pi's amplitudes.
        Chip::Esp32 | Chip::Intel5300 => rescaled(&frames, 0.04, f64::round),
        _ => frames,
    }
}

#[test]
fn thousands_of_honest_proofs_in_a_still_room_are_not_hit() {
    let mut honest = Honest::new();
    let still = Simulation::default().people(0).transmitters(1);
    frames(still, 2000 * 16).chunks(16).for_each(|proof| honest.prove(proof));
    honest.assert_margin("simulated, still room");
}

#[test]
fn honest_proofs_in_a_crowd_are_not_hit() {
    let (mut honest, small) = (Honest::new(), Simulation::default().room_size(RoomSize::Small).room(3));
    honest.enrol(&frames(small.transmitters(1).people(0), 400));
    (1..=40).for_each(|seed| honest.prove(&frames(small.transmitters(1).occupants(8).seed(seed), 56)));
    honest.assert_margin("simulated, crowd");
}

#[test]
fn honest_proofs_are_not_hit_at_any_noise_level() {
    for chip in [Chip::Bcm43455c0, Chip::Esp32, Chip::Intel5300] {
        for snr in [5.0, 28.0, 40.0, 55.0] {
            let mut honest = Honest::new();
            let still = Simulation::default().people(0).chip(chip).snr_db(snr);
            frames(still, 2400).chunks(24).for_each(|proof| honest.prove(proof));
            honest.assert_margin(&format!("simulated {chip} at {snr} dB"));
        }
    }
}

/// Steps come 3 dB apart. Of 50 rooms, these are among those whose honest frames a long step makes most alike.
#[test]
fn long_honest_proofs_are_not_hit_wherever_the_noise_falls_between_two_steps() {
    for (room, snr) in [8, 9, 24, 35].into_iter().flat_map(|room| [27.0, 28.0, 29.0].map(|snr| (room, snr))) {
        let mut honest = Honest::new();
        let still = Simulation::default().room(room).people(0).transmitters(1).rate(4.0).snr_db(snr);
        let heard = frames(still, 700 + 15 * 340);
        honest.enrol(&heard[..700]);
        heard[700..].chunks(340).for_each(|proof| honest.prove(proof));
        honest.assert_margin(&format!("simulated room {room} at {snr} dB"));
    }
}

#[test]
fn disguised_replays_are_recognised_at_every_width() {
    for width in [Width::Mhz20, Width::Mhz40, Width::Mhz80] {
        let seen = frames(Simulation::default().channel(36).width(width), 600);
        let history = recording(&seen).fingerprints();
        for gain in [0.01, 0.1, 0.2, 0.5, 1.0, 3.0, 15.0] {
            assert!(is_replay(&disguised(&seen[100..124], gain), &history), "{width:?} at {gain}");
        }
    }
}

#[test]
fn rescaled_and_clipped_8_bit_frames_are_recognised_and_fresh_ones_are_not() {
    for chip in [Chip::Esp32, Chip::Intel5300] {
        let seen = frames(Simulation::default().chip(chip), 2400);
        let fresh = frames(Simulation::default().chip(chip).seed(1), 200);
        let history = recording(&seen).fingerprints();
        for (gain, round) in
            [0.5, 0.8, 1.3, 5.0].into_iter().flat_map(|gain| ROUNDINGS.map(|round| (gain, round)))
        {
            let mut copy = rescaled(&seen[100..108], gain, round);
            copy.iter_mut()
                .flat_map(|frame| frame.bins.as_flattened_mut())
                .for_each(|part| *part = (*part).clamp(-128, 127));
            assert!(is_replay(&copy, &history), "{chip} at {gain}");
            assert!(!is_replay(&rescaled(&fresh, gain, round), &history), "fresh {chip} at {gain}");
        }
    }
}

#[test]
fn gain_corrected_frames_are_recognised_and_fresh_ones_are_not() {
    let raw = frames(Simulation::default().chip(Chip::Esp32).people(0).transmitters(1), 2400);
    for usual in [0.5, 1.0, 8.0] {
        let (seen, mut honest) = (gain_corrected(&raw, usual), Honest::new());
        seen.chunks(24).for_each(|proof| honest.prove(proof));
        honest.assert_margin(&format!("simulated, corrected by about {usual}"));
        for (gain, round) in [0.5, 1.0, 3.0].into_iter().flat_map(|gain| ROUNDINGS.map(|round| (gain, round)))
        {
            let copy = rescaled(&seen[100..124], gain / f64::from(usual), round);
            assert!(is_replay(&copy, &honest.history), "corrected by {usual}, replayed at {gain}");
        }
    }
}

#[test]
fn a_quiet_8_bit_radio_whose_phase_stands_still_is_not_hit() {
    let mut still = vec![frames(Simulation::default().chip(Chip::Esp32), 1).remove(0); 2400];
    let noise = frames(Simulation::default(), 2400);
    for (frame, noise) in still.iter_mut().zip(&noise) {
        for (part, noise) in frame.bins.as_flattened_mut().iter_mut().zip(noise.bins.as_flattened()) {
            *part += i16::from(noise % 6 == 0);
        }
    }
    let mut honest = Honest::new();
    still.chunks(24).for_each(|proof| honest.prove(proof));
    honest.assert_margin("simulated, still phase");
    assert!(is_replay(&still[..8], &honest.history));
}

#[test]
fn a_fresh_recording_may_have_another_gain() {
    let history = recording(&frames(Simulation::default(), 600)).fingerprints();
    let fresh = frames(Simulation::default().seed(1), 48);
    for gain in [0.3, 0.5, 4.0] {
        assert!(!is_replay(&disguised(&fresh, gain), &history), "at {gain}");
    }
}

#[test]
fn a_few_old_frames_among_fresh_ones_are_recognised() {
    let seen = frames(Simulation::default(), 600);
    let history = recording(&seen).fingerprints();
    let fresh = frames(Simulation::default().seed(1), 200);
    assert!(!is_replay(&[&fresh, &seen[..1]].concat(), &history), "a radio may repeat one frame");
    assert!(is_replay(&[&fresh, &seen[..2]].concat(), &history));
    assert!(is_replay(&[fresh, disguised(&seen[..5], 0.6)].concat(), &history));
}

#[test]
fn one_old_frame_sent_over_and_over_is_recognised() {
    let seen = frames(Simulation::default(), 24);
    assert!(is_replay(&disguised(&vec![seen[5].clone(); 24], 2.0), &recording(&seen).fingerprints()));
}

#[test]
fn a_long_recording_is_bounded_and_recognised_from_start_to_end() {
    let seen = frames(Simulation::default(), 3 * MAX_FRAMES);
    let history = recording(&seen).fingerprints();
    assert!(history.len() <= 64 * 1024);
    let coarse = frames(Simulation::default().chip(Chip::Esp32), MAX_FRAMES);
    for frames in [&coarse, &gain_corrected(&coarse, 20.0)] {
        assert!(recording(frames).fingerprints().len() <= 128 * 1024);
    }
    assert!(seen.chunks(48).all(|stretch| is_replay(stretch, &history)));
}

#[test]
fn frames_without_a_channel_leave_nothing() {
    let mut odd = frames(Simulation::default(), 3);
    odd[0].bins.fill([0, 0]);
    odd[1].bins.truncate(5);
    odd[2].link.band.index = 9;
    assert_eq!(recording(&odd).fingerprints(), []);
    assert!(!is_replay(&odd, &recording(&frames(Simulation::default(), 24)).fingerprints()));
}

#[test]
fn extreme_values_are_recognised() {
    let mut extreme = frames(Simulation::default(), 8);
    for (position, frame) in extreme.iter_mut().enumerate() {
        frame.bins.fill([0, 0]);
        frame.bins[10 + position] = [i16::MIN; 2];
    }
    assert!(is_replay(&extreme, &recording(&extreme).fingerprints()));
}

#[test]
fn damaged_and_newer_histories_are_errors() {
    let stored = recording(&frames(Simulation::default().transmitters(1), 8)).fingerprints();
    for cut in 1..stored.len() {
        assert_eq!(Recording::new().is_replay([&stored[..cut]]), Err(HistoryError::Damaged));
    }
    assert_eq!(Recording::new().is_replay([[1, 200, 0, 0]]), Err(HistoryError::Damaged));
    assert_eq!(Recording::new().is_replay([stored, vec![2, 0, 0, 0]]), Err(HistoryError::Newer(2)));
}

/// The fixture is the postcard of 12 simulated frames of a Pi, 12 of an ESP32, and version 1's fingerprints.
#[test]
fn version_1_fingerprints_still_recognise_their_frames() {
    let (seen, history): (Vec<Frame>, Vec<u8>) =
        postcard::from_bytes(include_bytes!("version-1.bin")).unwrap();
    assert!(seen.chunks(2).all(|two| is_replay(two, &history)));
    assert!(is_replay(&rescaled(&seen[12..], 0.4, f64::round), &history));
}

#[test]
fn an_esp32_may_repeat_one_frame_with_both_its_fields() {
    let both = |seed| {
        let esp32 = Simulation::default().chip(Chip::Esp32).transmitters(1).seed(seed);
        let [legacy, ht] = [esp32, esp32.width(Width::Mhz40)].map(|field| frames(field, 24));
        Vec::from_iter(legacy.into_iter().zip(ht).flat_map(<[Frame; 2]>::from))
    };
    let (seen, fresh) = (both(0), both(1));
    let history = recording(&seen).fingerprints();
    assert!(!is_replay(&[&seen[46..], &fresh].concat(), &history));
    assert!(is_replay(&[&seen[44..], &fresh].concat(), &history));
}
