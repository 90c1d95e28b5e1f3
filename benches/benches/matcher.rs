//! Enrolment, scoring and a whole decision at each bandwidth, on simulated channels.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use cba_benches::{calibrated_hopping, decide, enrol, hopping, place, score};
use cba_proto::csi::{Frame, Width};
use criterion::{BenchmarkId, Criterion, Throughput};

fn main() -> Result<()> {
    let mut criterion = Criterion::default()
        .sample_size(20)
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2))
        .configure_from_args();
    for width in [Width::Mhz20, Width::Mhz40, Width::Mhz80] {
        let name = format!("{} MHz", width.mhz());
        let enrolment: Vec<Frame> = place(width).seconds(100).frames().collect();
        criterion.bench_function(&format!("enrolment/{name}"), |bencher| {
            bencher.iter(|| enrol(black_box(&enrolment)))
        });

        let stored = enrol(&enrolment)?.to_bytes();
        let proof: Vec<Frame> = place(width).seed(1).seconds(10).frames().collect();
        ensure!(decide(&stored, &proof)?.0.is_accepted(), "the proof must be accepted");
        criterion.bench_function(&format!("decision/{name}"), |bencher| {
            bencher.iter(|| decide(black_box(&stored), &proof))
        });

        let template = Arc::new(calibrated_hopping(width)?);
        let mut scoring = criterion.benchmark_group("scoring");
        for count in [400, 4000] {
            let frames = hopping(width, count, 1);
            scoring.throughput(Throughput::Elements(count.into()));
            scoring.bench_function(BenchmarkId::new(&name, count), |bencher| {
                bencher.iter(|| score(&template, black_box(&frames)))
            });
        }
        scoring.finish();
    }
    criterion.final_summary();
    Ok(())
}
