//! What a log holds before its first frame, which says what it is if none comes.

use crate::error::Error;
use crate::foreign::{self, Foreign};

#[derive(Default)]
pub(super) struct Preamble {
    bytes: usize,
    /// The bytes that plain text does not have.
    odd_bytes: usize,
    /// Whether a line of plain text is a row, and no program's format string. Noise from a reset may outweigh a few.
    has_row: bool,
    printer: Option<Foreign>,
}

impl Preamble {
    pub(super) fn add(&mut self, line: &[u8]) {
        self.bytes += line.len() + 1;
        let odd_bytes = line.iter().filter(|byte| !matches!(byte, b' '..=b'~' | b'\t' | 0x1b)).count();
        self.odd_bytes += odd_bytes;
        self.has_row |= odd_bytes == 0 && line.starts_with(b"CSI_DATA") && !line.contains(&b'%');
        self.printer = self.printer.or_else(|| foreign::line(line));
    }

    pub(super) fn len(&self) -> usize {
        self.bytes
    }

    /// The error, if this is no ESP32's log at all. A line number would mean nothing then.
    pub(super) fn refusal(&self) -> Option<Error> {
        let is_binary = 10 * self.odd_bytes > self.bytes && !self.has_row;
        is_binary.then_some(Error::Unrecognised).or(self.printer.map(Error::from))
    }
}
