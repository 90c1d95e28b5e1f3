//! Sorts channels into groups that look alike, by k-means on their directions.

use crate::pattern::Direction;

/// The indices of the points in each of at most `limit` groups. Points are of unit length, and have a weight.
/// There are no more groups than it takes to bring each point within `radius` of one.
pub(crate) fn groups<D: Direction>(points: &[(D, f32)], radius: f32, limit: usize) -> Vec<Vec<usize>> {
    let (mut distances, mut nearest) = (vec![1.0_f32; points.len()], vec![0; points.len()]);
    let mut count = 0;
    // Each seed is the point that is served worst so far.
    while count < limit
        && let Some(seed) = (0..points.len())
            .filter(|&at| distances[at] > radius)
            .max_by(|&a, &b| (distances[a] * points[a].1).total_cmp(&(distances[b] * points[b].1)))
    {
        for (at, (point, _)) in points.iter().enumerate() {
            let distance = 1.0 - point.similarity(&points[seed].0);
            if distance < distances[at] || at == seed {
                (distances[at], nearest[at]) = (if at == seed { 0.0 } else { distance }, count);
            }
        }
        count += 1;
    }
    let sorted = |nearest: &[usize]| {
        let mut groups = vec![Vec::new(); count];
        nearest.iter().enumerate().for_each(|(at, &group)| groups[group].push(at));
        groups.retain(|group| !group.is_empty());
        groups
    };
    for _ in 0..2 {
        let centres =
            Vec::from_iter(sorted(&nearest).iter().map(|group| centre(group.iter().map(|&at| points[at]))));
        for (group, (point, _)) in nearest.iter_mut().zip(points) {
            let similarities = centres.iter().map(|centre| point.similarity(centre)).enumerate();
            *group = similarities.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |(at, _)| at);
        }
    }
    sorted(&nearest)
}

/// The leading direction of some weighted points, by the power method.
pub(crate) fn centre<D: Direction>(points: impl Iterator<Item = (D, f32)> + Clone) -> D {
    let first = points.clone().next().map_or(D::ZERO, |(point, _)| point);
    (0..3).fold(first, |guess, _| {
        let mut sum = D::ZERO;
        points.clone().for_each(|(point, weight)| sum.add(&point, guess.dot(&point) * weight));
        sum.unit()
    })
}
