//! Recognises rescaled frames of the 8-bit chips, whose noise one more rounding would hide.
//! esp-csi multiplies those 8 bits by a gain, which takes 16 but adds nothing.
//!
//! Rounding moves a value by a bounded amount, so each value of a rescaled frame confines the gain
//! to a short interval. For a copy, all the intervals overlap. For an honest frame, whose phase and
//! noise are new, they almost never do.

use cba_proto::csi::Frame;

use super::rounding::Rounding;

const SUBCARRIERS: usize = 16;
pub(super) const LEN: usize = 2 * SUBCARRIERS;
/// Values that are smaller than this on average fit too many frames.
const LEAST_SIZE: f64 = 1.0;

/// The real and imaginary parts at evenly spread subcarriers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Excerpt([i16; LEN]);

impl Excerpt {
    pub(super) fn of(frame: &Frame) -> Option<Self> {
        let subcarriers: Vec<_> = frame.link.subcarriers().collect();
        let mut values = [[0; 2]; SUBCARRIERS];
        for (index, value) in values.iter_mut().enumerate() {
            let subcarrier = subcarriers.get(index * subcarriers.len() / SUBCARRIERS)?;
            *value = *frame.bins.get(frame.link.width.position(*subcarrier))?;
        }
        let values: [i16; LEN] = values.as_flattened().try_into().ok()?;
        Some(Self(values)).filter(|excerpt| excerpt.size() >= LEAST_SIZE)
    }

    /// The mean size of its values.
    pub(super) fn size(&self) -> f64 {
        f64::from(self.0.iter().map(|value| u32::from(value.unsigned_abs())).sum::<u32>()) / LEN as f64
    }

    pub(super) fn from_bytes(bytes: &[u8; LEN]) -> Self {
        Self(bytes.map(|byte| byte.cast_signed().into()))
    }

    pub(super) fn from_wide_bytes(bytes: &[u8; 2 * LEN]) -> Self {
        Self(std::array::from_fn(|at| i16::from_le_bytes([bytes[2 * at], bytes[2 * at + 1]])))
    }

    /// One byte for each value where that is enough, and otherwise two.
    pub(super) fn to_bytes(self) -> Vec<u8> {
        if self.is_wide() {
            self.0.map(i16::to_le_bytes).concat()
        } else {
            self.0.map(|value| value as u8).into()
        }
    }

    pub(super) fn is_wide(&self) -> bool {
        self.0.iter().any(|&value| i8::try_from(value).is_err())
    }

    /// A bit for each positive value and one for each negative value. A copy has no bit that its
    /// original lacks, which rules most frames out at once.
    pub(super) fn signs(&self) -> u64 {
        self.0.iter().fold(0, |bits, &value| (bits << 2) | (u64::from(value > 0) << 1) | u64::from(value < 0))
    }

    /// Whether some positive gain and some way of rounding turn `old` into this.
    pub(super) fn is_rescaled(&self, old: &Self) -> bool {
        self.is_rescaled_from(old.0.map(|value| [value.into(); 2]))
    }

    /// Whether esp-csi may have printed both from the same 8 bits, one of them at a gain of 1 or more.
    pub(super) fn shares_source_with(&self, old: &Self) -> bool {
        // Two roundings alone would let a quiet link's honest frames fit.
        self.is_rescaled_from(old.0.map(|value| Rounding::TowardsZero.sources(value)))
            && (self.keeps_ties_of(old) || old.keeps_ties_of(self))
    }

    /// Whether values of one size in `finer` are so here too. A gain of 1 or more merges none.
    fn keeps_ties_of(&self, finer: &Self) -> bool {
        let mut pairs: [_; LEN] =
            std::array::from_fn(|at| (finer.0[at].unsigned_abs(), self.0[at].unsigned_abs()));
        pairs.sort_unstable();
        pairs
            .windows(2)
            .all(|two| if two[0].0 == two[1].0 { two[0].1 == two[1].1 } else { two[0].1 <= two[1].1 })
    }

    /// Each of the numbers lies in an interval.
    fn is_rescaled_from(&self, numbers: [[f32; 2]; LEN]) -> bool {
        let has_gain = |rounding: Rounding| {
            // A value at the end of 8 or 16 bits may have been clipped.
            let is_end = |value: i16| matches!(value, -128 | -127 | 127 | i16::MIN | -32767 | i16::MAX);
            let mut unclipped = self.0.iter().zip(numbers).filter(|&(&new, _)| !is_end(new));
            let [mut least, mut most] = [0.0, f32::INFINITY];
            unclipped.all(|(&new, [from, to])| {
                let [low, high] = rounding.sources(new);
                // The intervals meet where both `gain * factor <= bound` hold.
                [(from, high), (-to, -low)].into_iter().all(|(factor, bound)| {
                    if factor > 0.0 {
                        most = most.min(bound / factor);
                    } else if factor < 0.0 {
                        least = f32::max(least, bound / factor);
                    }
                    least <= most && (factor != 0.0 || bound >= 0.0)
                })
            })
        };
        Rounding::ALL.into_iter().any(has_gain)
    }

    /// Whether the two are within about 18° of each other.
    fn is_in_phase_with(&self, other: &Self) -> bool {
        let product =
            |a: &Self, b: &Self| a.0.iter().zip(b.0).map(|(&a, b)| f32::from(a) * f32::from(b)).sum::<f32>();
        product(self, other) > 0.95 * (product(self, self) * product(other, other)).sqrt()
    }
}

/// Whether a value is positive in one excerpt and negative in the other, by their [`Excerpt::signs`].
pub(super) fn have_opposite_signs(first: u64, second: u64) -> bool {
    const NEGATIVE: u64 = 0x5555_5555_5555_5555;
    ((first >> 1) & second | (second >> 1) & first) & NEGATIVE != 0
}

/// Whether one link's frames each get a new phase. If not, honest ones could pass for copies.
pub(super) fn phase_wanders(in_order: &[Excerpt]) -> bool {
    let pairs = || in_order.windows(2).filter(|pair| pair[0] != pair[1]);
    4 * pairs().filter(|pair| !pair[0].is_in_phase_with(&pair[1])).count() > pairs().count()
}
