//! Removes what wraps a capture: gzip, and the encoding of its text.

use std::io::{self, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::error::Error;
use crate::source::Source;

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Decompresses gzip.
pub(crate) fn unpack(mut source: Source<'_>) -> Result<Source<'_>, Error> {
    // Twice, because a download may compress a compressed file again.
    for _ in 0..2 {
        if source.peek(GZIP_MAGIC.len())?.starts_with(&GZIP_MAGIC) {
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

/// The text as UTF-8. A byte-order mark decides the encoding, and without one the bytes stay as they are.
pub(crate) fn decode(source: Source<'_>) -> Source<'_> {
    Source::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source))
}
