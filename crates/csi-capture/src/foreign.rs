//! Names what other tools write, so that a refusal can say what a file is.

use crate::error::Error;

/// Enough of a file's start to tell each kind, and less than any line of CSI.
pub(crate) const HEADER_BYTES: usize = 56;

const READABLE: &str = "only Nexmon CSI, ESP32 lines and Intel 5300 logs can be read";
const USE_SERIAL: &str =
    "it is not supported; flash esp-csi or ESP32-CSI-Tool, and save what the board prints on its serial port";
const UNPACK: &str = "unpack it first";
const GIVE_ORIGINAL: &str = "give the capture that it was made from";

/// What some content is, and what to do about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Foreign(&'static str, &'static str);

impl From<Foreign> for Error {
    fn from(Foreign(kind, remedy): Foreign) -> Self {
        Self::Foreign { kind, remedy }
    }
}

/// The kind of a file that starts so.
pub(crate) fn file(start: &[u8]) -> Option<Foreign> {
    Some(match start {
        [0x1f, 0x8b, ..] => Foreign("gzip inside gzip inside gzip", UNPACK),
        [b'P', b'K', 3, 4, ..] => {
            Foreign("a zip archive or a workbook", "unpack it, or save the sheet as CSV")
        }
        [0xd0, 0xcf, 0x11, 0xe0, ..] => Foreign("an Excel workbook", "save the sheet as CSV"),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => Foreign("compressed with xz", UNPACK),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Foreign("compressed with zstd", UNPACK),
        [b'B', b'Z', b'h', _, 0x31, 0x41, ..] => Foreign("compressed with bzip2", UNPACK),
        [b'7', b'z', 0xbc, 0xaf, ..] => Foreign("a 7-Zip archive", UNPACK),
        [b'R', b'a', b'r', b'!', 0x1a, ..] => Foreign("a RAR archive", UNPACK),
        [b'M', b'A', b'T', b'L', b'A', b'B', b' ', b'5' | b'7', ..] => {
            Foreign("a MATLAB file", GIVE_ORIGINAL)
        }
        [0x93, b'N', b'U', b'M', b'P', b'Y', ..] => Foreign("a NumPy array", GIVE_ORIGINAL),
        [0x89, b'H', b'D', b'F', ..] => Foreign("an HDF5 file", GIVE_ORIGINAL),
        [b'P', b'A', b'R', b'1', 0x15, ..] => Foreign("a Parquet table", GIVE_ORIGINAL),
        // Older releases gave a frame's length in two bytes.
        _ if [2, 4].iter().any(|&at| is_picoscenes(start, at)) => Foreign("a PicoScenes capture", READABLE),
        _ if is_feitcsi(start) => Foreign("a FeitCSI capture of an Intel AX200 or AX210", READABLE),
        _ if is_atheros(start) => Foreign("a log of the Atheros CSI Tool", READABLE),
        _ if is_bare_nexmon(start) => Foreign(
            "Nexmon's UDP payloads without a pcap around them, and so without times",
            "record them with `tcpdump -i wlan0 dst port 5500 -w FILE`",
        ),
        _ => return esp32_stream(start),
    })
}

/// The kind of stream that a UDP payload belongs to.
pub(crate) fn datagram(payload: &[u8]) -> Option<Foreign> {
    let start = &payload[..payload.len().min(HEADER_BYTES)];
    if is_picoscenes(start, 0) {
        Some(Foreign("a UDP stream of PicoScenes", READABLE))
    } else if is_feitcsi(start) {
        Some(Foreign("a UDP stream of FeitCSI", READABLE))
    } else if memchr::memmem::find(start, b"CSI_DATA").is_some() {
        Some(Foreign("a capture of ESP32 lines that were sent over UDP", "save the lines themselves as text"))
    } else {
        esp32_stream(start)
    }
}

/// The program that printed a line of text.
pub(crate) fn line(line: &[u8]) -> Option<Foreign> {
    let has = |words: &str| memchr::memmem::find(line, words.as_bytes()).is_some();
    let is_packet = has(" > ")
        && (["ethertype IPv", ": UDP", ".5500"].into_iter().any(has) || (has("IP") && has(", length ")));
    if is_packet || [", link-type ", "tcpdump: ", "proto UDP (17)", "received by filter"].into_iter().any(has)
    {
        Some(Foreign(
            "the text that tcpdump prints, not a capture",
            "it saves the packets only with `-w FILE`",
        ))
    } else if (has(" → ") && has(" UDP ")) || has("bytes on wire (") || (has("No.") && has("Destination")) {
        Some(Foreign(
            "a packet list of Wireshark or tshark, not a capture",
            "save the packets as pcapng, which tshark does with `-w FILE`",
        ))
    } else {
        line.starts_with(b"frame,subcarrier,re,im").then_some(Foreign("a dump of a capture", GIVE_ORIGINAL))
    }
}

fn esp32_stream(start: &[u8]) -> Option<Foreign> {
    match start {
        // The low byte tells CSI from the firmware's other reports.
        [_, 0, 0x11, 0xc5, ..] => Some(Foreign("the UDP stream of RuView's ESP32 firmware", USE_SERIAL)),
        // A chip's number or a version follows.
        [b'S', b'C', 0..=8 | 11 | 12 | 14..=26, ..] | [b'C', b'S', 0..=8, ..] => {
            Some(Foreign("the UDP stream of ESPectre's ESP32 firmware", USE_SERIAL))
        }
        _ => None,
    }
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_le_bytes)
}

fn is_picoscenes(start: &[u8], at: usize) -> bool {
    matches!(word(start, at), Some(0x2015_0315 | 0x2012_0930))
}

/// Its header gives the size of the values, and the antennas and subcarriers that make it up.
fn is_feitcsi(start: &[u8]) -> bool {
    let (Some(&[receiving @ 1..=4, sending @ 1..=4]), Some(subcarriers @ 1..=4096)) =
        (start.get(46..48), word(start, 52))
    else {
        return false;
    };
    word(start, 0) == Some(4 * u32::from(receiving * sending) * subcarriers)
}

/// A record is its length, 25 bytes of status, the values and the WiFi frame, in the router's byte order.
/// Some versions put a byte for that order first.
fn is_atheros(start: &[u8]) -> bool {
    let is_record = |record: &[u8; 27], read: fn([u8; 2]) -> u16| {
        let field = |at: usize| u32::from(read([record[at], record[at + 1]]));
        let (length, values, mhz, frame) = (field(0), field(10), field(12), field(25));
        let has_values = matches!(record[18..21], [56 | 114, 1..=3, 1..=3]) && length >= 25 + values;
        matches!(mhz, 2300..=2800 | 4900..=6100) && (has_values || length == 25 + values + frame)
    };
    let mut records = (0..2).filter_map(|at| start.get(at..)?.first_chunk());
    records.any(|record| is_record(record, u16::from_le_bytes) || is_record(record, u16::from_be_bytes))
}

/// The magic, and a chanspec's band and bandwidth.
fn is_bare_nexmon(start: &[u8]) -> bool {
    start.starts_with(&[0x11; 2]) && start.get(15).is_some_and(|flags| matches!(flags >> 3, 2..=4 | 26..=28))
}
