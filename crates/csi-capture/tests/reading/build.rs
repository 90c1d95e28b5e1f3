//! Builds captures byte by byte, sharing no code with the readers.

use std::io::Write;

pub(crate) const MAC: [u8; 6] = [0x02, 0xab, 0xcd, 0xef, 0x00, 0x01];

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[derive(Clone)]
pub(crate) struct Nexmon {
    /// Signal strength and frame control, or `11 11` before the third generation.
    pub(crate) status: [u8; 2],
    pub(crate) chain: [u8; 2],
    pub(crate) chanspec: u16,
    pub(crate) chip: u16,
    pub(crate) words: Vec<u32>,
}

impl Nexmon {
    /// A Raspberry Pi's packet with these values for the signed subcarriers.
    pub(crate) fn pi(chanspec: u16, bins: i16, mut value: impl FnMut(i16) -> [i16; 2]) -> Self {
        let word = |[re, im]: [i16; 2]| u32::from(re.cast_unsigned()) | u32::from(im.cast_unsigned()) << 16;
        let words = (0..bins / 2).chain(-bins / 2..0).map(|k| word(value(k))).collect();
        Self { status: [(-50_i8).cast_unsigned(), 0x80], chain: [0, 0], chanspec, chip: 101, words }
    }

    /// A packet on channel 6 whose imaginary parts are all `mark`.
    pub(crate) fn marked(mark: i16) -> Self {
        Self::pi(0x1006, 64, |k| [500 + k, mark])
    }

    pub(crate) fn payload(&self) -> Vec<u8> {
        let fields = [[0x10, 0], self.chain, self.chanspec.to_le_bytes(), self.chip.to_le_bytes()];
        let words: Vec<u8> = self.words.iter().flat_map(|word| word.to_le_bytes()).collect();
        [&[0x11, 0x11], &self.status[..], &MAC, fields.as_flattened(), &words].concat()
    }

    pub(crate) fn ethernet(&self) -> Vec<u8> {
        ethernet(&ip(5500, &self.payload()))
    }
}

pub(crate) fn ip(port: u16, payload: &[u8]) -> Vec<u8> {
    let length = payload.len() as u16;
    let words =
        [0x4500, length + 28, 1, 0, 0x0111, 0, 0x0a0a, 0x0a0a, 0xffff, 0xffff, port, port, length + 8, 0];
    [words.map(u16::to_be_bytes).as_flattened(), payload].concat()
}

pub(crate) fn ethernet(ip: &[u8]) -> Vec<u8> {
    [b"\xff\xff\xff\xff\xff\xffNEXMON\x08\x00", ip].concat()
}

/// A container. Its packets are a quarter of a second apart.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Container {
    pub(crate) big_endian: bool,
    pub(crate) ticks_per_second: u64,
    pub(crate) link_type: u16,
}

pub(crate) const PLAIN: Container =
    Container { big_endian: false, ticks_per_second: 1_000_000, link_type: 1 };

impl Container {
    fn words(self, words: &[u32]) -> Vec<u8> {
        words
            .iter()
            .flat_map(|word| if self.big_endian { word.to_be_bytes() } else { word.to_le_bytes() })
            .collect()
    }

    /// Two 16-bit fields as one word.
    fn halves(self, first: u16, second: u16) -> u32 {
        let (high, low) = if self.big_endian { (first, second) } else { (second, first) };
        u32::from(high) << 16 | u32::from(low)
    }

    fn ticks(self, number: u64) -> u64 {
        1_700_000_000 * self.ticks_per_second + number * self.ticks_per_second / 4
    }

    pub(crate) fn pcap(self, packets: &[Vec<u8>]) -> Vec<u8> {
        let magic = if self.ticks_per_second == 1_000_000 { 0xa1b2_c3d4 } else { 0xa1b2_3c4d };
        let mut file = self.words(&[magic, self.halves(2, 4), 0, 0, 262_144, self.link_type.into()]);
        for (number, packet) in (0..).zip(packets) {
            let (ticks, unit, length) = (self.ticks(number), self.ticks_per_second, packet.len() as u32);
            file.extend(self.words(&[(ticks / unit) as u32, (ticks % unit) as u32, length, length]));
            file.extend(packet);
        }
        file
    }

    pub(crate) fn block(self, kind: u32, fields: &[u32], data: &[u8]) -> Vec<u8> {
        let mut body = [&self.words(fields), data].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let length = body.len() as u32 + 12;
        [self.words(&[kind, length]), body, self.words(&[length])].concat()
    }

