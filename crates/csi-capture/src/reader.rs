//! Streams the packets of a capture in any format.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use cba_proto::csi::{Chip, Frame};

use crate::clock::Clock;
use crate::error::{Defect, Error, Place, Warning};
use crate::packet::Packet;
use crate::skipped::Skipped;
use crate::source::{Source, Step};
use crate::{encoding, esp32, intel, pcap};

/// So much of an unreadable file is quoted. Any frame is longer, so a pipe is not kept waiting.
const QUOTED_BYTES: usize = 32;

/// A capture format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Nexmon CSI in pcap or pcapng.
    Nexmon {
        /// The header generation, 1 to 3.
        generation: u8,
    },
    /// The Linux 802.11n CSI Tool.
    Intel5300,
    /// ESP32-CSI-Tool.
    Esp32A,
    /// ESP32-CSI-Tool, with the host's time added.
    Esp32B,
    /// esp-csi.
    Esp32C,
    /// esp-csi on the C5 and C6.
    Esp32D,
    /// esp-radar.
    Esp32E,
}

impl fmt::Display for Format {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nexmon { generation } => write!(out, "nexmon-gen{generation}"),
            Self::Intel5300 => out.write_str("intel-5300"),
            Self::Esp32A => out.write_str("esp32-a"),
            Self::Esp32B => out.write_str("esp32-b"),
            Self::Esp32C => out.write_str("esp32-c"),
            Self::Esp32D => out.write_str("esp32-d"),
            Self::Esp32E => out.write_str("esp32-e"),
        }
    }
}

/// What a reader may need to be told.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The chip of Nexmon packets that name none. Without it, the chip is inferred from the values.
    pub chip: Option<Chip>,
}

/// Opens a capture file or a named pipe.
pub fn open(path: impl AsRef<Path>) -> Result<Reader<'static>, Error> {
    Reader::new(File::open(path)?)
}

enum Decoder {
    Pcap(Box<pcap::Decoder>),
    Intel(intel::Decoder),
    Esp32(esp32::log::Decoder),
}

/// Reads a capture in constant memory.
///
/// [`Self::next_packet`] gives all that the radio reported. As an iterator, it gives the frames for
/// matching, each with its time since the capture's start. Either ends after an error. Damaged records
/// are skipped, so show the user [`Self::warnings`] afterwards.
pub struct Reader<'a> {
    stream: Stream<'a>,
    format: Format,
    chip: Chip,
    /// The packet that was read to find the format has not been handed out yet.
    holds_first: bool,
    /// The last packet's second frame, which the iterator gives next.
    waiting: Option<(Duration, Frame)>,
}

impl<'a> Reader<'a> {
    /// Finds the format from the content, and reads up to the first packet.
    pub fn new(input: impl Read + Send + 'a) -> Result<Self, Error> {
        Self::with_options(input, Options::default())
    }

    /// As [`Self::new`], with options.
    pub fn with_options(input: impl Read + Send + 'a, options: Options) -> Result<Self, Error> {
        let mut stream = Stream::detect(Source::new(input), options)?;
        if !stream.advance()? {
            return Err(stream.explain_absence());
        }
        let format = match &stream.decoder {
            Decoder::Pcap(_) => Format::Nexmon { generation: stream.packet.generation },
            Decoder::Intel(_) => Format::Intel5300,
            Decoder::Esp32(log) => log.format.ok_or_else(|| stream.unrecognised())?,
        };
        Ok(Self { format, chip: stream.packet.chip, stream, holds_first: true, waiting: None })
    }

    /// The format of the first packet.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The chip of the first packet.
    pub fn chip(&self) -> Chip {
        self.chip
    }

    /// The next packet, or `None` at the end.
    #[inline]
    pub fn next_packet(&mut self) -> Result<Option<&Packet>, Error> {
        let has_packet = std::mem::take(&mut self.holds_first) || self.stream.advance()?;
        Ok(has_packet.then_some(&self.stream.packet))
    }

    /// The WiFi frames read so far. For Nexmon, these are the packets of the first core and stream.
    pub fn frames_read(&self) -> u64 {
        match &self.stream.decoder {
            Decoder::Pcap(pcap) => pcap.csi.frames(),
            Decoder::Intel(log) => log.frames,
            Decoder::Esp32(log) => log.frames,
        }
    }

