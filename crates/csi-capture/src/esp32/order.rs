//! Which subcarrier each value of a line belongs to.
//!
//! No column says so, the chips differ, and Espressif's guide disagrees with what the newer ones print.
//! But the count leaves only a few orders, and each has its empty subcarriers in other places.

use cba_proto::csi::Width;

use crate::error::Defect;
use crate::packet::Reported;

/// The imaginary part, then the real one.
type Pair = [i16; 2];

/// Some chips write over the first two pairs.
const FIRST_WORD: usize = 2;
/// An empty subcarrier has less than this share of the mean power. Some chips leave a ±1 there.
const EMPTY: f32 = 0.0025;

/// One training field, and how its subcarriers are laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Order {
    pairs: i16,
    /// From the lowest subcarrier up. Otherwise the centre comes first, and the lower half last.
    is_rising: bool,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    /// 20 MHz. A legacy field ends at ±26, and an HT field at ±28.
    Narrow,
    /// The same without its centre, as esp-radar prints it.
    Packed,
    /// 40 MHz.
    Wide,
    /// WiFi 6 at 20 MHz, with four tones to a subcarrier.
    Dense,
}

impl Order {
    /// The order of the first field. `has_secondary` is known on the chips before the C5 and C6.
    pub(super) fn of(pairs: &[Pair], has_secondary: Option<bool>, is_radar: bool) -> Result<Self, Defect> {
        let count = 2 * pairs.len();
        // With STBC, and on the older chips, further fields follow the first.
        let fields: &[(i16, Kind)] = match count {
            106 if is_split_in_bytes(pairs) => return Err(Defect::TwelveBitField),
            104 if is_radar => return Ok(Self { pairs: 52, is_rising: false, kind: Kind::Packed }),
            106 => &[(53, Kind::Narrow)],
            114 | 228 => &[(57, Kind::Narrow)],
            234 | 468 => &[(117, Kind::Wide)],
            490 => &[(245, Kind::Dense)],
            128 | 376 | 380 | 384 | 612 => &[(64, Kind::Narrow)],
            256 => &[(64, Kind::Narrow), (128, Kind::Wide)],
            512 => &[(128, Kind::Wide), (256, Kind::Dense)],
            _ => return Err(Defect::UnknownOrder(count)),
        };
        let orders = fields
            .iter()
            .flat_map(|&(pairs, kind)| [true, false].map(|is_rising| Self { pairs, is_rising, kind }));
        let named = has_secondary.filter(|_| fields[0].0 == 64);
        let named = named.map(|is_rising| Self { pairs: 64, is_rising, kind: Kind::Narrow });
        let floor = floor(pairs);
        if let Some(named) = named.filter(|named| named.has_empty_guard(pairs, floor)) {
            return Ok(named);
        }
        let mut fits: Vec<_> = orders.map(|order| (order.misfit(pairs, floor), order)).collect();
        // A line of zeros has no signal in any order.
        if floor == 0.0 {
            return Ok(fits[0].1);
        }
        fits.sort_by_key(|(misfit, _)| misfit.total());
        let (best, order) = fits[0];
        let is_shown = best.total() < fits[1].0.total() && 2 * best.filled_gaps <= best.gaps;
        Some(order).filter(|_| is_shown).or(named).ok_or(Defect::AmbiguousOrder(count))
    }

    /// The 40 MHz HT field among the pairs that follow a legacy field, and its order.
    pub(super) fn of_ht_field(pairs: &[Pair]) -> Option<(Self, &[Pair])> {
        let (_legacy, rest) = pairs.split_at_checked(64)?;
        // With STBC there are two, and they are shorter.
        let field = match rest.len() {
            128 => rest,
            242 => &rest[..121],
            _ => return None,
        };
        let order = Self { pairs: field.len() as i16, is_rising: false, kind: Kind::Wide };
        order.has_empty_guard(field, floor(field)).then_some((order, field))
    }

    pub(super) fn span(self) -> Width {
        if self.kind == Kind::Wide { Width::Mhz40 } else { Width::Mhz20 }
    }

    pub(super) fn reported(self) -> Reported {
        match self.kind {
            Kind::Packed => Reported::Legacy,
            Kind::Dense => Reported::Within(self.pairs / 8),
            Kind::Narrow | Kind::Wide => Reported::Within(self.pairs / 2),
        }
    }

