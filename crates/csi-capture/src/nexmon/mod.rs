//! Nexmon CSI: one UDP packet for each core and stream of a received frame.

pub(crate) mod network;
mod save;
mod values;

use cba_proto::csi::{Chip, Mac, Width};

pub use self::save::{PCAP_HEADER, pcap_record};
use crate::error::Defect;
use crate::packet::{Packet, Reported};

/// The UDP port that the firmware sends to.
pub const PORT: u16 = 5500;

const MAGIC: [u8; 2] = [0x11; 2];
const HEADER_BYTES: usize = 18;

/// Decodes the payload of one UDP packet.
///
/// `chip` is used where the header names none; without it, the chip is inferred from the values.
pub fn decode_payload(payload: &[u8], chip: Option<Chip>) -> Result<Packet, Defect> {
    let mut packet = Packet::blank();
    Decoder::new(chip).decode(payload, &mut packet)?;
    Ok(packet)
}

/// Decodes one Ethernet packet, as [`decode_payload`] does. Other traffic gives `None`.
pub fn decode_ethernet(ethernet: &[u8], chip: Option<Chip>) -> Result<Option<Packet>, Defect> {
    network::payload(network::ETHERNET, ethernet)?.map(|payload| decode_payload(payload, chip)).transpose()
}

pub(crate) struct Decoder {
    given_chip: Option<Chip>,
    pub(crate) guessed_chip: Option<Chip>,
}

impl Decoder {
    pub(crate) fn new(given_chip: Option<Chip>) -> Self {
        Self { given_chip, guessed_chip: None }
    }

    pub(crate) fn decode(&mut self, payload: &[u8], packet: &mut Packet) -> Result<(), Defect> {
        if !payload.starts_with(&MAGIC) {
            return Err(Defect::NotNexmon);
        }
        let width = width_of(payload.len())?;
        let (header, words) = payload.split_at(HEADER_BYTES);
        let words = words.as_chunks::<4>().0;
        let field = |at: usize| u16::from_le_bytes([header[at], header[at + 1]]);

        let (channel, primary) = primary_channel(field(14), width)
            .ok_or(Defect::Chanspec { chanspec: field(14), mhz: width.mhz() })?;
        let named_chip = chip_of(field(16));
        packet.generation = match (header[2..4] == MAGIC, named_chip) {
            (true, None) => 1,
            (true, Some(_)) => 2,
            (false, _) => 3,
        };
        packet.chip = named_chip
            .or(self.given_chip)
            .unwrap_or_else(|| *self.guessed_chip.get_or_insert_with(|| values::guess_chip(words)));
        packet.rssi = Some(header[2].cast_signed()).filter(|&rssi| rssi < 0);
        packet.transmitter = Mac(std::array::from_fn(|at| header[4 + at]));
        // The 4366c0 fills the second byte, and the other chips the first.
        let chain = header[12] | header[13];
        (packet.antenna, packet.stream) = (chain & 7, (chain >> 3) & 7);
        (packet.channel, packet.primary) = (channel, Some(primary));
        (packet.bandwidth, packet.span, packet.reported) = (width, width, Reported::All);
        values::unpack(packet.chip, words, &mut packet.values);
        Ok(())
    }
}

fn width_of(payload_length: usize) -> Result<Width, Defect> {
    [Width::Mhz20, Width::Mhz40, Width::Mhz80]
        .into_iter()
        .find(|width| HEADER_BYTES + 4 * width.bins() == payload_length)
        .ok_or(Defect::PayloadLength(payload_length))
}

fn chip_of(id: u16) -> Option<Chip> {
    match id {
        1 => Some(Chip::Bcm4339),
        3 => Some(Chip::Bcm4358),
        101 => Some(Chip::Bcm43455c0),
        106 => Some(Chip::Bcm4366c0),
        _ => None,
    }
}

/// The primary channel and its place among the sub-channels, if the chanspec has this width.
fn primary_channel(chanspec: u16, width: Width) -> Option<(u8, u8)> {
    let [centre, flags] = chanspec.to_le_bytes();
    let parts = width.mhz() / 20;
    let place = if parts == 1 { 0 } else { flags & 7 };
    let channel = centre.checked_add(4 * place)?.checked_sub(2 * (parts - 1))?;
    ((flags >> 3) & 7 == 2 + width as u8 && place < parts).then_some((channel, place))
}
