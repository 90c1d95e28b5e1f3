//! A saved serial log: CSI lines among other text.

use super::preamble::Preamble;
use crate::clock::Stamp;
use crate::error::{Defect, Error, Place};
use crate::packet::Packet;
use crate::source::{Source, Step};
use crate::{Format, MAX_LINE_BYTES};

#[derive(Default)]
pub(crate) struct Decoder {
    line: u64,
    /// The last line ended in a carriage return, so a line feed now belongs to it.
    after_return: bool,
    pub(crate) preamble: Preamble,
    pub(crate) format: Option<Format>,
    pub(crate) frames: u64,
}

impl Decoder {
    pub(crate) fn step(&mut self, source: &mut Source<'_>, packet: &mut Packet) -> Result<Step, Error> {
        if std::mem::take(&mut self.after_return) && source.peek(1)?.starts_with(b"\n") {
            source.advance(1);
        }
        self.line += 1;
        let place = Place::Line(self.line);
        let (length, ending) = self.find_ending(source, place)?;
        if length == 0 && ending.is_none() {
            return Ok(if source.ended_early { Step::CutOff(place) } else { Step::End });
        }
        self.after_return = ending == Some(b'\r');
        let line = &source.advance(length + usize::from(ending.is_some()))[..length];

        let decoded = super::decode(line, packet);
        let is_last = ending.is_none();
        if self.frames == 0 && !matches!(decoded, Ok(Some(_))) && !(is_last && is_zeros(line)) {
            self.preamble.add(place, line);
        }
        match decoded {
            Ok(Some((format, micros))) => {
                self.format.get_or_insert(format);
                packet.number = self.frames;
                self.frames += 1;
                Ok(Step::Packet(Stamp::Counter(micros)))
            }
            Ok(None) if is_last && (b"CSI_DATA".starts_with(line) || (self.frames > 0 && is_zeros(line))) => {
                Ok(Step::CutOff(place))
            }
            Ok(None) if self.frames == 0 && self.preamble.is_too_long() => Ok(Step::End),
            Ok(None) => Ok(Step::Other),
            Err(Defect::BrokenLine) if is_last => Ok(Step::CutOff(place)),
            Err(defect) => Ok(Step::Damaged(place, defect)),
        }
    }

    /// The length of the next line and the byte that ends it. Waits for no input past that byte.
    fn find_ending(&mut self, source: &mut Source<'_>, place: Place) -> Result<(usize, Option<u8>), Error> {
        let mut searched = 0;
        loop {
            let bytes = source.peek(searched + 1)?;
            let ending = memchr::memchr2(b'\n', b'\r', &bytes[searched..]).map(|at| searched + at);
            let length = ending.unwrap_or(bytes.len());
            if length > MAX_LINE_BYTES {
                // A power cut can leave a long run of zeros at the end of a file.
                if self.frames > 0 && is_zeros(&bytes[length - MAX_LINE_BYTES / 2..length]) {
                    source.advance(length);
                    source.finish_at_zeros().map_err(|_| Error::Damaged(place, Defect::LongLine))?;
                    source.ended_early = true;
                    return Ok((0, None));
                }
                self.preamble.add(place, &bytes[..length]);
                // Binary data has no lines, so none of it is too long.
                let is_binary = self.frames == 0 && self.preamble.is_binary();
                return if is_binary { Ok((0, None)) } else { Err(Error::Damaged(place, Defect::LongLine)) };
            }
            if ending.is_some() || bytes.len() == searched {
                return Ok((length, ending.map(|at| bytes[at])));
            }
            searched = bytes.len();
        }
    }
}

/// Whether these are the zeros that a power cut leaves.
fn is_zeros(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
