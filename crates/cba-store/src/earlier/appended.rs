//! Devices as schemas 7 and 8 stored them: without the fields that have come at their end since.

use cba_policy::Device;
use cba_proto::wire;

/// An option without a value, an empty list, or a zero.
pub(super) const NOTHING: u8 = 0;

pub(super) fn convert(record: &[u8], version: usize) -> Option<Device> {
    // Schemas 8 and 9 have each added five such.
    wire::decode(&[record, &vec![NOTHING; 5 * (9 - version)]].concat()).ok()
}
