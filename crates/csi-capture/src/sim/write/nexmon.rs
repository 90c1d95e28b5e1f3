//! Nexmon's packets, with the third header generation, in a pcap file.

use std::time::Duration;

use cba_proto::csi::{Chip, Frame, Iq};

use crate::nexmon::pcap_record;
use crate::sim::radio::chanspec;

const ETHERNET: &[u8; 14] = b"\xff\xff\xff\xff\xff\xffNEXMON\x08\x00";
const PORT: [u8; 2] = 5500_u16.to_be_bytes();
const QOS_DATA: u8 = 0x88;
/// What a chip with 16-bit values leaves in its centre bin, far above the signal.
const JUNK: Iq = [-8000, 7000];

pub(super) fn encode(antennas: &[Frame], sequence: u16) -> Vec<u8> {
    let record = |frame: &Frame| {
        pcap_record(Duration::from_millis(frame.millis.into()), &packet(&payload(frame, sequence)))
    };
    antennas.iter().flat_map(record).collect()
}

fn packet(payload: &[u8]) -> Vec<u8> {
    let udp_len = 8 + payload.len() as u16;
    // IPv4 words: UDP with a time to live of 1, from 10.10.10.10 to everyone.
    let mut ip = [0x4500, 20 + udp_len, 1, 0, 0x0111, 0, 0x0a0a, 0x0a0a, 0xffff, 0xffff];
    let sum: u32 = ip.iter().copied().map(u32::from).sum();
    ip[5] = !((sum % 0xffff) as u16);
    let udp = [PORT, PORT, udp_len.to_be_bytes(), [0, 0]];
    [ETHERNET, ip.map(u16::to_be_bytes).as_flattened(), udp.as_flattened(), payload].concat()
}

fn payload(frame: &Frame, sequence: u16) -> Vec<u8> {
    let link = frame.link;
    let (chip, control, core): (u16, _, _) = match link.chip {
        Chip::Bcm4339 => (1, QOS_DATA, [link.antenna, 0]),
        Chip::Bcm4358 => (3, QOS_DATA, [link.antenna, 0]),
        Chip::Bcm4366c0 => (106, 0, [0, link.antenna]),
        _ => (101, QOS_DATA, [link.antenna, 0]),
    };
    let mut payload = [
        &[0x11, 0x11, frame.rssi.unwrap_or_default().cast_unsigned(), control][..],
        &link.transmitter.0,
        &(sequence << 4).to_le_bytes(),
        &core,
        &chanspec(link.channel, link.width).unwrap_or_default().to_le_bytes(),
        &chip.to_le_bytes(),
    ]
    .concat();
    payload.extend(frame.bins.iter().enumerate().flat_map(|(position, &value)| {
        let word = match link.chip {
            Chip::Bcm4358 => pack_float(value, 5, 8),
            Chip::Bcm4366c0 => pack_float(value, 6, 11),
            _ => pack_integers(if position == 0 { JUNK } else { value }),
        };
        word.to_le_bytes()
    }));
    payload
}

fn pack_integers([re, im]: Iq) -> u32 {
    u32::from(re.cast_unsigned()) | u32::from(im.cast_unsigned()) << 16
}

/// From the lowest bit: a shared exponent, then the imaginary and the real part, each as magnitude and sign.
fn pack_float([re, im]: Iq, exponent_bits: u32, magnitude_bits: u32) -> u32 {
    /// The chips' values lie around 1.
    const UNIT_EXPONENT: i32 = -10;
    let used_bits = u16::BITS - (re.unsigned_abs() | im.unsigned_abs()).leading_zeros();
    let shift = used_bits.saturating_sub(magnitude_bits);
    let part = |value: i16| u32::from(value.unsigned_abs()) >> shift | u32::from(value < 0) << magnitude_bits;
    let exponent = (UNIT_EXPONENT + shift.cast_signed()).cast_unsigned() & ((1 << exponent_bits) - 1);
    exponent | part(im) << exponent_bits | part(re) << (exponent_bits + magnitude_bits + 1)
}
