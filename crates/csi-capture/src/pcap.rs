//! The pcap and pcapng containers around Nexmon packets.

use std::collections::BTreeMap;

use cba_proto::csi::Chip;
use pcap_parser::{Block, EPB_MAGIC, IDB_MAGIC, InterfaceDescriptionBlock, PcapHeader, SHB_MAGIC, SPB_MAGIC};

use crate::clock::Stamp;
use crate::error::{Defect, Error, Place};
use crate::nexmon::{self, network};
use crate::packet::Packet;
use crate::source::{Source, Step};
use crate::{MAX_INTERFACES, MAX_RECORD_BYTES};

const FILE_HEADER_BYTES: usize = 24;
const RECORD_HEADER_BYTES: usize = 16;
const SMALLEST_BLOCK: usize = 12;
const SECTION_START: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

/// Whether a pcap file starts here: a magic number, then major version 2, in either byte order.
fn starts_pcap(bytes: &[u8]) -> bool {
    matches!(
        bytes,
        [0xd4, 0xc3, 0xb2, 0xa1, 2, 0, ..]
            | [0x4d, 0x3c, 0xb2, 0xa1, 2, 0, ..]
            | [0xa1, 0xb2, 0xc3, 0xd4, 0, 2, ..]
            | [0xa1, 0xb2, 0x3c, 0x4d, 0, 2, ..]
    )
}

pub(crate) struct Decoder {
    container: Container,
    pub(crate) csi: Csi,
}

enum Container {
    Pcap(PcapHeader),
    PcapNg(Section),
}

impl Decoder {
    /// A decoder for the container that starts with these bytes, if they start one.
    pub(crate) fn detect(start: &[u8], chip: Option<Chip>) -> Option<Self> {
        let container = match start {
            _ if starts_pcap(start) => Container::Pcap(PcapHeader::new()),
            _ if start.starts_with(&SECTION_START) => Container::PcapNg(Section::default()),
            _ => return None,
        };
        let csi = Csi {
            nexmon: nexmon::Decoder::new(chip),
            counts: [0; 64],
            other_packets: 0,
            foreign_link: None,
            other_ports: BTreeMap::new(),
        };
        Some(Self { container, csi })
    }

    #[inline]
    pub(crate) fn step(&mut self, source: &mut Source<'_>, packet: &mut Packet) -> Result<Step, Error> {
        let place = source.place();
        let found = |link_type, micros, data: &[u8]| self.csi.decode(place, link_type, micros, data, packet);
        match &mut self.container {
            Container::Pcap(header) => next_record(header, source, found),
            Container::PcapNg(section) => section.next_block(source, found),
        }
    }
}

/// The CSI among the packets of either container.
pub(crate) struct Csi {
    pub(crate) nexmon: nexmon::Decoder,
    /// Packets of each stream and core.
    counts: [u64; 64],
    other_packets: u64,
    foreign_link: Option<(Place, Defect)>,
    /// How many of the other packets went to each UDP port.
    other_ports: BTreeMap<u16, u64>,
}

impl Csi {
    /// The number of packets of the first stream's lowest core.
    pub(crate) fn frames(&self) -> u64 {
        self.counts.into_iter().find(|&count| count > 0).unwrap_or(0)
    }

    /// What a capture without frames holds instead, if it holds anything.
    pub(crate) fn refusal(&self) -> Option<Error> {
        let packets = self.other_packets;
        let busiest_port =
            self.other_ports.iter().map(|(&port, &count)| (port, count)).max_by_key(|&(_, count)| count);
        let link = self.foreign_link.clone().map(|(place, defect)| Error::NothingReadable(place, defect));
        link.or((packets > 0).then_some(Error::OtherTraffic { packets, busiest_port }))
    }

    #[cold]
    fn pass_over(&mut self, link_type: u16, data: &[u8]) {
        self.other_packets += 1;
        if let Ok(Some(datagram)) = network::datagram(link_type, data) {
            *self.other_ports.entry(datagram.port).or_default() += 1;
        }
    }

    #[inline]
    fn decode(
        &mut self,
        place: Place,
        link_type: u16,
        micros: u64,
        data: &[u8],
        packet: &mut Packet,
    ) -> Step {
        let payload = network::payload(link_type, data);
        match payload
            .and_then(|payload| payload.map(|payload| self.nexmon.decode(payload, packet)).transpose())
        {
            Ok(Some(())) => {
                let count = &mut self.counts[usize::from(8 * packet.stream + packet.antenna)];
                packet.number = *count;
                *count += 1;
                return Step::Packet(Stamp::Host(micros));
            }
            Ok(None) => self.pass_over(link_type, data),
            // Another interface of the same file may still carry CSI.
            Err(defect @ Defect::LinkType(_)) => _ = self.foreign_link.get_or_insert((place, defect)),
            Err(defect) => return Step::Damaged(place, defect),
        }
        Step::Other
    }
}

