//! What a log holds before its first frame, which says what it is if none comes.

use super::layout;
use crate::MAX_PREAMBLE_BYTES;
use crate::error::{Error, Place};

#[derive(Default)]
pub(crate) struct Preamble {
    bytes: usize,
    /// The bytes that plain text does not have.
    odd_bytes: usize,
    /// Whether a line of plain text is a row, and no program's format string. Noise from a reset may outweigh a few.
    has_row: bool,
    header: Option<Place>,
}

impl Preamble {
    pub(super) fn add(&mut self, place: Place, line: &[u8]) {
        self.bytes += line.len() + 1;
        let odd_bytes = line.iter().filter(|byte| !matches!(byte, b' '..=b'~' | b'\t' | 0x1b)).count();
        self.odd_bytes += odd_bytes;
        self.has_row |= odd_bytes == 0 && line.starts_with(b"CSI_DATA") && !line.contains(&b'%');
        if self.header.is_none() && odd_bytes == 0 && layout::is_own_header(&String::from_utf8_lossy(line)) {
            self.header = Some(place);
        }
    }

    pub(super) fn is_too_long(&self) -> bool {
        self.bytes > MAX_PREAMBLE_BYTES
    }

    /// Whether this is no ESP32's log at all. A line number would mean nothing then.
    pub(crate) fn is_binary(&self) -> bool {
        10 * self.odd_bytes > self.bytes && !self.has_row && self.header.is_none()
    }

    /// Why text in which no line claims to be CSI gave no frame, if that can be told.
    pub(crate) fn refusal(&self) -> Option<Error> {
        if self.is_too_long() { Some(Error::LongPreamble) } else { self.header.map(Error::NoRows) }
    }
}
