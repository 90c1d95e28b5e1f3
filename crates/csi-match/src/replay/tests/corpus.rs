//! On real captures.

use std::path::{Path, PathBuf};

use cba_proto::csi::Frame;
use cba_testkit::corpus;

use super::{Honest, ROUNDINGS, disguised, gain_corrected, is_replay, recording, rescaled};

fn entries(folder: &Path, wanted: impl Fn(&Path) -> bool) -> Vec<PathBuf> {
    let all = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = all.filter(|path| wanted(path)).collect();
    paths.sort();
    paths
}

fn read(path: &Path) -> Vec<Frame> {
    csi_capture::open(path).unwrap().map(|item| item.unwrap().1).collect()
}

/// Each place's early and late capture.
fn csu_places(csu: &Path) -> Vec<[Vec<Frame>; 2]> {
    let both = |place: &PathBuf| ["early.pcap", "late.pcap"].map(|name| read(&place.join(name)));
    entries(csu, Path::is_dir).iter().map(both).collect()
}

/// The format samples that name their chip.
fn other_chips(formats: &Path) -> Vec<PathBuf> {
    let is_capture = |name: &str| {
        !name.contains("expected")
            && ["esp32", "intel", "nexmon-4339", "nexmon-4366", "nexmon-43455"]
                .iter()
                .any(|start| name.starts_with(start))
    };
    entries(formats, |path| path.file_name().unwrap().to_str().is_some_and(is_capture))
}

/// The share of disguised stretches of 24 frames that are recognised.
fn recognised(captures: &[Vec<Frame>], disguise: impl Fn(&[Frame]) -> Vec<Frame>) -> f64 {
    let (mut caught, mut trials) = (0, 0);
    for frames in captures {
        let history = recording(frames).fingerprints();
        for stretch in frames.chunks_exact(24).take(8) {
            caught += u32::from(is_replay(&disguise(stretch), &history));
            trials += 1;
        }
    }
    f64::from(caught) / f64::from(trials)
}

#[test]
fn corpus_csu_honest_proofs_are_not_hit() {
    let Some(csu) = corpus("csu") else { return };
    let places = csu_places(&csu);
    for length in [8, 24, 200] {
        let mut honest = Honest::new();
        for [early, late] in &places {
            honest.history.clear();
            honest.enrol(early);
            late.chunks(length).for_each(|proof| honest.prove(proof));
        }
        honest.assert_margin(&format!("csu, {length} frames"));
    }
}

#[test]
fn corpus_csu_honest_proofs_are_not_hit_by_thousands_before_them() {
    let Some(csu) = corpus("csu") else { return };
    let mut honest = Honest::new();
    csu_places(&csu)
        .iter()
        .flatten()
        .flat_map(|frames| frames.chunks(20))
        .for_each(|proof| honest.prove(proof));
    honest.assert_margin("csu, all places as one device");
}

#[test]
fn corpus_polyu_honest_proofs_are_not_hit() {
    let Some(polyu) = corpus("polyu") else { return };
    for place in entries(&polyu, Path::is_dir) {
        let mut honest = Honest::new();
        for path in entries(&place, Path::is_file) {
            read(&path).chunks(48).for_each(|proof| honest.prove(proof));
        }
        honest.assert_margin(&format!("polyu {}", place.file_name().unwrap().display()));
    }
}

#[test]
fn corpus_honest_proofs_of_other_chips_are_not_hit() {
    let Some(formats) = corpus("formats") else { return };
    let mut honest = Honest::new();
    for path in other_chips(&formats) {
        let frames = read(&path);
        for length in [8, 24] {
            honest.history.clear();
            frames.chunks(length).for_each(|proof| honest.prove(proof));
        }
    }
    honest.assert_margin("format samples");
}

#[test]
fn corpus_csu_replays_are_recognised_across_gains() {
    let Some(csu) = corpus("csu") else { return };
    let enrolments: Vec<_> = csu_places(&csu).into_iter().map(|[early, _]| early).collect();
    for gain in [
        0.005, 0.03, 0.1, 0.15, 0.18, 0.19, 0.2, 0.21, 0.22, 0.23, 0.24, 0.25, 0.3, 0.5, 0.9, 1.0, 1.7, 10.0,
        20.0,
    ] {
        let share = recognised(&enrolments, |frames| disguised(frames, gain));
        println!("csu, gain {gain}: {:.1}% recognised", 100.0 * share);
        assert_eq!(share, 1.0, "at a gain of {gain}");
    }
}

#[test]
fn corpus_csu_short_replays_are_recognised_however_they_were_rounded() {
    let Some(csu) = corpus("csu") else { return };
    let enrolments: Vec<_> = csu_places(&csu).into_iter().map(|[early, _]| early).collect();
    for gain in [0.1, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8, 2.0] {
        let shares =
            ROUNDINGS.map(|round| recognised(&enrolments, |frames| rescaled(&frames[..8], gain, round)));
        println!("csu, 8 frames, gain {gain}: {:.1?}% recognised", shares.map(|share| 100.0 * share));
        // From 0.2 to 0.3, rounding is as strong as the noise of the quietest links.
        let least = if (0.2..=0.3).contains(&gain) { 0.99 } else { 1.0 };
        assert!(shares.iter().all(|&share| share >= least), "at a gain of {gain}");
    }
}

