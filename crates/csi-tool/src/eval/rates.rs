//! Error rates, and how far they can be trusted.

use std::collections::BTreeSet;

use serde::Serialize;

use super::judge::Decision;

const RESAMPLES: usize = 1000;
/// The normal quantile of a two-sided 95% interval.
const Z: f64 = 1.96;

/// A decided trial whose truth is known.
#[derive(Clone, Copy, Debug)]
pub(super) struct Labelled {
    pub(super) decision: Decision,
    pub(super) same: bool,
    /// The number of its enrolment, from 0. Trials of one enrolment are not independent.
    pub(super) group: usize,
}

/// A share from 0 to 1, with its 95% confidence interval.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Rate {
    pub(super) rate: f64,
    pub(super) low: f64,
    pub(super) high: f64,
}

/// A rate is missing where there is no trial of the kind that it needs.
#[derive(Debug, Serialize)]
pub(super) struct Rates {
    pub(super) genuine: usize,
    pub(super) impostor: usize,
    pub(super) false_accepts: usize,
    pub(super) false_rejects: usize,
    pub(super) far: Option<Rate>,
    pub(super) frr: Option<Rate>,
    /// This and the median are of the trials that had a template, whether they were accepted or not.
    pub(super) eer: Option<Rate>,
    pub(super) median_genuine_seconds: Option<f32>,
    pub(super) enrolments: usize,
    pub(super) refused_enrolments: Refused,
}

/// Enrolments that gave no template, and the trials that they cover. FAR and FRR count those as rejected.
#[derive(Debug, PartialEq, Serialize)]
pub(super) struct Refused {
    pub(super) count: usize,
    pub(super) genuine: usize,
    pub(super) impostor: usize,
}

impl Rates {
    /// Each interval is the wider of two: Wilson's, which holds for few errors but takes trials for
    /// independent, and a bootstrap over whole enrolments, which does not.
    pub(super) fn new(trials: &[Labelled]) -> Self {
        let trials = by_score(trials);
        let count = |is: fn(&Labelled) -> bool| trials.iter().filter(|trial| is(trial)).count();
        let (genuine, impostor) = (count(|trial| trial.same), count(|trial| !trial.same));
        let enrolments = |is: fn(&&Labelled) -> bool| {
            trials.iter().filter(is).map(|trial| trial.group).collect::<BTreeSet<_>>().len()
        };
        let refused = Refused {
            count: enrolments(|trial| !trial.decision.enrolled),
            genuine: count(|trial| trial.same && !trial.decision.enrolled),
            impostor: count(|trial| !trial.same && !trial.decision.enrolled),
        };
        let scored = enrolled(&trials);
        let groups = trials.iter().map(|trial| trial.group + 1).max().unwrap_or(0);
        let mut random = fastrand::Rng::with_seed(0);
        let resample = |_| {
            let mut weights = vec![0.0; groups];
            (0..groups).for_each(|_| weights[random.usize(..groups)] += 1.0);
            measure(&trials, &scored, &weights)
        };
        let resamples: Vec<[f64; 3]> = (0..RESAMPLES).map(resample).collect();
        let measured = measure(&trials, &scored, &vec![1.0; groups]);
        let rate = |which: usize, trials: usize| {
            let resampled = resamples.iter().map(|rates| rates[which]);
            (trials > 0).then(|| Rate::new(measured[which], trials, resampled))
        };
        let mut seconds: Vec<f32> =
            scored.iter().filter(|trial| trial.same).map(|trial| trial.decision.seconds).collect();
        seconds.sort_by(f32::total_cmp);
        Self {
            genuine,
            impostor,
            false_accepts: count(|trial| !trial.same && trial.decision.accepted),
            false_rejects: count(|trial| trial.same && !trial.decision.accepted),
            far: rate(0, impostor),
            frr: rate(1, genuine),
            eer: rate(2, (genuine - refused.genuine).min(impostor - refused.impostor)),
            median_genuine_seconds: seconds.get(seconds.len() / 2).copied(),
            enrolments: enrolments(|_| true),
            refused_enrolments: refused,
        }
    }
}

impl Rate {
    fn new(rate: f64, trials: usize, resampled: impl Iterator<Item = f64>) -> Self {
        let pull = Z * Z / trials as f64;
        let centre = (rate + pull / 2.0) / (1.0 + pull);
        let half = (pull * rate * (1.0 - rate) + pull * pull / 4.0).sqrt() / (1.0 + pull);
        let mut resampled: Vec<f64> = resampled.filter(|rate| rate.is_finite()).collect();
        resampled.sort_by(f64::total_cmp);
        let quantile =
            |share: f64| resampled.get((share * resampled.len() as f64) as usize).copied().unwrap_or(rate);
        let (low, high) = ((centre - half).min(quantile(0.025)), (centre + half).max(quantile(0.975)));
        Self { rate, low: low.max(0.0), high: high.min(1.0) }
    }
}

/// The trials that had a template. The others have no score or time.
pub(super) fn enrolled(trials: &[Labelled]) -> Vec<Labelled> {
    trials.iter().filter(|trial| trial.decision.enrolled).copied().collect()
}

/// The false accept and false reject rates as a threshold rises past each score.
pub(super) fn trade_off(trials: &[Labelled]) -> Vec<(f64, f64)> {
    curve(&by_score(trials), |_| 1.0).collect()
}

fn by_score(trials: &[Labelled]) -> Vec<Labelled> {
    let mut trials = trials.to_vec();
    trials.sort_by(|a, b| a.decision.score.total_cmp(&b.decision.score));
    trials
}

