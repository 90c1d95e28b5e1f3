//! Saves Ethernet packets as tcpdump would.

use std::time::Duration;

/// How a capture starts: little-endian pcap 2.4 in microseconds, with packets of up to 65,535 bytes on Ethernet.
pub const PCAP_HEADER: [u8; 24] =
    [0xd4, 0xc3, 0xb2, 0xa1, 2, 0, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 0, 0, 1, 0, 0, 0];

/// One packet as it follows [`PCAP_HEADER`], with its time since 1970.
pub fn pcap_record(time: Duration, ethernet: &[u8]) -> Vec<u8> {
    let length = ethernet.len() as u32;
    let head = [time.as_secs() as u32, time.subsec_micros(), length, length].map(u32::to_le_bytes);
    [head.as_flattened(), ethernet].concat()
}
