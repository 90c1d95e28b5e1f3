//! One number at a time, on any processor.

use super::lanes::{Lanes, Row};

#[derive(Clone, Copy)]
pub(super) struct Plain;

impl Lanes for Plain {
    type Vector = f32;
    const LANES: usize = 1;
    const REGISTERS: usize = 16;

    fn splat(self, value: f32) -> f32 {
        value
    }

    fn load(self, row: &Row, part: usize) -> f32 {
        row[part]
    }

    fn store(self, row: &mut Row, part: usize, value: f32) {
        row[part] = value;
    }

    fn add(self, a: f32, b: f32) -> f32 {
        a + b
    }

    fn mul(self, a: f32, b: f32) -> f32 {
        a * b
    }

    fn div(self, a: f32, b: f32) -> f32 {
        a / b
    }

    fn max(self, a: f32, b: f32) -> f32 {
        a.max(b)
    }

    fn min(self, a: f32, b: f32) -> f32 {
        a.min(b)
    }

    fn sqrt(self, value: f32) -> f32 {
        value.sqrt()
    }

    fn mul_add(self, a: f32, b: f32, sum: f32) -> f32 {
        sum + a * b
    }

    fn mul_sub(self, a: f32, b: f32, sum: f32) -> f32 {
        sum - a * b
    }

    fn zip_low(self, a: f32, _: f32) -> f32 {
        a
    }

    fn zip_high(self, _: f32, b: f32) -> f32 {
        b
    }

    fn low_i16(self, word: f32) -> f32 {
        f32::from(word.to_bits() as i16)
    }

    fn high_i16(self, word: f32) -> f32 {
        f32::from((word.to_bits() >> 16) as i16)
    }
}
