//! One channel measurement, as it travels from the sensor to the matcher.

use alloc::vec::Vec;
use core::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Most receive antennas that a recording carries.
pub const MAX_ANTENNAS: u8 = 4;

/// A transmitter's address, in written order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Stands for the transmitter of a capture that names none.
    pub const UNKNOWN: Self = Self([0; 6]);
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

/// Text that is no MAC address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a MAC address is six pairs of hex digits, such as 00:11:22:aa:bb:cc")]
pub struct InvalidMac;

impl FromStr for Mac {
    type Err = InvalidMac;

    fn from_str(text: &str) -> Result<Self, InvalidMac> {
        let mut pairs = text.split([':', '-']);
        let mut octets = [0; 6];
        for octet in &mut octets {
            let is_pair =
                |pair: &&str| pair.len() == 2 && pair.bytes().all(|digit| digit.is_ascii_hexdigit());
            let pair = pairs.next().filter(is_pair).ok_or(InvalidMac)?;
            *octet = u8::from_str_radix(pair, 16).map_err(|_| InvalidMac)?;
        }
        pairs.next().map_or(Ok(Self(octets)), |_| Err(InvalidMac))
    }
}

/// A bandwidth.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Width {
    /// 20 MHz, 64 bins.
    Mhz20,
    /// 40 MHz, 128 bins.
    Mhz40,
    /// 80 MHz, 256 bins.
    Mhz80,
}

impl Width {
    /// The bandwidth of so many MHz, if it is supported.
    pub const fn from_mhz(mhz: u32) -> Option<Self> {
        match mhz {
            20 => Some(Self::Mhz20),
            40 => Some(Self::Mhz40),
            80 => Some(Self::Mhz80),
            _ => None,
        }
    }

    /// 20, 40 or 80.
    pub const fn mhz(self) -> u8 {
        20 << self as u8
    }

    /// The size of the receiver's FFT.
    pub const fn bins(self) -> usize {
        64 << self as usize
    }

    /// Where a signed subcarrier number lies in FFT order.
    pub const fn position(self, subcarrier: i16) -> usize {
        // The count is a power of two.
        subcarrier as usize & (self.bins() - 1)
    }
}

/// The receiver that measured a frame. Each has its own filters, so two kinds are never compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Chip {
    /// Raspberry Pi 3B+, 4 and 5, with Nexmon.
    Bcm43455c0,
    /// Nexus 5, with Nexmon.
    Bcm4339,
    /// Nexus 6P, with Nexmon.
    Bcm4358,
    /// Asus RT-AC86U, with Nexmon.
    Bcm4366c0,
    /// The ESP32 family.
    Esp32,
    /// Intel WiFi Link 5300.
    Intel5300,
}

impl fmt::Display for Chip {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Bcm43455c0 => "bcm43455c0",
            Self::Bcm4339 => "bcm4339",
            Self::Bcm4358 => "bcm4358",
            Self::Bcm4366c0 => "bcm4366c0",
            Self::Esp32 => "esp32 family",
            Self::Intel5300 => "iwl5300",
        })
    }
}

/// The part of the receiver's bandwidth that a frame filled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Band {
    /// The frame's own bandwidth, at most the receiver's.
    pub width: Width,
    /// Which part of that size it filled; 0 is the lowest in frequency.
    pub index: u8,
}

impl Band {
    /// A frame as wide as its receiver.
    pub const fn full(width: Width) -> Self {
        Self { width, index: 0 }
    }
}

/// Everything that must be equal before two frames can be compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Link {
    /// Who sent the frame.
    pub transmitter: Mac,
    /// What received it.
    pub chip: Chip,
    /// The Nexmon header generation, between which phase may be mirrored; 0 if unknown or not Nexmon.
    pub generation: u8,
    /// The primary channel; 0 if the capture does not say.
    pub channel: u8,
    /// The receiver's bandwidth.
    pub width: Width,
    /// The part of it that the frame filled.
    pub band: Band,
    /// The receive antenna, below [`MAX_ANTENNAS`]. Only the first spatial stream is carried.
    pub antenna: u8,
}

