//! Predicts the digest that a running TA gives of itself.

use anyhow::{Context, Result};
use cba_proto::attestation::Measurement;
use object::{Object, ObjectSection, ObjectSegment};

/// It hashes its memory from its first byte up to its dynamic section, with which the writable pages begin.
pub(super) fn of_elf(file: &[u8]) -> Result<Measurement> {
    let elf = object::File::parse(file)?;
    let end = elf.section_by_name(".dynamic").context("it has no dynamic section")?.address();
    let mut memory = vec![0; end.try_into()?];
    for segment in elf.segments().filter(|segment| segment.address() < end) {
        let (start, bytes) = (usize::try_from(segment.address())?, segment.data()?);
        memory.get_mut(start..start + bytes.len()).context("its segments overlap")?.copy_from_slice(bytes);
    }
    Ok(Measurement::of(&memory))
}
