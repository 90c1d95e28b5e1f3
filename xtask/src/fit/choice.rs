//! Which constants some lists of trials speak for. Nothing here does I/O.

use anyhow::Result;

/// Each constant is tried at these multiples of its shipped value.
const FACTORS: [f32; 2] = [0.75, 1.33];
/// A choice may use so much of each limit on the FAR. The rest is its margin for radios that it has not seen.
const PART_OF_LIMIT: f64 = 0.5;
/// A smaller fall of the mean FRR, in per cent, is a trial or two, and changes nothing.
const LEAST_GAIN: f64 = 0.25;

/// Constants by name, each with its value.
pub(super) type Constants = Vec<(String, f32)>;

/// So many trials of one kind, and the wrong decisions among them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Count {
    pub(super) wrong: u64,
    pub(super) of: u64,
}

/// How a list was decided.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Errors {
    pub(super) far: Count,
    pub(super) frr: Count,
    /// The highest FAR that the product may have on the list, in per cent.
    pub(super) max_far: f64,
}

impl Count {
    pub(super) fn percent(self) -> f64 {
        100.0 * self.wrong as f64 / self.of.max(1) as f64
    }
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Cost {
    /// How far the FARs are over their limits, in sum.
    excess: f64,
    mean_frr: f64,
}

impl Cost {
    fn of(lists: &[Errors]) -> Self {
        let excess = |list: &Errors| (list.far.percent() / list.max_far - PART_OF_LIMIT).max(0.0);
        Self {
            excess: lists.iter().map(excess).sum(),
            mean_frr: lists.iter().map(|list| list.frr.percent()).sum::<f64>() / lists.len() as f64,
        }
    }

    fn improves_on(self, other: Self) -> bool {
        Self { mean_frr: self.mean_frr + LEAST_GAIN, ..self } <= other
    }
}

/// The changes to the shipped constants that bring each FAR within its limit, and then lower the mean FRR. Those
/// that help alone are made in turn, the best first, if they still help. `decide` gives the errors with some changes.
pub(super) fn choose(
    shipped: &Constants,
    mut decide: impl FnMut(&Constants) -> Result<Vec<Errors>>,
) -> Result<Constants> {
    let mut cost = |changes: &Constants| decide(changes).map(|lists| Cost::of(&lists));
    let (mut chosen, mut best) = (Constants::new(), cost(&Constants::new())?);
    let mut helpful = Vec::new();
    for change in
        shipped.iter().flat_map(|(name, value)| FACTORS.map(|factor| (name.clone(), value * factor)))
    {
        let alone = cost(&vec![change.clone()])?;
        helpful.extend(alone.improves_on(best).then_some((alone, change)));
    }
    helpful.sort_by(|(a, _), (b, _)| a.excess.total_cmp(&b.excess).then(a.mean_frr.total_cmp(&b.mean_frr)));
    for (_, change) in helpful {
        if chosen.iter().all(|(name, _)| *name != change.0) {
            let tried = [chosen.clone(), vec![change]].concat();
            let with_it = cost(&tried)?;
            if with_it.improves_on(best) {
                (chosen, best) = (tried, with_it);
            }
        }
    }
    Ok(chosen)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Chooses `a` and `b`, shipped as 100, on one list with a limit of 1%. `wrong` gives its errors in 1,000.
    fn chosen(wrong: fn(a: f32, b: f32) -> [u64; 2]) -> Vec<(String, f32)> {
        let decide = |changes: &Constants| {
            let value =
                |name| changes.iter().find(|change| change.0 == name).map_or(100.0, |change| change.1);
            let [far, frr] = wrong(value("a"), value("b")).map(|wrong| Count { wrong, of: 1000 });
            Ok(vec![Errors { far, frr, max_far: 1.0 }])
        };
        choose(&vec![("a".into(), 100.0), ("b".into(), 100.0)], decide).unwrap()
    }

    #[test]
    fn fewer_rejects_win_and_the_greater_gain_comes_first() {
        assert_eq!(chosen(|a, b| [0, (a + 2.0 * b) as u64]), [("b".into(), 75.0), ("a".into(), 75.0)]);
    }

    #[test]
    fn a_trial_or_two_change_nothing() {
        assert_eq!(chosen(|a, _| [0, if a < 100.0 { 48 } else { 50 }]), []);
    }

    #[test]
    fn false_accepts_beyond_half_of_the_limit_outweigh_any_rejects() {
        assert_eq!(chosen(|a, _| if a > 100.0 { [5, 900] } else { [6, 0] }), [("a".into(), 133.0)]);
    }

    #[test]
    fn changes_that_are_safe_alone_are_not_made_if_they_are_unsafe_together() {
        let wrong = |a: f32, b: f32| [if a < 100.0 && b < 100.0 { 9 } else { 0 }, (2.0 * a + b) as u64];
        assert_eq!(chosen(wrong), [("a".into(), 75.0)]);
    }
}
