//! Times the matcher's scoring on one thread and prints the figures as JSON.
//!
//! `scoring FOLDER settled|hopping|enrolled` also leaves the model, the frames and their scores in FOLDER for a peer.

use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;
use std::{env, fs};

use anyhow::{Result, bail, ensure};
use cba_benches::{calibrated, calibrated_hopping, decide, enrol, hopping, place, score, settled};
use cba_proto::csi::{Frame, Width, bins_to_bytes};
use csi_match::bench::Scorer;
use serde_json::{Map, json};

const FRAMES: u32 = 2048;
/// The patterns that the kernel alone is timed on.
const KERNEL_FRAMES: usize = 256;
const PEAK_STEPS: usize = 4000;
const REPEATS: usize = 100;

fn main() -> Result<()> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [folder, kind] = &arguments[..] else { bail!("usage: scoring FOLDER settled|hopping|enrolled") };
    let link = place(Width::Mhz20).transmitters(1);
    let busy = || {
        link.occupants(2)
            .seed(1000)
            .frames()
            .chain(link.seconds(FRAMES).frames())
            .take(FRAMES as usize)
            .collect()
    };
    let (template, frames): (_, Vec<Frame>) = match kind.as_str() {
        "settled" => (settled(link)?, busy()),
        "enrolled" => (calibrated(link)?, busy()),
        _ => (calibrated_hopping(Width::Mhz20)?, hopping(Width::Mhz20, FRAMES, 1)),
    };
    let (folder, template) = (Path::new(folder), Arc::new(template));

    let mut scorers = Scorer::all(&template);
    let mut scores = Vec::new();
    let [whole] = best_ns([&mut || scorers[0].score(black_box(&frames), &mut scores)]);
    ensure!(scores.len() == frames.len(), "every frame must be scored");
    fs::write(folder.join("model.json"), serde_json::to_vec(&scorers[0].describe())?)?;
    fs::write(
        folder.join("bins.i16"),
        frames.iter().flat_map(|frame| bins_to_bytes(&frame.bins)).collect::<Vec<_>>(),
    )?;
    fs::write(
        folder.join("scores.f32"),
        scores.iter().flat_map(|score| score.to_le_bytes()).collect::<Vec<_>>(),
    )?;

    let mut figures = Map::new();
    for scorer in &mut scorers {
        scorer.prepare(&frames[..KERNEL_FRAMES]);
        let (mut best, mut useful, mut possible) = (Vec::new(), 0, 0);
        let [kernel, peak] = best_ns([&mut || useful = scorer.run_kernel(&mut best), &mut || {
            possible = scorer.saturate(PEAK_STEPS)
        }]);
        figures.insert(format!("{}_multiply_adds_per_ns", scorer.name()), json!(useful as f64 / kernel));
        figures.insert(format!("{}_peak_per_ns", scorer.name()), json!(possible as f64 / peak));
    }

    let stored = enrol(&place(Width::Mhz20).seconds(100).frames().collect::<Vec<_>>())?.to_bytes();
    let proof: Vec<Frame> = place(Width::Mhz20).seed(1).seconds(10).frames().collect();
    let (verdict, learnt) = decide(&stored, &proof)?;
    ensure!(verdict.is_accepted(), "the proof must be accepted");
    // A template learns a few times a day, so the usual proof teaches nothing.
    let stored = learnt.map_or(stored, |template| template.to_bytes());
    let [decision, short, long] = best_ns([
        &mut || _ = black_box(decide(&stored, &proof)),
        &mut || _ = black_box(score(&template, &frames[..200])),
        &mut || _ = black_box(score(&template, &frames[..2000])),
    ]);
    let others = [
        ("kernel", json!(scorers[0].name())),
        ("components", json!(scorers[0].components())),
        ("matcher_ns_per_frame", json!(whole / f64::from(FRAMES))),
        ("decision_ns", json!(decision)),
        ("200_frames_ns", json!(short)),
        ("2000_frames_ns", json!(long)),
    ];
    figures.extend(others.map(|(name, value)| (name.into(), value)));
    println!("{}", serde_json::to_string(&figures)?);
    Ok(())
}

/// The fastest run of each job. They take turns, so that other load on the machine hits them alike.
fn best_ns<const JOBS: usize>(mut jobs: [&mut dyn FnMut(); JOBS]) -> [f64; JOBS] {
    let mut best = [f64::INFINITY; JOBS];
    for _ in 0..REPEATS {
        for (job, best) in jobs.iter_mut().zip(&mut best) {
            let start = Instant::now();
            job();
            *best = best.min(1e9 * start.elapsed().as_secs_f64());
        }
    }
    best
}