    /// Fills the bins of its span, in FFT order, from the field that the pairs start with.
    pub(super) fn unpack(self, pairs: &[Pair], bins: &mut Vec<[f32; 2]>) {
        let tones = if self.kind == Kind::Dense { 4 } else { 1 };
        bins.clear();
        bins.resize(self.span().bins(), [0.0; 2]);
        for (tone, &[im, re]) in (0..self.pairs).map(|position| self.tone(position)).zip(pairs) {
            if tone % tones == 0 {
                bins[self.span().position(tone / tones)] = [re.into(), im.into()];
            }
        }
    }

    fn tone(self, position: i16) -> i16 {
        let below = self.pairs / 2;
        match self.kind {
            _ if self.is_rising => position - below,
            _ if position >= self.pairs - below => position - self.pairs,
            Kind::Packed => position + 1,
            _ => position,
        }
    }

    /// Whether this position always holds the channel or never does, if either is so.
    fn is_used(self, position: usize) -> Option<bool> {
        let (innermost, surely, outermost) = match self.kind {
            Kind::Narrow | Kind::Packed => (1, if self.pairs == 57 { 28 } else { 26 }, 28),
            Kind::Wide => (2, 58, 58),
            Kind::Dense => (2, 122, 122),
        };
        let distance = self.tone(position as i16 % self.pairs).abs();
        let is_used = (innermost..=outermost).contains(&distance);
        (!is_used || (distance <= surely && position >= FIRST_WORD)).then_some(is_used)
    }

    /// Most of it is enough, since a chip's smoothing fills the subcarriers next to the used ones.
    fn has_empty_guard(self, pairs: &[Pair], floor: f32) -> bool {
        let gaps = (FIRST_WORD..self.pairs as usize).filter(|&at| self.is_used(at) == Some(false));
        2 * gaps.clone().filter(|&at| power(pairs[at]) < floor).count() > gaps.count()
    }

    fn misfit(self, pairs: &[Pair], floor: f32) -> Misfit {
        // Only STBC's second field is laid out as the first.
        let length = self.pairs as usize;
        let alike = if pairs.len() == 2 * length { pairs } else { &pairs[..length] };
        let mut misfit = Misfit::default();
        for (position, &pair) in alike.iter().enumerate() {
            let is_used = self.is_used(position);
            misfit.gaps += u32::from(is_used == Some(false));
            misfit.filled_gaps += u32::from(is_used == Some(false) && power(pair) >= floor);
            // A deep fade is no hole.
            misfit.holes += u32::from(is_used == Some(true) && pair == [0, 0]);
        }
        misfit
    }
}

/// How a line's values differ from what an order expects.
#[derive(Clone, Copy, Default)]
struct Misfit {
    /// The positions that should be empty, and those of them that are not.
    gaps: u32,
    filled_gaps: u32,
    /// The positions that should not be empty, and are.
    holes: u32,
}

impl Misfit {
    fn total(&self) -> u32 {
        self.filled_gaps + self.holes
    }
}

/// The power below which a pair is empty.
fn floor(pairs: &[Pair]) -> f32 {
    EMPTY * pairs.iter().copied().map(power).sum::<f32>() / pairs.len() as f32
}

fn power(pair: Pair) -> f32 {
    pair.iter().map(|&part| f32::from(part).powi(2)).sum()
}

/// Whether each pair is one 12-bit number: a low byte that jumps about, and a high one that stays small.
fn is_split_in_bytes(pairs: &[Pair]) -> bool {
    // A weak or flat channel has no such jumps. Then the four-bit high bytes tell, with the padding after them.
    let is_padded = pairs.last() == Some(&[0, 0]) && pairs.iter().any(|&pair| pair != [0, 0]);
    if is_padded && pairs.iter().all(|[_, high]| (0..16).contains(high)) {
        return true;
    }
    let (mut low, mut high, mut jumps) = (0.0, 0.0, 0.0);
    for two in pairs.windows(2) {
        let [this, next] = [two[0], two[1]].map(|pair| pair.map(f32::from));
        low += this[0].powi(2);
        high += this[1].powi(2);
        jumps += (next[0] - this[0]).powi(2);
    }
    low > 8.0 * high && jumps > low / 2.0
}
