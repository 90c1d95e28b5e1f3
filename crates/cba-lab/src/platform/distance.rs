//! The bound on a device's distance from its sensor, on a machine that is busy.

use anyhow::Result;
use serde_json::Value;

use crate::lab::{HOME, Lab};
use crate::story::DEVICE;

const PROOFS: usize = 5;

/// An enrolled device proves while its Linux has more work than cores. Gives its round trip and its limit.
pub fn proves_under_load(lab: &mut Lab<'_>) -> Result<String> {
    lab.site.replay_simulated(HOME)?;
    let spin = "for i in 1 2 3; do (while :; do :; done) >/dev/null 2>&1 & echo $!; done";
    let spinning = lab.guest.run(spin)?.succeeded()?.replace('\n', " ");
    let proved = (0..PROOFS).try_for_each(|_| lab.try_prove()?.1.succeeded().map(drop));
    lab.guest.run(&format!("kill {spinning}"))?.succeeded()?;
    proved?;
    let shown: Value = serde_json::from_str(&lab.site.operate(&format!("show {DEVICE} --json"))?)?;
    let (enrolled, limit) = (&shown["round_trip_ms"], &shown["round_trip_limit_ms"]);
    Ok(format!("enrolled at {enrolled} ms, and {PROOFS} proofs under load were within {limit} ms"))
}
