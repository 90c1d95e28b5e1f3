//! Opens the capture that a command names, and tells the user what was amiss in it.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use cba_proto::csi::Chip;
use csi_capture::{Options, Reader, Warning};

#[derive(Debug, Default, clap::Args)]
pub(crate) struct Input {
    /// The chip of a Nexmon capture whose headers name none [default: inferred from the values]
    #[arg(long, value_enum, ignore_case = true)]
    chip: Option<NexmonChip>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum NexmonChip {
    #[value(alias = "43455c0")]
    Bcm43455c0,
    #[value(alias = "4339")]
    Bcm4339,
    #[value(alias = "4358")]
    Bcm4358,
    #[value(alias = "4366c0")]
    Bcm4366c0,
}

impl Input {
    /// Opens a file, or standard input for `-`.
    pub(crate) fn open(&self, path: &Path) -> Result<Reader<'static>> {
        let mut options = Options::default();
        options.chip = self.chip.map(|chip| match chip {
            NexmonChip::Bcm43455c0 => Chip::Bcm43455c0,
            NexmonChip::Bcm4339 => Chip::Bcm4339,
            NexmonChip::Bcm4358 => Chip::Bcm4358,
            NexmonChip::Bcm4366c0 => Chip::Bcm4366c0,
        });
        let reader = if path == Path::new("-") {
            Reader::with_options(io::stdin(), options)
        } else {
            File::open(path).map_err(Into::into).and_then(|file| Reader::with_options(file, options))
        };
        reader.with_context(|| cannot_read(path))
    }
}

/// The path as it is safe to show in a terminal or a picture.
pub(crate) fn name(path: &Path) -> String {
    if path == Path::new("-") {
        return "standard input".into();
    }
    path.to_string_lossy().replace(char::is_control, "\u{fffd}")
}

pub(crate) fn cannot_read(path: &Path) -> String {
    format!("cannot read {}", name(path))
}

pub(crate) fn show_warnings(path: &Path, reader: &Reader<'_>) {
    for warning in reader.warnings() {
        let remedy = if matches!(warning, Warning::GuessedChip(_)) { " (--chip names it)" } else { "" };
        _ = writeln!(io::stderr(), "warning: {}: {warning}{remedy}", name(path));
    }
}
