//! Devices as schema 7 stored them: without the five fields from the labels on.

use cba_policy::Device;
use cba_proto::wire;

/// An option without a value, an empty list, or a zero.
pub(super) const NOTHING: u8 = 0;

pub(super) fn convert(record: &[u8]) -> Option<Device> {
    wire::decode(&[record, &[NOTHING; 5]].concat()).ok()
}
