//! Finds Nexmon's UDP payload in a captured packet.

use super::{MAGIC, PORT};
use crate::error::Defect;

pub(crate) const ETHERNET: u16 = 1;
const RAW_IP: u16 = 101;
const LINUX_COOKED: u16 = 113;
const RAW_IPV4: u16 = 228;
const LINUX_COOKED_2: u16 = 276;

const IPV4: u16 = 0x0800;
const VLAN: u16 = 0x8100;
const UDP: u8 = 17;
const UDP_HEADER_BYTES: usize = 8;

/// A UDP packet.
pub(crate) struct Datagram<'a> {
    pub(crate) port: u16,
    /// What follows its header.
    kept: &'a [u8],
    /// The length that the header gives that.
    length: usize,
}

/// The payload, or `None` for other traffic.
#[inline]
pub(crate) fn payload(link_type: u16, packet: &[u8]) -> Result<Option<&[u8]>, Defect> {
    match datagram(link_type, packet)? {
        // Some packets are padded, so only the UDP length tells where the values end.
        Some(Datagram { port: PORT, kept, length }) if kept.starts_with(&MAGIC) => match kept.get(..length) {
            None => Err(Defect::Snapped { kept: kept.len(), length }),
            whole => Ok(whole),
        },
        _ => Ok(None),
    }
}

#[inline(always)]
pub(crate) fn datagram(link_type: u16, packet: &[u8]) -> Result<Option<Datagram<'_>>, Defect> {
    let (protocol, start) = match link_type {
        ETHERNET if big_endian(packet, 12) == Some(VLAN) => (big_endian(packet, 16), 18),
        ETHERNET => (big_endian(packet, 12), 14),
        LINUX_COOKED => (big_endian(packet, 14), 16),
        LINUX_COOKED_2 => (big_endian(packet, 0), 20),
        RAW_IP | RAW_IPV4 => (Some(IPV4), 0),
        other => return Err(Defect::LinkType(other)),
    };
    Ok(packet.get(start..).filter(|_| protocol == Some(IPV4)).and_then(within_ip))
}

#[inline(always)]
fn within_ip(ip: &[u8]) -> Option<Datagram<'_>> {
    let header = ip.first_chunk::<20>()?;
    let is_first_fragment = big_endian(header, 6)? & 0x1fff == 0;
    let udp = ip.get(4 * usize::from(header[0] & 15)..)?;
    if header[0] >> 4 != 4 || header[9] != UDP || !is_first_fragment {
        return None;
    }
    let length = usize::from(big_endian(udp, 4)?).checked_sub(UDP_HEADER_BYTES)?;
    Some(Datagram { port: big_endian(udp, 2)?, kept: udp.get(UDP_HEADER_BYTES..)?, length })
}

fn big_endian(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}