#[inline]
fn next_record(
    header: &mut PcapHeader,
    source: &mut Source<'_>,
    found: impl FnOnce(u16, u64, &[u8]) -> Step,
) -> Result<Step, Error> {
    let place = source.place();
    let damaged = |what| Error::Damaged(place, Defect::Container(what));
    let Some(&start) = source.peek(RECORD_HEADER_BYTES)?.first_chunk::<RECORD_HEADER_BYTES>() else {
        return Ok(source.finish());
    };
    // Files that were joined with `cat` have further headers.
    if starts_pcap(&start) {
        let Some(bytes) = source.record(FILE_HEADER_BYTES)? else { return Ok(source.finish()) };
        *header = pcap_parser::parse_pcap_header(bytes).map_err(|_| damaged("the pcap header is invalid"))?.1;
        return Ok(Step::Other);
    }
    if start == [0; RECORD_HEADER_BYTES] {
        return source.finish_at_zeros();
    }
    let big_endian = header.is_bigendian();
    let length = length_at(&start, 8, big_endian, place)?;
    let Some(bytes) = source.record(RECORD_HEADER_BYTES + length)? else { return Ok(source.finish()) };
    let parsed = if big_endian {
        pcap_parser::parse_pcap_frame_be(bytes)
    } else {
        pcap_parser::parse_pcap_frame(bytes)
    };
    let record = parsed.map_err(|_| damaged("a pcap record is invalid"))?.1;
    let fraction = if header.is_nanosecond_precision() { record.ts_usec / 1000 } else { record.ts_usec };
    let micros = 1_000_000 * u64::from(record.ts_sec) + u64::from(fraction);
    Ok(found(header.network.0 as u16, micros, record.data))
}

fn word_at(start: &[u8], at: usize, big_endian: bool) -> u32 {
    let bytes = std::array::from_fn(|index| start[at + index]);
    if big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
}

/// A record's length, checked before anything is read or allocated for it.
fn length_at(start: &[u8], at: usize, big_endian: bool, place: Place) -> Result<usize, Error> {
    let length = word_at(start, at, big_endian);
    if length as usize > MAX_RECORD_BYTES {
        return Err(Error::Damaged(place, Defect::LongRecord(length.into())));
    }
    Ok(length as usize)
}

#[derive(Default)]
struct Section {
    big_endian: bool,
    interfaces: Vec<Interface>,
}

struct Interface {
    link_type: u16,
    ticks_per_second: u64,
}

impl Interface {
    fn new(block: &InterfaceDescriptionBlock<'_>) -> Option<Self> {
        let base: u64 = if block.if_tsresol & 0x80 == 0 { 10 } else { 2 };
        let ticks_per_second = base.checked_pow((block.if_tsresol & 0x7f).into())?;
        Some(Self { link_type: block.linktype.0 as u16, ticks_per_second })
    }
}

impl Section {
    fn next_block(
        &mut self,
        source: &mut Source<'_>,
        found: impl FnOnce(u16, u64, &[u8]) -> Step,
    ) -> Result<Step, Error> {
        let place = source.place();
        let damaged = |what| Error::Damaged(place, Defect::Container(what));
        let Some(&start) = source.peek(SMALLEST_BLOCK)?.first_chunk::<SMALLEST_BLOCK>() else {
            return Ok(source.finish());
        };
        if start == [0; SMALLEST_BLOCK] {
            return source.finish_at_zeros();
        }
        if start.starts_with(&SECTION_START) {
            *self = Self { big_endian: start[8] == 0x1a, interfaces: Vec::new() };
        }
        let length = length_at(&start, 4, self.big_endian, place)?;
        let Some(bytes) = source.record(length)? else { return Ok(source.finish()) };
        if length < SMALLEST_BLOCK || length % 4 != 0 || bytes[length - 4..] != start[4..8] {
            return Err(damaged("a pcapng block has an invalid length"));
        }
        let parse = if self.big_endian { pcap_parser::parse_block_be } else { pcap_parser::parse_block_le };
        // A flaw in a block that holds nothing of use must not stop the reader.
        if !matches!(word_at(&start, 0, self.big_endian), SHB_MAGIC | IDB_MAGIC | EPB_MAGIC | SPB_MAGIC) {
            return Ok(Step::Other);
        }
        match parse(bytes).map_err(|_| damaged("a pcapng block is invalid"))?.1 {
            Block::InterfaceDescription(_) if self.interfaces.len() == MAX_INTERFACES => {
                return Err(Error::Damaged(place, Defect::Interfaces));
            }
            Block::InterfaceDescription(block) => {
                let interface = Interface::new(&block);
                self.interfaces
                    .push(interface.ok_or_else(|| damaged("an interface has an invalid time unit"))?);
            }
            Block::EnhancedPacket(block) => {
                let interface = self.interfaces.get(block.if_id as usize);
                let interface = interface.ok_or_else(|| damaged("a packet names an unknown interface"))?;
                let ticks = u128::from(block.ts_high) << 32 | u128::from(block.ts_low);
                let micros = u64::try_from(ticks * 1_000_000 / u128::from(interface.ticks_per_second));
                let data = block.data.get(..block.caplen as usize).unwrap_or(block.data);
                return Ok(found(interface.link_type, micros.unwrap_or(u64::MAX), data));
            }
            Block::SimplePacket(_) => return Ok(Step::Damaged(place, Defect::NoTime)),
            _ => {}
        }
        Ok(Step::Other)
    }
}