    /// The packets are on the second of two interfaces, with a block of another kind after each.
    pub(crate) fn pcapng(self, packets: &[Vec<u8>]) -> Vec<u8> {
        let unit = self.ticks_per_second;
        let resolution = if unit.is_power_of_two() { 0x80 | unit.ilog2() } else { unit.ilog10() };
        let interface = [self.halves(self.link_type, 0), 0, self.halves(9, 1)];
        let mut file = self.block(0x0a0d_0d0a, &[0x1a2b_3c4d, self.halves(1, 0), u32::MAX, u32::MAX], &[]);
        file.extend(self.block(1, &[self.halves(127, 0), 0], &[]));
        file.extend(self.block(1, &interface, &[resolution as u8, 0, 0, 0, 0, 0, 0, 0]));
        for (number, packet) in (0..).zip(packets) {
            let (ticks, length) = (self.ticks(number), packet.len() as u32);
            file.extend(self.block(6, &[1, (ticks >> 32) as u32, ticks as u32, length, length], packet));
            file.extend(self.block(5, &[1, 0, 0], &[]));
        }
        file
    }
}

/// Three Ethernet packets that differ.
pub(crate) fn three_packets() -> Vec<Vec<u8>> {
    [1, 2, 3].map(|mark| Nexmon::marked(mark).ethernet()).into()
}

/// An Intel CSI record. `value` is given the group, the chain and the stream.
pub(crate) fn intel(
    micros: u32,
    antennas: &[u8],
    streams: u8,
    rate: u16,
    value: impl Fn(i8, i8, i8) -> [i8; 2],
) -> Vec<u8> {
    let chains = antennas.len() as i8;
    let mut bits = Vec::new();
    for group in 0..30 {
        bits.extend([1; 3]);
        for (chain, stream) in
            (0..chains).flat_map(|chain| (0..streams as i8).map(move |stream| (chain, stream)))
        {
            let parts = value(group, chain, stream).map(i8::cast_unsigned);
            bits.extend(parts.into_iter().flat_map(|part| (0..8).map(move |bit| part >> bit & 1)));
        }
    }
    let matrix: Vec<u8> =
        bits.chunks(8).map(|byte| byte.iter().rfold(0, |high, bit| high << 1 | bit)).collect();
    let selection = antennas.iter().rfold(0, |high, antenna| high << 2 | antenna);
    let radio = [0, 0, 0, 0, chains as u8, streams, 40, 0, 0, 0x81, 35, selection];
    let size = (matrix.len() as u16).to_le_bytes();
    intel_record(0xbb, &[&micros.to_le_bytes()[..], &radio, &size, &rate.to_le_bytes(), &matrix].concat())
}

pub(crate) fn intel_record(code: u8, body: &[u8]) -> Vec<u8> {
    [&(body.len() as u16 + 1).to_be_bytes()[..], &[code], body].concat()
}

pub(crate) const ESP32_MAC: &str = "02:ab:cd:ef:00:01";

/// The 19 columns that most layouts share, for a frame on channel 6 at -52 dBm.
pub(crate) fn esp32_radio(secondary: u8, micros: i64) -> String {
    format!("-52,11,1,7,{},1,1,0,0,0,0,-96,0,6,{secondary},{micros},0,44,0", secondary.min(1))
}

/// The pair at position p is (imaginary -p, real p), counting p up to 127.
pub(crate) fn esp32_values(count: usize) -> Vec<i8> {
    (0..=i8::MAX).cycle().flat_map(|position| [-position, position]).take(count).collect()
}

pub(crate) fn list(values: &[i8], separator: &str) -> String {
    values.iter().map(i8::to_string).collect::<Vec<_>>().join(separator)
}

pub(crate) fn esp32_a(micros: i64) -> String {
    let (radio, values) = (esp32_radio(0, micros), list(&esp32_values(128), " "));
    format!("CSI_DATA,STA,{ESP32_MAC},{radio},0,1.5,384,[{values} ]\n")
}

pub(crate) fn esp32_c(micros: i64) -> String {
    let (radio, values) = (esp32_radio(0, micros), list(&esp32_values(128), ","));
    format!("CSI_DATA,7,{ESP32_MAC},{radio},128,0,\"[{values}]\"\n")
}

pub(crate) fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}
