//! Saves a simulation as its chip's own tools would.

mod esp32;
mod intel;
mod nexmon;

use std::io::{self, Write};

use cba_proto::csi::{Chip, Frame, Iq, Width};

use super::{Simulation, radio::centre_channel};

/// Why a simulation was not saved.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WriteError {
    /// The chip's format cannot hold the bandwidth.
    #[error("a simulated {chip} capture is at most {} MHz wide; choose that, or a Nexmon chip", most.mhz())]
    TooWide {
        /// The simulated receiver.
        chip: Chip,
        /// Its greatest bandwidth.
        most: Width,
    },
    /// The chip has fewer antennas.
    #[error("too many antennas for the {chip}, which has {most}; choose fewer, or another chip")]
    TooManyAntennas {
        /// The simulated receiver.
        chip: Chip,
        /// How many it has.
        most: u8,
    },
    /// No WiFi channel has this number and bandwidth.
    #[error("there is no channel {channel} at {} MHz; try 1 to 13 at 20 MHz, or 36 at any width", width.mhz())]
    NoSuchChannel {
        /// The primary channel.
        channel: u8,
        /// The bandwidth.
        width: Width,
    },
    /// The output failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Simulation {
    /// Checks that real hardware could have made this recording, as [`write`](Self::write) does first.
    pub fn check(&self) -> Result<(), WriteError> {
        let (chip, width) = (self.chip, self.width);
        let mut channels = self.transmitters.indices().map(|index| self.primary_channel(index));
        let (widest, antennas) = match chip {
            Chip::Esp32 => (Width::Mhz40, 1),
            Chip::Intel5300 => (Width::Mhz40, 3),
            Chip::Bcm4358 => (Width::Mhz80, 2),
            Chip::Bcm4366c0 => (Width::Mhz80, 4),
            _ => (Width::Mhz80, 1),
        };
        if width > widest {
            Err(WriteError::TooWide { chip, most: widest })
        } else if self.antennas > antennas {
            Err(WriteError::TooManyAntennas { chip, most: antennas })
        } else if let Some(channel) = channels.find(|&channel| centre_channel(channel, width).is_none()) {
            Err(WriteError::NoSuchChannel { channel, width })
        } else {
            Ok(())
        }
    }

    /// Writes the recording as a Nexmon pcap, an ESP32 CSV file or an Intel 5300 log, whichever the chip
    /// makes. Returns the number of WiFi frames.
    ///
    /// At 40 MHz an ESP32 prints two fields: the legacy one at 20 MHz, which is never steered, and the HT one.
    pub fn write(&self, out: impl Write) -> Result<u64, WriteError> {
        self.check()?;
        let (header, encode): (&[u8], Encoder) = match self.chip {
            Chip::Esp32 => (esp32::HEADER.as_bytes(), esp32::encode),
            Chip::Intel5300 => (&[], intel::encode),
            _ => (&crate::nexmon::PCAP_HEADER, nexmon::encode),
        };
        let mut out = io::BufWriter::new(out);
        out.write_all(header)?;
        let mut fields = match (self.chip, self.width) {
            (Chip::Esp32, Width::Mhz40) => {
                let legacy = self.width(Width::Mhz20).ht_field(false).beamformed(0.0);
                vec![legacy.frames(), self.ht_field(true).frames()]
            }
            _ => vec![self.frames()],
        };
        let mut count = 0;
        loop {
            let antennas =
                Vec::from_iter(fields.iter_mut().flat_map(|field| field.take(self.antennas.into())));
            if antennas.len() < fields.len() {
                out.flush()?;
                return Ok(count);
            }
            // Each transmitter numbers its own frames, and they take turns.
            out.write_all(&encode(&antennas, (count / u64::from(self.transmitters.count())) as u16))?;
            count += 1;
        }
    }
}

/// Gives the bytes for one WiFi frame, from its antennas or fields (at least one) and its sequence number.
type Encoder = fn(&[Frame], u16) -> Vec<u8>;

/// A value in the eight bits of the ESP32 and the Intel 5300, at about the level that they report.
fn to_eight_bits(value: Iq) -> [i8; 2] {
    value.map(|part| (f32::from(part) / 24.0).round() as i8)
}

/// The clock of those two chips, which wraps.
fn microseconds(frame: &Frame) -> u32 {
    frame.millis.wrapping_mul(1000)
}
