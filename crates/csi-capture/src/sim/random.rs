//! Seeded numbers (SplitMix64). Kept here so that no dependency's update changes what a seed means.

use std::f64::consts::TAU;

/// Keys that keep streams apart. Their numbers decide what a seed means.
pub(super) enum Stream {
    Layout = 0,
    Transmitter = 1,
    ReceiverFilter = 2,
    TransmitterFilter = 3,
    Antennas = 4,
    Receivers = 5,
    Cable = 6,
    Walk = 7,
    Bursts = 8,
}

#[derive(Clone, Debug)]
pub(super) struct Random(u64);

impl Random {
    /// A stream that depends on every one of the keys.
    pub(super) fn new(keys: &[u64]) -> Self {
        keys.iter().fold(Self(0), |mut random, key| Self(random.bits() ^ key))
    }

    fn bits(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    pub(super) fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * (self.bits() >> 11) as f64 / (1_u64 << 53) as f64
    }

    /// With this chance a value between the two, and otherwise 0.
    pub(super) fn sometimes(&mut self, chance: f64, low: f64, high: f64) -> f64 {
        if self.between(0.0, 1.0) < chance { self.between(low, high) } else { 0.0 }
    }

    pub(super) fn angle(&mut self) -> f64 {
        self.between(0.0, TAU)
    }

    /// Close to a standard normal value: the sum of four uniform ones, which needs no logarithm.
    pub(super) fn normal(&mut self) -> f64 {
        const MEAN: f64 = 2.0 * 65_535.0;
        const DEVIATION: f64 = 37_837.2;
        let bits = self.bits();
        let sum: u32 = [0, 16, 32, 48].into_iter().map(|shift| u32::from((bits >> shift) as u16)).sum();
        (f64::from(sum) - MEAN) * (1.0 / DEVIATION)
    }
}
