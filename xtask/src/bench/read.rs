//! `read_vs_csiread`: the capture readers beside the Python package csiread.

use anyhow::{Result, ensure};

use super::{Bench, Figures};
use crate::paths;

pub(super) fn measure(bench: &Bench) -> Result<Figures> {
    let samples = paths::corpus().join("formats");
    ensure!(samples.is_dir(), "there are no samples at {}; set CBA_CORPUS", samples.display());
    let built =
        bench.cargo(&["build", "--profile=full", "-p", "csi-capture", "--example", "read_speed"]).status()?;
    ensure!(built.success(), "cannot build the read_speed example");

    let mut peer = bench.python(&["csiread==1.4.1"])?;
    peer.arg(paths::workspace().join("benches/peers/read_csiread.py"));
    peer.arg(paths::target().join("full/examples/read_speed")).arg(samples).arg(bench.scratch());
    super::figures(peer)
}
