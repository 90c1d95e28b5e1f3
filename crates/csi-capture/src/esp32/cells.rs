//! Splits a line into cells and values, however a terminal or a spreadsheet has dressed it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use cba_proto::csi::Mac;

use crate::error::Defect;

const MARKER: &str = "CSI_DATA";
const ESCAPE: char = '\x1b';
/// More numbers than a log message has, or the columns of any layout.
const MANY_NUMBERS: usize = 40;
pub(super) const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

/// The line without colour codes, and with plain spaces and minus signs.
pub(super) fn clean(line: &[u8]) -> std::borrow::Cow<'_, str> {
    let text = String::from_utf8_lossy(line);
    if text.is_ascii() && !text.contains(ESCAPE) {
        return text;
    }
    let mut plain = String::with_capacity(text.len());
    let mut letters = text.chars().peekable();
    while let Some(letter) = letters.next() {
        match letter {
            ESCAPE if letters.next_if_eq(&'[').is_some() => {
                _ = letters.find(|letter| !(' '..='?').contains(letter))
            }
            '\u{2212}' => plain.push('-'),
            '\u{a0}' | '\u{202f}' => plain.push(' '),
            _ => plain.push(letter),
        }
    }
    plain.into()
}

pub(super) fn invalid(column: &'static str, text: &str) -> Defect {
    Defect::Field { column, text: text.chars().take(24).collect() }
}

pub(super) struct Row<'a> {
    /// The cells before the values, starting with the marker.
    pub(super) cells: Vec<&'a str>,
    values: Values<'a>,
    /// Whether a further cell follows the values.
    pub(super) has_tail: bool,
}

enum Values<'a> {
    List(&'a str),
    Base64(&'a str),
}

impl<'a> Row<'a> {
    /// The row in a line, if it claims to hold one. A prefix, such as a terminal's clock, is ignored.
    pub(super) fn split(line: &'a str) -> Result<Option<Self>, Defect> {
        if !line.contains('[') && super::layout::is_header(line)? {
            return Ok(None);
        }
        let rest = line.split_once(MARKER).map_or("", |(_, rest)| rest);
        let after_marker = rest.trim_start_matches(['"', ' ']);
        // A message may mention the marker, and ESP32-CSI-Tool's header names a column after it.
        let is_row = line.starts_with(MARKER) || rest.contains(|letter: char| letter.is_ascii_digit());
        let Some(separator) =
            after_marker.chars().next().filter(|first| is_row && SEPARATORS.contains(first))
        else {
            return match holds_values(line) {
                true if line.contains(MARKER) => Err(Defect::Firmware),
                true => Err(Defect::NoMarker),
                false => Ok(None),
            };
        };
        if rest.contains(MARKER) {
            return Err(Defect::BrokenLine);
        }

        let (head, values, tail) = match after_marker.rsplit_once('[') {
            Some((head, list)) => {
                let (list, tail) = list.split_once(']').ok_or(Defect::BrokenLine)?;
                let head =
                    head.trim_end_matches(['"', ' ']).strip_suffix(separator).ok_or(Defect::Firmware)?;
                (head, Values::List(list), tail)
            }
            None if holds_values(after_marker) || lacks_address(after_marker, separator) => {
                return Err(Defect::Firmware);
            }
            None => {
                let (head, text) = after_marker
                    .trim_end_matches(is_padding)
                    .rsplit_once(separator)
                    .ok_or(Defect::BrokenLine)?;
                (head, Values::Base64(text.trim_start_matches(is_padding)), "")
            }
        };
        if matches!(values, Values::Base64(text) if text.len() < 32) {
            return Err(Defect::BrokenLine);
        }
        let mut is_quoted = false;
        let ends_cell = |letter| {
            is_quoted ^= letter == '"';
            letter == separator && !is_quoted
        };
        let cells = head.split(ends_cell).map(|cell| cell.trim_matches(['"', ' '])).collect();
        let has_tail = tail.trim_start_matches(is_padding).starts_with(|first: char| first.is_ascii_digit());
        Ok(Some(Self { cells, values, has_tail }))
    }

    pub(super) fn values(&self) -> Result<Vec<i16>, Defect> {
        match self.values {
            Values::List(list) => {
                let items = list.split(is_padding).filter(|item| !item.is_empty());
                items.map(|item| item.parse().map_err(|_| invalid("data", item))).collect()
            }
            Values::Base64(text) => {
                let bytes = STANDARD.decode(text).map_err(|_| Defect::BrokenLine)?;
                Ok(bytes.into_iter().map(|byte| byte.cast_signed().into()).collect())
            }
        }
    }
}

/// Whether the line has a list of numbers, too long for a log message.
fn holds_values(line: &str) -> bool {
    let items = line.split(|letter| is_padding(letter) || matches!(letter, '[' | ']' | '(' | ')'));
    items.filter(|item| item.parse::<f32>().is_ok()).nth(MANY_NUMBERS).is_some()
}

/// Whether a row goes on past the place of the transmitter's address in any layout, and has none.
fn lacks_address(row: &str, separator: char) -> bool {
    let mut cells = row.split(separator).map(|cell| cell.trim_matches(is_padding));
    cells.clone().count() > 8 && !cells.any(|cell| cell.parse::<Mac>().is_ok())
}

/// What may stand between values, or after the last cell.
fn is_padding(letter: char) -> bool {
    matches!(letter, ' ' | '"' | '\r' | '\n' | '\0' | '\x1a') || SEPARATORS.contains(&letter)
}
