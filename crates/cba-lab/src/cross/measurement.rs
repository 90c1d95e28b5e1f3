//! Predicts the digest that OP-TEE's attestation gives of a running TA.

use anyhow::{Result, bail};
use cba_proto::attestation::Measurement;
use object::{Object, ObjectSegment, SegmentFlags, elf};
use sha2::{Digest, Sha256};

const PAGE: usize = 4096;

/// OP-TEE hashes what it maps read-only: the file's first page and each such segment, in whole pages, smallest first.
pub(super) fn of_elf(file: &[u8]) -> Result<Measurement> {
    let mut regions = vec![file[..file.len().min(PAGE)].to_vec()];
    for segment in object::File::parse(file)?.segments() {
        let SegmentFlags::Elf { p_flags } = segment.flags() else { bail!("it is no ELF file") };
        if p_flags & elf::PF_W == 0 {
            regions.push(segment.data()?.to_vec());
        }
    }
    regions.iter_mut().for_each(|region| region.resize(region.len().next_multiple_of(PAGE), 0));
    regions.sort_by(|one, other| (one.len(), one).cmp(&(other.len(), other)));
    Ok(Measurement(Sha256::digest(regions.concat()).into()))
}
