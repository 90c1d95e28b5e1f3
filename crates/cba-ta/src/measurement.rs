//! The start of a recording, kept so that it can go to another server or into the queue.
//!
//! It is held as it is stored: the format version, the attempt, then framed uploads.

use alloc::vec::Vec;

use cba_platform::{Platform, StorageError};
use cba_proto::wire;
use zeroize::Zeroizing;

use crate::{
    attempt::AttemptId,
    queue::{self, Entry},
    store::{self, VERSION},
};

const MAX_LEN: usize = 192 * 1024;
/// The uploads `RoundEnd` and `End`, framed.
const ROUND_END: &[u8] = &[0, 0, 0, 1, 1];
const END: &[u8] = &[0, 0, 0, 1, 2];
/// The first byte of the upload `Frames`.
const FRAMES: u8 = 0;
const HEADER_LEN: usize = 1 + size_of::<AttemptId>();

pub(crate) struct Measurement {
    bytes: Zeroizing<Vec<u8>>,
    /// It ends in [`END`].
    complete: bool,
}

/// A place between two rounds of a measurement.
#[derive(Clone, Copy)]
pub(crate) struct Position(usize);

impl Position {
    pub(crate) const START: Self = Self(HEADER_LEN);
}

impl Measurement {
    pub(crate) fn new(attempt: AttemptId) -> Self {
        // Growing would need the old and the new block at once.
        let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_LEN));
        bytes.push(VERSION);
        bytes.extend(attempt.0);
        Self { bytes, complete: false }
    }

    pub(crate) fn load(platform: &impl Platform, entry: &Entry) -> Result<Self, StorageError> {
        let bytes = store::read(platform, &queue::object(entry.slot), MAX_LEN)?;
        let bytes =
            bytes.filter(|bytes| bytes[1..].starts_with(&entry.attempt.0)).ok_or(StorageError::Corrupt)?;
        Ok(Self { bytes, complete: true })
    }

    pub(crate) fn seal(&self, platform: &impl Platform, entry: &Entry) -> Result<(), StorageError> {
        store::write_if_room(platform, &queue::object(entry.slot), &self.bytes)
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.complete
    }

    pub(crate) fn has_frames(&self) -> bool {
        let mut position = Position::START;
        core::iter::from_fn(|| self.next_upload(&mut position)).any(|framed| framed.get(4) == Some(&FRAMES))
    }

    pub(crate) fn end(&self) -> Position {
        Position(self.bytes.len())
    }

    /// Keeps a framed upload. The first that does not fit completes the measurement.
    pub(crate) fn push(&mut self, framed: &[u8]) {
        if !self.complete {
            let fits = self.bytes.len() + framed.len() + END.len() <= MAX_LEN;
            let kept = if fits { framed } else { END };
            self.complete = kept == END;
            self.bytes.extend_from_slice(kept);
        }
    }

    /// The uploads of the round at `position`, which moves past them.
    pub(crate) fn next_round(&self, position: &mut Position) -> Option<&[u8]> {
        let start = position.0;
        while ![ROUND_END, END].contains(&self.next_upload(position)?) {}
        self.bytes.get(start..position.0)
    }

    fn next_upload(&self, position: &mut Position) -> Option<&[u8]> {
        let rest = self.bytes.get(position.0..)?;
        let framed = rest.get(..4 + wire::announced_len(*rest.first_chunk()?, MAX_LEN).ok()?)?;
        position.0 += framed.len();
        Some(framed)
    }
}

#[test]
fn the_marks_are_those_of_the_protocol() {
    use cba_proto::server::Upload;
    assert_eq!([Upload::RoundEnd, Upload::End].map(|mark| wire::frame(&mark).unwrap()), [ROUND_END, END]);
    assert_eq!(wire::frame(&Upload::Frames(Default::default())).unwrap()[4], FRAMES);
}