#[test]
fn corpus_csu_parts_of_an_earlier_proof_are_recognised() {
    let Some(csu) = corpus("csu") else { return };
    for [early, late] in csu_places(&csu) {
        let history = [recording(&early).fingerprints(), recording(&late[..16]).fingerprints()].concat();
        assert!(is_replay(&disguised(&late[..8], 0.5), &history), "cut short");
        assert!(is_replay(&disguised(&late[8..32], 0.7), &history), "partly fresh");
        assert!(is_replay(&disguised(&late, 1.3), &history), "mostly fresh");
        assert!(is_replay(&late[14..], &history), "two old frames");
    }
}

#[test]
fn corpus_8_bit_replays_are_recognised_rescaled_and_in_part_rotated() {
    let Some(formats) = corpus("formats") else { return };
    for chip in ["esp32", "intel"] {
        let paths = other_chips(&formats);
        let of_chip =
            paths.iter().filter(|path| path.file_name().unwrap().to_string_lossy().starts_with(chip));
        let captures: Vec<_> = of_chip.map(|path| read(path)).collect();
        for gain in [0.2, 0.3, 0.5, 0.8, 0.99, 1.0, 1.2, 1.5, 2.0, 50.0] {
            let shares = ROUNDINGS.map(|round| recognised(&captures, |frames| rescaled(frames, gain, round)));
            println!("{chip}, plain, gain {gain}: {:.0?}% recognised", shares.map(|share| 100.0 * share));
            // An honest ESP32 may print values of 2 or 3, and those fit many frames.
            let least = if chip == "esp32" && gain < 0.3 { 0.5 } else { 1.0 };
            assert!(shares.iter().all(|&share| share >= least), "{chip} at a gain of {gain}");
        }
        for gain in [0.5, 0.8, 1.0, 1.5, 2.0, 3.0, 50.0] {
            let share = recognised(&captures, |frames| disguised(frames, gain));
            println!("{chip}, rotated, gain {gain}: {:.0}% recognised", 100.0 * share);
            assert!(gain < 3.0 || share == 1.0, "{chip} at a gain of {gain}");
        }
    }
}

#[test]
fn corpus_occupied_honest_proofs_are_not_hit() {
    let Some(occupied) = corpus("occupied") else { return };
    let mut honest = Honest::new();
    for link in entries(&occupied, |path| path.is_dir() && !path.ends_with("settled")) {
        honest.history.clear();
        for take in entries(&link, Path::is_file) {
            read(&take).chunks(24).for_each(|proof| honest.prove(proof));
        }
    }
    honest.assert_margin("occupied");
}

#[test]
fn corpus_frames_that_were_printed_at_one_gain_are_recognised_at_another() {
    let Some(occupied) = corpus("occupied") else { return };
    let links = entries(&occupied, |path| path.is_dir() && !path.ends_with("settled"));
    let takes = Vec::from_iter(links.iter().map(|link| read(&entries(link, Path::is_file)[0])));
    for seen_at in [0.5_f64, 0.8, 1.4, 2.5, 3.7, 8.4] {
        let histories = takes.iter().map(|raw| recording(&rescaled(raw, seen_at, f64::trunc)).fingerprints());
        let histories = Vec::from_iter(histories);
        for gain in [0.5, 1.0, 1.3, 1.7, 3.3, 20.0].into_iter().filter(|&gain| seen_at.max(gain) >= 1.0) {
            let replays = takes.iter().zip(&histories).flat_map(|(raw, history)| {
                raw.chunks_exact(24)
                    .take(4)
                    .map(move |stretch| is_replay(&rescaled(stretch, gain, f64::trunc), history))
            });
            let missed = replays.filter(|is_recognised| !is_recognised).count();
            assert_eq!(missed, 0, "seen at {seen_at}, replayed at {gain}");
        }
    }
}

#[test]
fn corpus_gain_corrected_replays_are_recognised_and_honest_proofs_are_not_hit() {
    let Some(occupied) = corpus("occupied") else { return };
    let links = entries(&occupied, |path| path.is_dir() && !path.ends_with("settled"));
    let takes =
        |link: &PathBuf| Vec::from_iter(entries(link, Path::is_file).iter().take(8).map(|take| read(take)));
    let links: Vec<_> = links.iter().map(takes).collect();
    for usual in [0.5, 1.0, 4.0, 30.0] {
        let mut honest = Honest::new();
        for takes in &links {
            honest.history.clear();
            let takes: Vec<_> = takes.iter().map(|take| gain_corrected(take, usual)).collect();
            takes.iter().flat_map(|take| take.chunks(24)).for_each(|proof| honest.prove(proof));
            for gain in [0.3 / f64::from(usual), 1.0 / f64::from(usual), 0.7, 1.0, 2.0] {
                let shares =
                    ROUNDINGS.map(|round| recognised(&takes[..2], |frames| rescaled(frames, gain, round)));
                assert_eq!(shares, [1.0; 4], "corrected by {usual}, replayed at {gain}");
            }
        }
        honest.assert_margin(&format!("occupied, corrected by about {usual}"));
    }
}
