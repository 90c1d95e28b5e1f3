//! What an enrolment is made from.

use std::fmt;
use std::path::PathBuf;

use anyhow::Result;

use super::table::{Row, Table};
use crate::input;

const CALIBRATION: &str = "calibration";

/// What one place gives an enrolment. A composed enrolment has several. Each path is a capture or a folder.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Part {
    pub(super) path: PathBuf,
    pub(super) calibration: Option<PathBuf>,
}

impl Part {
    /// A misspelt column would be passed over, and the rates of uncalibrated devices taken for calibrated.
    pub(super) fn check_header(table: &Table) -> Result<()> {
        table.refuse_misspelling(CALIBRATION)
    }

    /// With the row's calibration, if it names one.
    pub(super) fn new(path: PathBuf, row: &Row<'_>) -> Result<Self> {
        let calibration = row.has(CALIBRATION).then(|| row.file_or_folder(CALIBRATION)).transpose()?;
        Ok(Self { path, calibration })
    }
}

impl fmt::Display for Part {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", input::name(&self.path))?;
        self.calibration.iter().try_for_each(|path| write!(out, " (calibrated on {})", input::name(path)))
    }
}

/// An enrolment's name for the user.
pub(super) fn name(parts: &[Part]) -> String {
    Vec::from_iter(parts.iter().map(Part::to_string)).join(" + ")
}
