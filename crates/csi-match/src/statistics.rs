//! Sums, quantiles and spreads of plain numbers.

/// A sum by halves, which the compiler can vectorise. The length is a power of two.
#[inline(always)]
pub(crate) fn sum<const N: usize>(values: &[f32; N]) -> f32 {
    const { assert!(N.is_power_of_two()) };
    let mut values = *values;
    for half in (0..N.ilog2()).rev().map(|level| 1 << level) {
        let (low, high) = values.split_at_mut(half);
        low.iter_mut().zip(high).for_each(|(low, high)| *low += *high);
    }
    values[0]
}

/// The value that this part of the values lies below, or 0 if there are none.
pub(crate) fn quantile(values: impl IntoIterator<Item = f32>, part: f32) -> f32 {
    let mut values = Vec::from_iter(values);
    let at = (part * values.len().saturating_sub(1) as f32) as usize;
    if values.is_empty() { 0.0 } else { *values.select_nth_unstable_by(at, f32::total_cmp).1 }
}

/// The mean and the variance of values with weights, if any has weight.
pub(crate) fn moments(values: impl Iterator<Item = (f32, f32)> + Clone) -> Option<(f32, f32)> {
    let total: f32 = values.clone().map(|(_, weight)| weight).sum();
    let mean_of = |term: &dyn Fn(f32) -> f32| {
        values.clone().map(|(value, weight)| term(value) * weight).sum::<f32>() / total
    };
    let mean = mean_of(&|value| value);
    (total > 0.0).then(|| (mean, mean_of(&|value| (value - mean).powi(2))))
}