    /// What was amiss in the part read so far.
    pub fn warnings(&self) -> Vec<Warning> {
        let Stream { decoder, clock, skipped, cut_off, .. } = &self.stream;
        let guessed_chip =
            if let Decoder::Pcap(pcap) = decoder { pcap.csi.nexmon.guessed_chip } else { None };
        let warnings = [
            guessed_chip.map(Warning::GuessedChip),
            skipped.warning(),
            (clock.jumps > 0).then_some(Warning::ClockJumps(clock.jumps)),
            cut_off.map(|place| Warning::CutOff { place, frames: self.frames_read() }),
        ];
        warnings.into_iter().flatten().collect()
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<(Duration, Frame), Error>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.waiting.is_none() {
            let packet = match self.next_packet() {
                Ok(packet) => packet?,
                Err(error) => return Some(Err(error)),
            };
            let millis = packet.time.as_millis().try_into().unwrap_or(u32::MAX);
            let timed = |frame| (packet.time, Frame { millis, ..frame });
            let first;
            [first, self.waiting] = packet.looks().map(|look| look.map(timed));
            if first.is_some() {
                return first.map(Ok);
            }
        }
        self.waiting.take().map(Ok)
    }
}

impl fmt::Debug for Reader<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Reader").field("format", &self.format).finish_non_exhaustive()
    }
}

struct Stream<'a> {
    source: Source<'a>,
    /// The first bytes, for an error.
    start: Vec<u8>,
    decoder: Decoder,
    packet: Packet,
    clock: Clock,
    skipped: Skipped,
    cut_off: Option<Place>,
    ended: bool,
}

impl<'a> Stream<'a> {
    fn detect(source: Source<'a>, options: Options) -> Result<Self, Error> {
        let mut source = encoding::unpack(source)?;
        let start = Vec::from_iter(source.peek(QUOTED_BYTES)?.iter().copied().take(QUOTED_BYTES));
        let decoder = if let Some(pcap) = pcap::Decoder::detect(&start, options.chip) {
            Decoder::Pcap(Box::new(pcap))
        } else if intel::detect(&mut source)? {
            Decoder::Intel(intel::Decoder::new())
        } else {
            source = encoding::decode(source);
            Decoder::Esp32(esp32::log::Decoder::default())
        };
        let (packet, clock) = (Packet::blank(), Clock::default());
        Ok(Self {
            source,
            start,
            decoder,
            packet,
            clock,
            skipped: Skipped::default(),
            cut_off: None,
            ended: false,
        })
    }

    /// Reads the next packet, if there is one.
    fn advance(&mut self) -> Result<bool, Error> {
        while !self.ended {
            let step = match &mut self.decoder {
                Decoder::Pcap(pcap) => pcap.step(&mut self.source, &mut self.packet),
                Decoder::Intel(log) => log.step(&mut self.source, &mut self.packet),
                Decoder::Esp32(log) => log.step(&mut self.source, &mut self.packet),
            };
            match step.inspect_err(|_| self.ended = true)? {
                Step::Packet(stamp) => {
                    self.packet.time = self.clock.advance(stamp);
                    return Ok(true);
                }
                Step::Other => {}
                Step::Damaged(place, defect) => self.skipped.add(place, defect),
                Step::CutOff(place) => (self.cut_off, self.ended) = (Some(place), true),
                Step::End => self.ended = true,
            }
        }
        Ok(false)
    }

    fn unrecognised(&self) -> Error {
        Error::Unrecognised { start: self.start.clone() }
    }

    fn explain_absence(&self) -> Error {
        let cut_off = self.cut_off.map(|place| Error::NothingReadable(place, Defect::CutOff));
        let cause = match &self.decoder {
            Decoder::Pcap(pcap) => {
                self.skipped.error().or(pcap.csi.refusal()).or(cut_off).or(Some(Error::NoPackets))
            }
            Decoder::Intel(_) => self.skipped.error().or(cut_off),
            Decoder::Esp32(log) if log.preamble.is_binary() => None,
            Decoder::Esp32(log) => self.skipped.error().or(cut_off).or(log.preamble.refusal()),
        };
        cause.unwrap_or_else(|| self.unrecognised())
    }
}