fn curve(rising: &[Labelled], weight: impl Fn(&Labelled) -> f64) -> impl Iterator<Item = (f64, f64)> {
    let total = |same: bool| rising.iter().filter(|trial| trial.same == same).map(&weight).sum::<f64>();
    let totals = [total(false), total(true)];
    let mut below = [0.0; 2];
    let steps = rising.chunk_by(|a, b| a.decision.score == b.decision.score).map(move |tied| {
        tied.iter().for_each(|trial| below[usize::from(trial.same)] += weight(trial));
        (1.0 - below[0] / totals[0], below[1] / totals[1])
    });
    [(1.0, 0.0)].into_iter().chain(steps)
}

/// FAR and FRR of all trials and EER of the scored ones, with each group counted so many times. One that
/// lacks its trials is NaN.
fn measure(all: &[Labelled], rising: &[Labelled], weights: &[f64]) -> [f64; 3] {
    let weight = |trial: &Labelled| weights[trial.group];
    let errors = |same: bool| {
        let kind = || all.iter().filter(|trial| trial.same == same);
        let wrong = kind().filter(|trial| trial.decision.accepted != same);
        wrong.map(weight).fold(0.0, |sum, weight| sum + weight) / kind().map(weight).sum::<f64>()
    };
    [errors(false), errors(true), crossing(curve(rising, weight))]
}

/// Where the line through the points has both rates equal.
fn crossing(points: impl Iterator<Item = (f64, f64)>) -> f64 {
    let (mut last_far, mut last_frr) = (1.0, 0.0);
    for (far, frr) in points {
        if frr >= far {
            let (before, after) = (last_far - last_frr, frr - far);
            return (last_far * after + far * before) / (before + after);
        }
        (last_far, last_frr) = (far, frr);
    }
    f64::NAN
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Trials accepted from a score of 5, each with its own enrolment.
    fn trials(genuine: &[f32], impostor: &[f32]) -> Vec<Labelled> {
        let scores =
            genuine.iter().map(|&score| (score, true)).chain(impostor.iter().map(|&score| (score, false)));
        let decision =
            |score: f32| Decision { enrolled: true, score, accepted: score >= 5.0, seconds: score };
        scores
            .enumerate()
            .map(|(group, (score, same))| Labelled { decision: decision(score), same, group })
            .collect()
    }

    #[test]
    fn counts_each_kind_of_error() {
        let rates = Rates::new(&trials(&[2.5, 6.0, 7.0, 8.0], &[0.0, 1.0, 2.0, 3.0, 5.5]));
        assert_eq!((rates.false_accepts, rates.false_rejects), (1, 1));
        assert_eq!([rates.far, rates.frr, rates.eer].map(|rate| rate.unwrap().rate), [0.2, 0.25, 0.25]);
        assert_eq!(rates.median_genuine_seconds, Some(7.0));
    }

    #[test]
    fn a_refused_enrolment_is_a_false_reject_without_a_score_or_a_time() {
        let mut trials = trials(&[6.0, 8.0, 9.0], &[1.0, 2.0]);
        let refused = |same| Labelled { decision: Decision::default(), same, group: 5 };
        trials.extend([true, true, true, false].map(refused));
        let rates = Rates::new(&trials);
        assert_eq!(
            (rates.enrolments, rates.refused_enrolments),
            (6, Refused { count: 1, genuine: 3, impostor: 1 })
        );
        assert_eq!([rates.frr, rates.eer].map(|rate| rate.unwrap().rate), [0.5, 0.0]);
        assert_eq!(rates.median_genuine_seconds, Some(8.0));

        let rates = Rates::new(&trials[5..]);
        assert_eq!((rates.frr.unwrap().rate, rates.eer, rates.median_genuine_seconds), (1.0, None, None));
    }

    #[test]
    fn the_equal_error_rate_spans_perfect_to_reversed() {
        let eer = |genuine, impostor| Rates::new(&trials(genuine, impostor)).eer.unwrap().rate;
        assert_eq!(eer(&[8.0, 9.0], &[1.0, 2.0]), 0.0);
        let many: Vec<f32> = (0..2632_u16).map(|at| f32::from(at) / 1e3).collect();
        assert_eq!(Rates::new(&trials(&[8.0], &many)).eer.unwrap().rate.to_bits(), 0, "not even -0");
        assert_eq!(eer(&[0.0, 0.0], &[0.0, 0.0]), 0.5);
        assert_eq!(eer(&[1.0, 2.0], &[8.0, 9.0]), 1.0);
    }

    #[test]
    fn no_errors_still_leave_doubt() {
        let rates = Rates::new(&trials(&[9.0; 96], &[]));
        let frr = rates.frr.unwrap();
        assert!(frr.rate == 0.0 && frr.low < 1e-9 && (frr.high - 0.0385).abs() < 1e-4, "{frr:?}");
        assert_eq!((rates.far, rates.eer), (None, None));
    }

    #[test]
    fn errors_of_one_enrolment_widen_the_interval() {
        let independent = trials(&[], &[[9.0; 100], [0.0; 100], [0.0; 100], [0.0; 100]].concat());
        let grouped: Vec<_> =
            independent.iter().map(|trial| Labelled { group: trial.group / 100, ..*trial }).collect();
        let high = |trials| Rates::new(trials).far.unwrap().high;
        assert!(high(&independent) < 0.31 && high(&grouped) > 0.7);
    }
}
