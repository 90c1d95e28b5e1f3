//! Removes what wraps a capture: gzip, and the wide encodings of Windows.

use std::io::{self, Read};

use flate2::read::MultiGzDecoder;

use crate::error::Error;
use crate::source::Source;

/// Enough of a file's start to tell its kind.
pub(crate) const SIGNATURE_BYTES: usize = 8;
/// Enough to tell wide text. The shortest wide line of CSI is longer, so a pipe is not kept waiting.
const SAMPLE_BYTES: usize = 384;

/// Decompresses gzip.
pub(crate) fn unpack(mut source: Source<'_>) -> Result<Source<'_>, Error> {
    // Twice, because a download may compress a compressed file again.
    for _ in 0..2 {
        if source.peek(SIGNATURE_BYTES)?.starts_with(&[0x1f, 0x8b]) {
            source = Source::new(Gunzip { decoder: MultiGzDecoder::new(source), offset: 0 });
        }
    }
    if source.peek(1)?.is_empty() { Err(Error::Empty) } else { Ok(source) }
}

/// Adds the place to the decompressor's errors.
struct Gunzip<'a> {
    decoder: MultiGzDecoder<Source<'a>>,
    offset: usize,
}

impl Read for Gunzip<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(out).map_err(|error| {
            io::Error::new(error.kind(), format!("byte {}: cannot decompress further: {error}", self.offset))
        })?;
        self.offset = self.offset.saturating_add(count);
        Ok(count)
    }
}

/// The text as UTF-8, if it is in UTF-16 or UTF-32, with or without a byte-order mark.
pub(crate) fn narrow(mut source: Source<'_>) -> Result<Source<'_>, Error> {
    let (unit_bytes, big_endian) = match source.peek(SIGNATURE_BYTES)? {
        [0xff, 0xfe, 0, 0, ..] => (4, false),
        [0, 0, 0xfe, 0xff, ..] => (4, true),
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, 1..=255, 0, 1..=255, 0, ..] => (2, false),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, 0, 1..=255, 0, 1..=255, ..] => (2, true),
        _ => return Ok(source),
    };
    // Serial noise can look like a byte-order mark. In wide text, most letters have a zero byte.
    let start = source.peek(SAMPLE_BYTES)?;
    let start = &start[..start.len().min(SAMPLE_BYTES)];
    if 8 * start.iter().filter(|&&byte| byte == 0).count() < start.len() {
        return Ok(source);
    }
    if memchr::memmem::find(start, b"N\0E\0X\0M\0O\0N").is_some() {
        let (kind, remedy) = ("a pcap that was redirected as text", "record it again with `tcpdump -w FILE`");
        return Err(Error::Foreign { kind, remedy });
    }
    Ok(Source::new(Narrowed { source, unit_bytes, big_endian, text: io::Cursor::default() }))
}

struct Narrowed<'a> {
    source: Source<'a>,
    unit_bytes: usize,
    big_endian: bool,
    text: io::Cursor<String>,
}

impl Read for Narrowed<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.text.position() == self.text.get_ref().len() as u64 {
            let buffered = self.source.peek(self.unit_bytes)?.len();
            if buffered < self.unit_bytes && (buffered > 0 || self.source.ended_early) {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            let units = self.source.advance(buffered - buffered % self.unit_bytes).chunks(self.unit_bytes);
            let push = |code: u32, &byte: &u8| code << 8 | u32::from(byte);
            let codes = units.map(|unit| {
                if self.big_endian { unit.iter().fold(0, push) } else { unit.iter().rfold(0, push) }
            });
            // Nothing that the reader looks at needs a surrogate pair.
            let letters = codes.map(|code| char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER));
            self.text = io::Cursor::new(letters.collect());
        }
        self.text.read(out)
    }
}
