//! What can be wrong with a capture, and where.

use std::{fmt, io};

use cba_proto::csi::Chip;

use crate::{MAX_INTERFACES, MAX_LINE_BYTES, MAX_PREAMBLE_BYTES, MAX_RECORD_BYTES};

const FORMATS: &str = "the supported formats are Nexmon CSI in pcap or pcapng, Intel 5300 logs, \
    and ESP32 lines with CSI_DATA (in UTF-8, or in UTF-16 with a byte-order mark)";
const DOCTOR: &str = "If a Nexmon radio should have sent CSI, `cba-sensor doctor --nexmon wlan0` checks it";
const SUPPORTED: &str = "ESP32-CSI-Tool, esp-csi and esp-radar are, with their columns unchanged";

/// A position in a capture, after any decompression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Place {
    /// An offset in a binary capture, from 0.
    Byte(u64),
    /// A line of a text capture, from 1.
    Line(u64),
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Byte(offset) => write!(out, "byte {offset}"),
            Self::Line(number) => write!(out, "line {number}"),
        }
    }
}

/// Why a capture cannot be read, or read further.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file, the pipe or the decompression failed.
    #[error("{0}")]
    Io(io::Error),
    /// There are no bytes at all.
    #[error("the capture is empty")]
    Empty,
    /// The content is in no supported format.
    #[error("no CSI found: the content starts with \"{}\"; {FORMATS}", start.escape_ascii())]
    Unrecognised {
        /// Its first bytes, after any decompression.
        start: Vec<u8>,
    },
    /// The text before any line of CSI exceeds [`MAX_PREAMBLE_BYTES`].
    #[error("no CSI found within the limit of {MAX_PREAMBLE_BYTES} bytes of other text; {FORMATS}")]
    LongPreamble,
    /// A pcap or pcapng without packets.
    #[error("the capture holds no packets. {DOCTOR}")]
    NoPackets,
    /// A pcap or pcapng whose packets are all something else.
    #[error("{}; {FORMATS}. {DOCTOR}", other_traffic(*packets, *busiest_port))]
    OtherTraffic {
        /// How many it holds.
        packets: u64,
        /// The UDP port that most were sent to over IPv4, and how many.
        busiest_port: Option<(u16, u64)>,
    },
    /// An ESP32's log with its header and no row.
    #[error(
        "the log holds no measurement: {0} is an ESP32's header, but no line of CSI_DATA follows; \
        check that the board hears a transmitter on its channel"
    )]
    NoRows(Place),
    /// Damage that the reader cannot get past.
    #[error("{0}: {1}")]
    Damaged(Place, Defect),
    /// Every record had a defect; this is the first of the commonest kind.
    #[error("no frame could be read; {0}: {1}")]
    NothingReadable(Place, Defect),
}

fn other_traffic(packets: u64, busiest_port: Option<(u16, u64)>) -> String {
    let seen = match packets {
        1 => "the only packet is not Nexmon CSI".into(),
        _ => format!("none of the {packets} packets is Nexmon CSI"),
    };
    match busiest_port {
        Some((port, count)) => format!("{seen} ({count} went to UDP port {port})"),
        None => format!("{seen}, or any other UDP over IPv4"),
    }
}

