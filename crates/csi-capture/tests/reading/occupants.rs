//! The simulator's occupants, beside real takes with a person in the room.

use std::{f64::consts::TAU, fs, path::Path};

use cba_proto::csi::{Chip, Frame};
use csi_capture::sim::Simulation;
use num_complex::Complex64;

use crate::frames_of;

/// The real links, with the ratio of signal to noise in dB that their successive frames show.
const LINKS: [(&str, f64); 5] = [
    ("grid-com1", 14.0),
    ("grid-com2", 28.0),
    ("grid-horizontal", 18.0),
    ("grid-vertical", 23.0),
    ("hoff", 25.0),
];
const PERCENTILES: [usize; 5] = [10, 25, 50, 75, 90];
/// Pairs of frames from each link, so that all links count alike.
const PAIRS: usize = 400;

type Takes = Vec<Vec<Frame>>;

/// |<a,b>|² of two frames of unit length, at the phase slope that aligns them best.
fn similarity(a: &Frame, b: &Frame) -> f64 {
    let value = |frame: &Frame, subcarrier| {
        let [re, im] = frame.bins[frame.link.width.position(subcarrier)];
        Complex64::new(re.into(), im.into())
    };
    let power = |frame| a.link.subcarriers().map(|k| value(frame, k).norm_sqr()).sum::<f64>();
    let mut products = [Complex64::ZERO; 64];
    a.link.subcarriers().for_each(|k| products[(k + 32) as usize] = value(a, k) * value(b, k).conj());
    let at_delay = |nanoseconds: i32| {
        let turn = Complex64::cis(TAU * 312_500e-9 * f64::from(nanoseconds));
        products.iter().fold(Complex64::ZERO, |sum, product| sum * turn + product).norm_sqr()
    };
    let best = |delays: &mut dyn Iterator<Item = i32>| {
        delays.map(|delay| (at_delay(delay), delay)).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
    };
    let (_, coarse) = best(&mut (-400..=400).step_by(20));
    best(&mut (coarse - 10..=coarse + 10)).0 / (power(a) * power(b))
}

/// Percentiles of the similarity within a take, and between two takes of one link.
fn percentiles(links: &[Takes]) -> [[f64; 5]; 2] {
    [false, true].map(|between| {
        let pair = |takes: &Takes, n: usize| {
            let apart = if between { 1 + n / takes.len() % (takes.len() - 1) } else { 0 };
            let [first, second] = [n, n + apart].map(|take| &takes[take % takes.len()]);
            let a = n * 7919 % first.len();
            similarity(&first[a], &second[(a + 1 + n * 104_729 % (second.len() - 1)) % second.len()])
        };
        let mut all: Vec<f64> = links.iter().flat_map(|takes| (0..PAIRS).map(|n| pair(takes, n))).collect();
        all.sort_by(f64::total_cmp);
        PERCENTILES.map(|percent| all[all.len() * percent / 100])
    })
}

fn real(folder: &Path) -> Takes {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.iter().map(|path| frames_of(path)).collect()
}

/// Forty rooms, eight with each real link's noise.
fn simulated(crowd: Simulation) -> Vec<Takes> {
    let link = |(room, (_, snr_db)): (u32, &(&str, f64))| {
        let link = crowd.room(room.into()).place(room).chip(Chip::Esp32).transmitters(1).snr_db(*snr_db);
        (0..12).map(|seed| link.seed(seed).seconds(50).rate(1.0).frames().collect()).collect()
    };
    (0..40).zip(LINKS.iter().cycle()).map(link).collect()
}

#[test]
fn corpus_people_disturb_a_link_about_as_much_as_a_simulated_occupant() {
    let Some(occupied) = cba_testkit::corpus("occupied") else { return };
    let real = percentiles(&LINKS.map(|(name, _)| real(&occupied.join(name))));
    let occupant = percentiles(&simulated(Simulation::default().occupants(1)));
    let passer_by = percentiles(&simulated(Simulation::default().people(1)));
    println!("within a take, and between takes, at the percentiles {PERCENTILES:?}");
    println!("real         {real:.3?}\noccupants(1) {occupant:.3?}\npeople(1)    {passer_by:.3?}");

    for (real, simulated) in real.as_flattened().iter().zip(occupant.as_flattened()) {
        let ratio = (1.0 - simulated) / (1.0 - real);
        assert!((0.5..2.0).contains(&ratio), "real {real}, simulated {simulated}");
    }
}
