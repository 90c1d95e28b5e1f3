//! The enrolment that accepts most impostors. A low rate over all can hide one that accepts every place.

use std::collections::BTreeMap;

use serde::Serialize;

use super::rates::Labelled;

#[derive(Debug, Default, PartialEq, Serialize)]
pub(super) struct Worst {
    pub(super) name: String,
    pub(super) false_accepts: usize,
    pub(super) impostor: usize,
    pub(super) share: f64,
}

impl Worst {
    /// The one with the largest share, and of equals the most trials, unless no impostor was accepted.
    /// `name` is given a group's number.
    pub(super) fn find(trials: &[Labelled], name: impl Fn(usize) -> String) -> Option<Self> {
        let mut groups = BTreeMap::<usize, Self>::new();
        for trial in trials.iter().filter(|trial| !trial.same) {
            let group = groups.entry(trial.group).or_default();
            group.false_accepts += usize::from(trial.decision.accepted);
            group.impostor += 1;
            group.share = group.false_accepts as f64 / group.impostor as f64;
        }
        let (group, worst) = (groups.into_iter())
            .max_by(|(_, a), (_, b)| a.share.total_cmp(&b.share).then(a.impostor.cmp(&b.impostor)))?;
        (worst.false_accepts > 0).then(|| Self { name: name(group), ..worst })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::judge::Decision;

    /// For each enrolment, its false accepts and its impostor trials. Each also accepts a genuine trial.
    fn worst(counts: &[(usize, usize)]) -> Option<Worst> {
        let mut trials = Vec::new();
        for (group, &(false_accepts, impostor)) in counts.iter().enumerate() {
            let trial = |same, accepted| Labelled {
                decision: Decision { accepted, ..Decision::default() },
                same,
                group,
            };
            trials
                .extend((0..impostor).map(|at| trial(false, at < false_accepts)).chain([trial(true, true)]));
        }
        Worst::find(&trials, |group| group.to_string())
    }

    #[test]
    fn the_worst_has_the_largest_share_and_not_the_largest_count() {
        let expected = Worst { name: "1".into(), false_accepts: 2, impostor: 4, share: 0.5 };
        assert_eq!(worst(&[(9, 100), (2, 4), (1, 2), (0, 0)]), Some(expected));
        assert_eq!(worst(&[(0, 5), (0, 0)]), None);
    }
}
