//! One measurement as the radio reported it, and its conversion to a frame for matching.

use std::time::Duration;

use cba_proto::csi::{Band, Chip, Frame, Link, MAX_ANTENNAS, Mac, Width};

use crate::band;

/// The channel between one spatial stream and one antenna, as the radio reported it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Packet {
    /// Time since the capture's first packet; it never falls. Zero for a packet decoded on its own.
    pub time: Duration,
    /// The number of its frame in the capture, from 0. Nexmon counts each antenna and stream apart.
    pub number: u64,
    /// Who sent the frame; [`Mac::UNKNOWN`] if the capture does not say.
    pub transmitter: Mac,
    /// What received it.
    pub chip: Chip,
    /// The Nexmon header generation, or 0.
    pub generation: u8,
    /// The primary channel; 0 if the capture does not say.
    pub channel: u8,
    /// The bandwidth that the radio reported.
    pub bandwidth: Width,
    /// The receive antenna, which Nexmon calls the core.
    pub antenna: u8,
    /// The spatial stream.
    pub stream: u8,
    /// Signal strength in dBm, where the radio reports it.
    pub rssi: Option<i8>,
    /// The span of `values`. An ESP32's legacy training field spans 20 MHz at any bandwidth.
    pub(crate) span: Width,
    /// Which 20 MHz part of the span is the primary channel, where known; 0 is the lowest.
    pub(crate) primary: Option<u8>,
    pub(crate) reported: Reported,
    /// Exact values in FFT order: an `f32` holds every 16-bit integer and every packed float.
    pub(crate) values: Vec<[f32; 2]>,
    /// The 40 MHz HT field that follows an ESP32's legacy field, in FFT order; otherwise empty.
    pub(crate) ht_field: Vec<[f32; 2]>,
}

/// Which bins of its span a radio reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reported {
    All,
    /// Those up to so far from the centre.
    Within(i16),
    /// ±1 to ±26.
    Legacy,
    /// The Intel 5300's 30 groups.
    Groups,
}

impl Packet {
    pub(crate) fn blank() -> Self {
        Self {
            time: Duration::ZERO,
            number: 0,
            transmitter: Mac::UNKNOWN,
            chip: Chip::Esp32,
            generation: 0,
            channel: 0,
            bandwidth: Width::Mhz20,
            antenna: 0,
            stream: 0,
            rssi: None,
            span: Width::Mhz20,
            primary: None,
            reported: Reported::All,
            values: Vec::new(),
            ht_field: Vec::new(),
        }
    }

    /// The exact values, real part first, in FFT order. Bins that the radio does not report are zero.
    pub fn bins(&self) -> &[[f32; 2]] {
        &self.values
    }

    /// Each subcarrier that the radio reports, rising, with its exact value. Junk bins are included.
    pub fn subcarriers(&self) -> impl Iterator<Item = (i16, [f32; 2])> + '_ {
        let half = self.span.bins() as i16 / 2;
        let is_reported = |k: &i16| match self.reported {
            Reported::All => true,
            Reported::Within(outermost) => k.abs() <= outermost,
            Reported::Legacy => (1..=26).contains(&k.abs()),
            Reported::Groups => crate::intel::subcarriers(self.span).contains(k),
        };
        (-half..half).filter(is_reported).map(|k| (k, self.values[self.span.position(k)]))
    }

    /// Whether the radio reports floating-point values rather than integers.
    pub fn is_floating(&self) -> bool {
        matches!(self.chip, Chip::Bcm4358 | Chip::Bcm4366c0)
    }

    /// The frame that matching uses, with `millis` 0 and every junk bin zeroed.
    ///
    /// There is none for a later stream, an antenna past [`MAX_ANTENNAS`], or a packet without signal.
    pub fn to_frame(&self) -> Option<Frame> {
        if self.stream != 0 || self.antenna >= MAX_ANTENNAS {
            return None;
        }
        let band = match self.reported {
            Reported::All | Reported::Within(_) => band::occupied(&self.values, self.span, self.primary),
            Reported::Legacy | Reported::Groups => Band::full(self.span),
        };
        self.frame(&self.values, self.span, band)
    }

    /// All that matching gets of it: [`Self::to_frame`], and after an ESP32's legacy field its 40 MHz HT field,
    /// on a link of its own.
    pub fn to_frames(&self) -> impl Iterator<Item = Frame> + use<> {
        self.looks().into_iter().flatten()
    }

    pub(crate) fn looks(&self) -> [Option<Frame>; 2] {
        let ht_field = Some(&self.ht_field).filter(|field| !field.is_empty());
        [
            self.to_frame(),
            ht_field.and_then(|field| self.frame(field, Width::Mhz40, Band::full(Width::Mhz40))),
        ]
    }

    fn frame(&self, values: &[[f32; 2]], width: Width, band: Band) -> Option<Frame> {
        let Self { transmitter, chip, generation, channel, antenna, .. } = *self;
        let link = Link { transmitter, chip, generation, channel, width, band, antenna };

        let positions = || link.subcarriers().map(|k| width.position(k));
        let peak = positions().flat_map(|at| values[at]).fold(0.0, |peak: f32, part| peak.max(part.abs()));
        if peak == 0.0 {
            return None;
        }
        // A power of two loses nothing of the strong values, and puts the peak in 2^13..2^14.
        let scale = if self.is_floating() { (13.0 - peak.log2().floor()).exp2() } else { 1.0 };
        let mut bins = vec![[0; 2]; width.bins()];
        for at in positions() {
            bins[at] = values[at].map(|part| (part * scale).round() as i16);
        }
        Some(Frame { link, millis: 0, rssi: self.rssi, bins })
    }
}
