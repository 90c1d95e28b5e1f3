//! The matcher against numpy, and its kernel against the processor's peak.

use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::{Bench, Figures, figures};
use crate::process::Run;
use crate::{files, paths};

const NUMPY: &str = "numpy==2.2.6";
/// The two sides take so many turns, and each figure is the best of them.
const TURNS: usize = 5;

pub(super) fn measure(bench: &Bench) -> Result<Figures> {
    bench.cargo(&["build", "--profile=full", "--package", "cba-benches", "--bin", "scoring"]).run()?;
    let usual = best_of_turns(bench, "settled")?;
    let kernel = usual.get("kernel").and_then(Value::as_str).context("the kernel was not named")?;
    let (useful, peak) = (format!("{kernel}_multiply_adds_per_ns"), format!("{kernel}_peak_per_ns"));
    let ratio = |figures: &Figures, above: &str, below: &str| -> Result<Value> {
        let number =
            |name| figures.get(name).and_then(Value::as_f64).with_context(|| format!("{name} is missing"));
        Ok(json!(number(above)? / number(below)?))
    };
    let mut results: Figures =
        usual.iter().map(|(name, value)| (format!("match_{name}"), value.clone())).collect();
    results
        .insert("match_time_of_tenfold_recording".into(), ratio(&usual, "2000_frames_ns", "200_frames_ns")?);
    let [hopping, enrolled] = ["hopping", "enrolled"].map(|link| best_of_turns(bench, link));
    for (suffix, figures) in [("", usual), ("_hopping_link", hopping?), ("_unsettled_link", enrolled?)] {
        results.insert(
            format!("match_vs_numpy{suffix}"),
            ratio(&figures, "numpy_ns_per_frame", "matcher_ns_per_frame")?,
        );
        results.insert(format!("match_of_peak{suffix}"), ratio(&figures, &useful, &peak)?);
        results.insert(
            format!("match_components{suffix}"),
            figures.get("components").cloned().unwrap_or_default(),
        );
    }
    Ok(results)
}

fn best_of_turns(bench: &Bench, link: &str) -> Result<Figures> {
    let folder = bench.scratch().join("matching");
    files::fresh_dir(&folder)?;
    let mut best = Figures::new();
    for _ in 0..TURNS {
        let mut matcher = Command::new(paths::target().join("full/scoring"));
        matcher.arg(&folder).arg(link);
        let mut numpy = bench.python(&[NUMPY])?;
        numpy.arg("benches/peers/score_numpy.py").arg(&folder);
        for (name, value) in figures(matcher)?.into_iter().chain(figures(numpy)?) {
            // A figure "per ns" is a speed, and the other numbers are times.
            let is_better = |old: &Value| (value.as_f64() > old.as_f64()) == name.ends_with("_per_ns");
            if best.get(&name).is_none_or(is_better) {
                best.insert(name, value);
            }
        }
    }
    Ok(best)
}
