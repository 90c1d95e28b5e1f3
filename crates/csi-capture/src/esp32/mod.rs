//! The CSV lines that ESP32-CSI-Tool and esp-csi print.

mod cells;
mod layout;
pub(crate) mod log;
mod order;
mod preamble;

use cba_proto::csi::{Chip, Width};

use self::cells::Row;
use self::layout::Layout;
use self::order::Order;
use crate::Format;
use crate::error::Defect;
use crate::packet::Packet;

/// Decodes one line, with or without its ending. A header, boot text or a log message gives `None`.
pub fn decode_line(line: &[u8]) -> Result<Option<Packet>, Defect> {
    let mut packet = Packet::blank();
    Ok(decode(line, &mut packet)?.map(|_| packet))
}

/// Fills the packet, and returns the line's format and the radio's microsecond counter.
fn decode(line: &[u8], packet: &mut Packet) -> Result<Option<(Format, u32)>, Defect> {
    if line.len() > crate::MAX_LINE_BYTES {
        return Err(Defect::LongLine);
    }
    let line = cells::clean(line);
    let Some(row) = Row::split(&line)? else { return Ok(None) };
    let layout = Layout::of(&row)?;
    let radio = layout.read(&row)?;
    let values = row.values()?;
    layout.check(&values, radio.announced)?;

    let pairs = values.as_chunks().0;
    let order = Order::of(pairs, radio.has_secondary, layout.format == Format::Esp32E)?;
    (packet.span, packet.reported) = (order.span(), order.reported());
    order.unpack(pairs, &mut packet.values);
    match Order::of_ht_field(pairs).filter(|_| radio.bandwidth == Some(Width::Mhz40)) {
        Some((order, field)) => order.unpack(field, &mut packet.ht_field),
        None => packet.ht_field.clear(),
    }
    (packet.chip, packet.transmitter, packet.channel) = (Chip::Esp32, radio.transmitter, radio.channel);
    (packet.bandwidth, packet.rssi) = (radio.bandwidth.unwrap_or(packet.span), Some(radio.rssi));
    Ok(Some((layout.format, radio.micros)))
}
