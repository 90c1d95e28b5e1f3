//! Which point of the grid the trials speak for. Nothing here does I/O.

use std::ops::AddAssign;

use super::Constants;

pub(super) struct Trial {
    /// The rigs of its enrolment and of its probe.
    pub(super) enrolled_at: String,
    pub(super) probed_at: String,
    pub(super) same: bool,
}

/// A list, decided at every point of the grid.
pub(super) struct Results {
    pub(super) name: String,
    /// In per cent.
    pub(super) max_far: f64,
    pub(super) trials: Vec<Trial>,
    /// For each point, one for each trial.
    pub(super) accepted: Vec<Vec<bool>>,
}

/// So many trials of one kind, and the wrong decisions among them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Count {
    pub(super) wrong: u32,
    pub(super) of: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Errors {
    pub(super) far: Count,
    pub(super) frr: Count,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Choice {
    /// Its place in the grid.
    pub(super) point: usize,
    /// If not, no point does, and this one comes nearest.
    pub(super) meets_limits: bool,
}

impl Count {
    pub(super) fn percent(self) -> Option<f64> {
        (self.of > 0).then(|| 100.0 * f64::from(self.wrong) / f64::from(self.of))
    }
}

impl AddAssign for Errors {
    fn add_assign(&mut self, other: Self) {
        for (sum, count) in [(&mut self.far, other.far), (&mut self.frr, other.frr)] {
            *sum = Count { wrong: sum.wrong + count.wrong, of: sum.of + count.of };
        }
    }
}

impl Results {
    pub(super) fn errors(&self, point: usize, counts: impl Fn(&Trial) -> bool) -> Errors {
        let mut errors = Errors::default();
        for (trial, &accepted) in self.trials.iter().zip(&self.accepted[point]).filter(|row| counts(row.0)) {
            let count = if trial.same { &mut errors.frr } else { &mut errors.far };
            count.of += 1;
            count.wrong += u32::from(accepted != trial.same);
        }
        errors
    }
}

/// The point with the lowest mean FRR over the lists, of those that meet every list's limit on FAR. No trial
/// that involves the rig `left_out` counts. A tie goes to the highest threshold, and then to the first point.
pub(super) fn choose(grid: &[Constants], lists: &[Results], left_out: Option<&str>) -> Option<Choice> {
    let remains =
        |trial: &Trial| left_out.is_none_or(|rig| trial.enrolled_at != rig && trial.probed_at != rig);
    let cost = |point: usize| {
        // Every point has the same lists left, so the sum ranks them as the mean does.
        let (mut excess, mut frr_sum) = (0.0_f64, 0.0);
        for list in lists {
            let Errors { far, frr } = list.errors(point, remains);
            excess = excess.max(far.percent().unwrap_or(0.0) / list.max_far - 1.0);
            frr_sum += frr.percent().unwrap_or(0.0);
        }
        (point, excess, frr_sum)
    };
    let (point, excess, _) = (0..grid.len()).map(cost).min_by(|a, b| {
        let higher_threshold = grid[b.0].threshold.total_cmp(&grid[a.0].threshold);
        a.1.total_cmp(&b.1).then(a.2.total_cmp(&b.2)).then(higher_threshold)
    })?;
    Some(Choice { point, meets_limits: excess <= 0.0 })
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(in crate::fit) fn grid() -> [Constants; 3] {
        [4.0, 5.0, 6.0].map(|threshold| Constants { threshold, far_stray: 0.3, toll: 3.0 })
    }

    /// Trials as the enrolment's rig, the probe's rig and the score.
    pub(in crate::fit) fn list(max_far: f64, rows: &[(&str, &str, f32)]) -> Results {
        let trial = |&(enrol, probe, _): &(&str, &str, f32)| Trial {
            enrolled_at: enrol.into(),
            probed_at: probe.into(),
            same: enrol == probe,
        };
        let accepted = grid().map(|point| rows.iter().map(|row| row.2 >= point.threshold).collect()).into();
        Results { name: "list".into(), max_far, trials: rows.iter().map(trial).collect(), accepted }
    }

    fn chosen(lists: &[Results], left_out: Option<&str>) -> (usize, bool) {
        let Choice { point, meets_limits } = choose(&grid(), lists, left_out).unwrap();
        (point, meets_limits)
    }

    #[test]
    fn the_fewest_rejects_win_within_each_lists_limit() {
        let rows = [("a", "a", 4.5), ("a", "a", 5.5), ("a", "b", 4.5), ("a", "b", 0.0)];
        assert_eq!(chosen(&[list(50.0, &rows)], None), (0, true));
        assert_eq!(chosen(&[list(50.0, &rows), list(49.0, &rows)], None), (1, true));
    }

    #[test]
    fn a_tie_goes_to_the_highest_threshold() {
        assert_eq!(chosen(&[list(1.0, &[("a", "a", 5.5), ("a", "b", 0.0)])], None), (1, true));
    }

    #[test]
    fn each_list_weighs_the_same_however_long_it_is() {
        let mut short = list(1.0, &[("a", "a", 0.0)]);
        short.accepted[1] = vec![true];
        let long = list(1.0, &[("b", "b", 4.5), ("b", "b", 4.5), ("b", "b", 9.0)]);
        assert_eq!(chosen(&[short, long], None), (1, true));
    }

    #[test]
    fn a_rig_that_is_left_out_has_no_say_as_enrolment_or_as_probe() {
        let lists = [
            list(1.0, &[("a", "a", 4.5), ("a", "b", 5.5), ("b", "a", 4.5), ("a", "c", 0.0)]),
            list(1.0, &[("b", "b", 9.0)]),
        ];
        assert_eq!(chosen(&lists, None), (2, true));
        assert_eq!(chosen(&lists, Some("b")), (0, true));
    }

    #[test]
    fn where_no_point_meets_the_limits_the_nearest_is_marked() {
        let rows = [("a", "a", 4.5), ("a", "b", 4.5), ("a", "b", 9.0)];
        assert_eq!(chosen(&[list(1.0, &rows)], None), (2, false));
    }
}