/// The link types of plain 802.11.
fn monitor_hint(link_type: u16) -> &'static str {
    if matches!(link_type, 105 | 119 | 127 | 163) { ", not on a monitor interface such as mon0" } else { "" }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// What is wrong with one packet, record or line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Defect {
    /// The input ends early.
    #[error("the capture is cut off")]
    CutOff,
    /// A line exceeds [`MAX_LINE_BYTES`].
    #[error(
        "the line is longer than the limit of {MAX_LINE_BYTES} bytes, so it is no ESP32's, or the baud rate is wrong"
    )]
    LongLine,
    /// A record exceeds [`MAX_RECORD_BYTES`].
    #[error(
        "a record claims {0} bytes, over the limit of {MAX_RECORD_BYTES}; the file is damaged from here on"
    )]
    LongRecord(u64),
    /// The container's own structure is broken.
    #[error("{0}; the file is damaged from here on")]
    Container(&'static str),
    /// A pcapng section exceeds [`MAX_INTERFACES`].
    #[error("the capture describes more than the limit of {MAX_INTERFACES} interfaces")]
    Interfaces,
    /// A pcapng packet without a timestamp.
    #[error("the packet is in a simple block, which has no time; record with tcpdump or dumpcap")]
    NoTime,
    /// The packets come from a kind of interface that carries no Nexmon CSI.
    #[error("link type {link} carries no CSI; record on wlan0{}", monitor_hint(*.0), link = .0)]
    LinkType(u16),
    /// The capture kept only the start of the packet.
    #[error("only {kept} of the packet's {length} bytes were kept; record with `tcpdump -s 0`")]
    Snapped {
        /// Bytes of the UDP payload that are present.
        kept: usize,
        /// Bytes that were sent.
        length: usize,
    },
    /// A UDP payload without Nexmon's first two bytes.
    #[error("the payload does not start with Nexmon's 11 11")]
    NotNexmon,
    /// A Nexmon payload of no known size.
    #[error("a payload of upstream nexmon_csi has 274, 530 or 1042 bytes, but this one has {0}")]
    PayloadLength(usize),
    /// The chanspec is invalid, or disagrees with the number of values.
    #[error("chanspec {chanspec:#06x} names no {mhz} MHz channel, though the packet has values for one")]
    Chanspec {
        /// The header's field.
        chanspec: u16,
        /// The bandwidth that the payload's size implies.
        mhz: u8,
    },
    /// An Intel record contradicts itself.
    #[error("the Intel 5300 record has {0}")]
    IntelRecord(&'static str),
    /// An ESP32 line that lost its end, or ran into the next.
    #[error("the line is cut short or joined to another, as after a serial overrun")]
    BrokenLine,
    /// A line of values without the ESP32's marker before them.
    #[error("the values have no CSI_DATA before them, so the firmware is not supported; {SUPPORTED}")]
    NoMarker,
    /// A header that puts a column where the firmware does not.
    #[error("the header has moved the column {0}, but rows are read in the order that the firmware prints")]
    MovedColumn(&'static str),
    /// An ESP32 line in no known layout.
    #[error("the firmware is not supported: it prints {0} columns before the values; {SUPPORTED}")]
    Columns(usize),
    /// One column of an ESP32 line is invalid.
    #[error("{text:?} is not valid in the column {column}")]
    Field {
        /// The column's usual name.
        column: &'static str,
        /// The start of what it holds.
        text: String,
    },
    /// An ESP32 line lost or gained values.
    #[error("the line has {found} values but announces {announced}, as after a serial overrun")]
    ValueCount {
        /// Values in the list.
        found: usize,
        /// The `len` column.
        announced: usize,
    },
    /// An ESP32 line whose values cannot be given subcarrier numbers.
    #[error(
        "the subcarrier order of {0} values is not known; let the firmware print all values of each field, with the legacy field on"
    )]
    UnknownOrder(usize),
    /// An ESP32 line whose values fit no order that their count allows, or several.
    #[error(
        "the subcarrier order of {0} values is not known: it is ambiguous, since the empty subcarriers do not show it; let the firmware print the values as the radio gives them"
    )]
    AmbiguousOrder(usize),
    /// The legacy training field as an ESP32-C5 gives it by default.
    #[error(
        "the values are an ESP32-C5's 12-bit legacy field, which has only every second subcarrier; set .lltf_bit_mode = 1 in the firmware's csi_config, and turn CSI_FORCE_LLTF off so that it prints each byte"
    )]
    TwelveBitField,
    /// ESP32-CSI-Tool was built to print one number for each subcarrier.
    #[error("the values are amplitudes or phases alone; build ESP32-CSI-Tool with CSI_RAW")]
    NotComplex,
    /// A line of CSI in a form of its own, such as one without brackets.
    #[error("the firmware is not supported: it prints CSI in a form of its own; {SUPPORTED}")]
    Firmware,
    /// Lines that all end before their values do.
    #[error(
        "every line ends too early: either a terminal cuts them, or the firmware is not supported; {SUPPORTED}"
    )]
    ShortLines,
}

impl Defect {
    /// Whether a sound radio may give it, so that "damaged" would be the wrong word.
    fn is_unsupported(&self) -> bool {
        matches!(self, Self::UnknownOrder(_) | Self::TwelveBitField | Self::NotComplex)
    }

    /// The cause, once so many lines have this defect that it is no accident.
    #[doc(hidden)]
    pub fn in_every_line(&self) -> Self {
        match self {
            Self::BrokenLine => Self::ShortLines,
            Self::Field { column: "mac", .. } => Self::Firmware,
            _ => self.clone(),
        }
    }

    /// The cause in a capture whose other lines show that the firmware is supported.
    #[doc(hidden)]
    pub fn among_good_lines(&self) -> String {
        match self {
            Self::NoMarker => "the line holds values, but its start is lost".into(),
            Self::Columns(count) => {
                format!("the line has {count} columns before the values, as after a serial overrun")
            }
            Self::Firmware => "the line is in no known layout, as after a serial overrun".into(),
            _ => self.to_string(),
        }
    }
}

/// Something that the user should know about a capture that could be read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Warning {
    /// The capture ends in the middle of a record.
    CutOff {
        /// Where the last, partial record starts.
        place: Place,
        /// Whole frames before it.
        frames: u64,
    },
    /// Records with defects were left out.
    Skipped {
        /// How many.
        count: u64,
        /// Where the first is.
        place: Place,
        /// What is wrong with the first.
        defect: Defect,
    },
    /// The headers name no chip, so it was inferred from the values.
    GuessedChip(Chip),
    /// The clock stepped back or leapt ahead so many times. Each such gap counts as no time.
    ClockJumps(u64),
}

impl fmt::Display for Warning {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = |count: &u64| if *count == 1 { "" } else { "s" };
        match self {
            Self::CutOff { place, frames } => {
                write!(out, "the capture is cut off at {place}; read {frames} whole frame{}", plural(frames))
            }
            Self::Skipped { count, place, defect } => {
                let kind = if defect.is_unsupported() { "unsupported" } else { "damaged" };
                let cause = defect.among_good_lines();
                write!(out, "skipped {count} {kind} record{}, the first at {place}: {cause}", plural(count))
            }
            Self::GuessedChip(chip) => {
                write!(out, "the capture names no chip; its values look like those of a {chip}")
            }
            Self::ClockJumps(count) => {
                write!(
                    out,
                    "the capture's clock jumps {count} time{}; each jump counts as no time",
                    plural(count)
                )
            }
        }
    }
}