impl Link {
    /// The subcarriers that carry the channel on this link, rising and counted from the receiver's centre.
    ///
    /// Guard bands, pilots and the bins that some firmware overwrites are left out. An impossible
    /// link has none.
    pub fn subcarriers(&self) -> impl Iterator<Item = i16> + use<> {
        let (chip, band, receiver) = (self.chip, self.band, self.width);
        let half = band.width.bins() as i16 / 2;
        let fits = (usize::from(band.index) + 1) * band.width.bins() <= receiver.bins();
        let centre =
            if fits { (2 * i16::from(band.index) + 1) * half - receiver.bins() as i16 / 2 } else { 0 };
        (-half..half).filter(move |&k| fits && carries_channel(chip, band.width, k)).map(move |k| centre + k)
    }
}

#[inline]
fn carries_channel(chip: Chip, width: Width, subcarrier: i16) -> bool {
    let (k, distance) = (subcarrier, subcarrier.abs());
    match (chip, width) {
        (Chip::Intel5300, Width::Mhz20) => {
            k == -1 || k == 28 || (distance <= 28 && (k < 0) == (k % 2 == 0) && k != 0)
        }
        (Chip::Intel5300, Width::Mhz40) => distance <= 58 && distance % 4 == 2,
        (Chip::Intel5300, Width::Mhz80) => false,
        // Some ESP32 chips spoil +1, and now and then a Raspberry Pi repeats its centre bin's junk there.
        (Chip::Esp32 | Chip::Bcm43455c0, Width::Mhz20) if k == 1 => false,
        (_, Width::Mhz20) => (1..=26).contains(&distance) && ![7, 21].contains(&distance),
        // Nexmon writes status bytes over +2.
        (_, Width::Mhz40) => (2..=58).contains(&distance) && k != 2 && ![11, 25, 53].contains(&distance),
        (_, Width::Mhz80) => {
            (2..=122).contains(&distance) && k != 2 && ![11, 39, 75, 103].contains(&distance)
        }
    }
}

/// One complex value: real, then imaginary. The scale is arbitrary and may differ between frames.
pub type Iq = [i16; 2];

/// The channel as one antenna saw it in one WiFi frame.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    /// Who was heard, and how.
    pub link: Link,
    /// Milliseconds since the recording began. The antennas of one WiFi frame share a time.
    pub millis: u32,
    /// Signal strength in dBm, where the radio reports it.
    pub rssi: Option<i8>,
    /// `link.width.bins()` values in FFT order. Only those at [`Link::subcarriers`] have a meaning.
    #[serde(serialize_with = "write_bins", deserialize_with = "read_bins")]
    pub bins: Vec<Iq>,
}

impl Frame {
    /// Whether the fields agree with each other. Frames from the network may not.
    pub fn is_consistent(&self) -> bool {
        self.bins.len() == self.link.width.bins()
            && self.link.antenna < MAX_ANTENNAS
            && self.link.subcarriers().next().is_some()
    }

    /// An upper bound on the frame's encoded size.
    pub fn encoded_len(&self) -> usize {
        24 + 4 * self.bins.len()
    }
}

/// The values as little-endian bytes.
pub fn bins_to_bytes(bins: &[Iq]) -> Vec<u8> {
    let mut bytes = alloc::vec![0; 4 * bins.len()];
    for (out, [re, im]) in bytes.as_chunks_mut::<4>().0.iter_mut().zip(bins) {
        let ([a, b], [c, d]) = (re.to_le_bytes(), im.to_le_bytes());
        *out = [a, b, c, d];
    }
    bytes
}

/// The whole values in little-endian bytes.
pub fn bins_from_bytes(bytes: &[u8]) -> Vec<Iq> {
    let values = bytes.as_chunks::<4>().0.iter();
    values.map(|&[a, b, c, d]| [i16::from_le_bytes([a, b]), i16::from_le_bytes([c, d])]).collect()
}

fn write_bins<S: Serializer>(bins: &[Iq], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(&bins_to_bytes(bins))
}

fn read_bins<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Iq>, D::Error> {
    match <&[u8]>::deserialize(deserializer)? {
        bytes if matches!(bytes.len(), 256 | 512 | 1024) => Ok(bins_from_bytes(bytes)),
        bytes => Err(de::Error::invalid_length(bytes.len(), &"64, 128 or 256 values")),
    }
}
