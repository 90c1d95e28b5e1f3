//! Which column holds what. Headers are optional and their names vary, so the count decides.

use std::ops::RangeInclusive;

use cba_proto::csi::{Mac, Width};

use super::cells::{Row, SEPARATORS, invalid};
use crate::Format;
use crate::error::Defect;

/// The values of the legacy training field.
const LEGACY_VALUES: usize = 128;
/// Those of a C5's 12-bit field, as one firmware or another counts them.
const TWELVE_BIT_VALUES: RangeInclusive<usize> = 52..=54;
/// The shortest layout's header has so many names.
const LEAST_NAMES: usize = 15;

pub(super) struct Layout {
    pub(super) format: Format,
    /// The transmitter's column. The radio's columns follow it.
    mac: usize,
    len: usize,
}

/// What a line says about its frame.
pub(super) struct Radio {
    pub(super) transmitter: Mac,
    pub(super) rssi: i8,
    pub(super) channel: u8,
    pub(super) bandwidth: Option<Width>,
    pub(super) has_secondary: Option<bool>,
    pub(super) micros: u32,
    pub(super) announced: usize,
}

impl Layout {
    pub(super) fn of(row: &Row<'_>) -> Result<Self, Defect> {
        let count = row.cells.len();
        // A line that lost a column must not pass for one of the next shorter layout.
        let has_role = row.cells.get(1).is_some_and(|cell| cell.starts_with(char::is_alphabetic));
        let (format, mac, len) = match (count, has_role) {
            (25, true) if row.has_tail => (Format::Esp32B, 2, 24),
            (25, true) => (Format::Esp32A, 2, 24),
            (24, false) => (Format::Esp32C, 2, 22),
            (14, false) => (Format::Esp32D, 2, 12),
            (26, false) => (Format::Esp32E, 4, 24),
            (27 | 29, false) => (Format::Esp32E, 5, count - 2),
            _ => return Err(Defect::Columns(count)),
        };
        Ok(Self { format, mac, len })
    }

    /// Whether this firmware could have printed the values.
    pub(super) fn check(&self, values: &[i16], announced: usize) -> Result<(), Defect> {
        let found = values.len();
        // ESP32-CSI-Tool often prints only the legacy training field, whatever `len` says.
        let is_tool = matches!(self.format, Format::Esp32A | Format::Esp32B);
        let is_whole = |count| count == announced || (is_tool && count == LEGACY_VALUES && count < announced);
        // Only esp-csi corrects the gain, which takes more than 8 bits.
        let too_wide = values.iter().find(|&&value| is_tool && i8::try_from(value).is_err());
        let is_polar =
            || values.iter().all(|&value| value >= 0) || values.iter().all(|value| (-3..=3).contains(value));
        match too_wide {
            _ if is_tool && !is_whole(found) && is_whole(2 * found) && is_polar() => Err(Defect::NotComplex),
            Some(value) => Err(invalid("data", &value.to_string())),
            None if !is_whole(found) => Err(Defect::ValueCount { found, announced }),
            None if TWELVE_BIT_VALUES.contains(&found) => Err(Defect::TwelveBitField),
            None if found % 2 == 1 => Err(Defect::UnknownOrder(found)),
            None => Ok(()),
        }
    }

    pub(super) fn read(&self, row: &Row<'_>) -> Result<Radio, Defect> {
        let number = |column, at: usize, range: RangeInclusive<i64>| {
            let cell = row.cells[at];
            integer(cell).filter(|value| range.contains(value)).ok_or_else(|| invalid(column, cell))
        };
        let mac = self.mac;
        let (channel, micros, bandwidth, has_secondary) = if self.format == Format::Esp32D {
            (mac + 6, mac + 7, None, None)
        } else {
            let bandwidth =
                if number("bandwidth", mac + 5, 0..=1)? == 0 { Width::Mhz20 } else { Width::Mhz40 };
            (mac + 14, mac + 16, Some(bandwidth), Some(number("secondary_channel", mac + 15, 0..=2)? != 0))
        };
        Ok(Radio {
            transmitter: row.cells[mac].parse().map_err(|_| invalid("mac", row.cells[mac]))?,
            rssi: number("rssi", mac + 1, -128..=127)? as i8,
            channel: number("channel", channel, 0..=233)? as u8,
            bandwidth,
            has_secondary,
            // The firmware prints the counter as signed, so its upper half is negative.
            micros: number("local_timestamp", micros, i32::MIN.into()..=u32::MAX.into())? as u32,
            announced: number("len", self.len, 0..=4096)? as usize,
        })
    }
}

fn names(header: &str) -> impl Iterator<Item = &str> {
    header.split(SEPARATORS).map(|name| name.trim_matches(['"', ' ', '\r', '\n']))
}

/// Whether the line is the header of a supported firmware.
pub(super) fn is_own_header(line: &str) -> bool {
    let has = |wanted| names(line).any(|name| name.eq_ignore_ascii_case(wanted));
    ["mac", "rssi", "local_timestamp"].into_iter().all(has)
        && names(line).filter(|name| !name.is_empty()).count() >= LEAST_NAMES
}

/// Whether the line is a header. One that shows reordered columns is a defect.
pub(super) fn is_header(line: &str) -> Result<bool, Defect> {
    /// How far after `mac` a column lies, in the long layouts and in the short one.
    const OFFSETS: [(&str, [usize; 2]); 5] = [
        ("rssi", [1, 1]),
        ("bandwidth", [5, 5]),
        ("channel", [14, 6]),
        ("secondary_channel", [15, 15]),
        ("local_timestamp", [16, 7]),
    ];
    let place = |wanted: &str| names(line).position(|name| name.eq_ignore_ascii_case(wanted));
    let Some(mac) = place("mac").filter(|_| place("rssi").is_some()) else { return Ok(false) };
    // Another firmware's header. Its rows will tell.
    if !is_own_header(line) {
        return Ok(true);
    }
    let is_moved = |(name, offsets): &(&str, [usize; 2])| {
        place(name).is_some_and(|at| offsets.iter().all(|offset| at != mac + offset))
    };
    OFFSETS.into_iter().find(is_moved).map_or(Ok(true), |(name, _)| Err(Defect::MovedColumn(name)))
}

/// A number such as `-5.7E+01`, unless it has lost more than its last two digits.
fn scientific(cell: &str) -> Option<i64> {
    let (mantissa, exponent) = cell.split_once(['E', 'e'])?;
    let decimals = mantissa.split_once(['.', ',']).map_or(0, |(_, decimals)| decimals.len());
    let value: f64 = cell.replace(',', ".").parse().ok()?;
    (exponent.parse::<usize>().ok()? <= decimals + 2 && value.fract() == 0.0).then_some(value as i64)
}

/// A whole number, also as a spreadsheet writes it: with zero decimals, or with its thousands grouped.
fn integer(cell: &str) -> Option<i64> {
    cell.parse().ok().or_else(|| scientific(cell)).or_else(|| {
        let is_zero = |decimals: &str| matches!(decimals, "0" | "00");
        let whole = cell.rsplit_once(['.', ',']).filter(|(_, decimals)| is_zero(decimals));
        let mut groups = whole.map_or(cell, |(whole, _)| whole).split([',', '.', ' ', '\'']);
        let first = groups.next()?.to_owned();
        groups.try_fold(first, |digits, group| (group.len() == 3).then(|| digits + group))?.parse().ok()
    })
}
