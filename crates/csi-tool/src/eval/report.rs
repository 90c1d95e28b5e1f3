//! The text that `eval` writes.

use std::fmt::Write;

use serde::Serialize;

use super::judge::Decision;
use super::rates::{Labelled, Rate, Rates, Refused};
use super::worst::Worst;

/// What a list of labelled trials shows.
#[derive(Serialize)]
pub(super) struct Findings {
    #[serde(flatten)]
    pub(super) rates: Rates,
    worst_enrolment: Option<Worst>,
}

impl Findings {
    /// `name` is given an enrolment's number.
    pub(super) fn new(trials: &[Labelled], name: impl Fn(usize) -> String) -> Self {
        Self { rates: Rates::new(trials), worst_enrolment: Worst::find(trials, name) }
    }
}

/// One row for each trial.
pub(super) fn scores(decisions: &[Decision]) -> String {
    let mut text = String::from("score,accepted,seconds\n");
    for Decision { score, accepted, seconds, .. } in decisions {
        _ = writeln!(text, "{score:.6},{},{seconds}", u8::from(*accepted));
    }
    text
}

pub(super) fn findings(Findings { rates, worst_enrolment }: &Findings) -> String {
    let Rates { genuine, impostor, false_accepts, false_rejects, .. } = rates;
    let mut text = format!("{genuine} genuine and {impostor} impostor trials\n");
    text += &line("FAR", rates.far, &format!("{false_accepts} of {impostor}"));
    text += &line("FRR", rates.frr, &format!("{false_rejects} of {genuine}"));
    text += &match rates.eer {
        None if *genuine > 0 && *impostor > 0 => "EER  needs trials whose enrolment succeeded\n".into(),
        eer => line("EER", eer, ""),
    };
    if let Some(seconds) = rates.median_genuine_seconds {
        _ = writeln!(text, "the median genuine proof ends after {seconds} s");
    }
    if let Some(Worst { name, false_accepts, impostor, share }) = worst_enrolment {
        let share = percent(*share);
        _ = writeln!(
            text,
            "the worst enrolment accepts {false_accepts} of its {impostor} impostor trials ({share}): {name}"
        );
    }
    if let Refused { count: count @ 1.., genuine, impostor } = rates.refused_enrolments {
        _ = writeln!(
            text,
            "refused enrolments: {count} of {}, with {genuine} genuine and {impostor} impostor trials\n\
             FAR and FRR count those as rejected; the EER and the median leave them out",
            rates.enrolments
        );
    }
    text
}

fn line(name: &str, rate: Option<Rate>, count: &str) -> String {
    let Some(Rate { rate, low, high }) = rate else {
        return format!("{name}  needs trials that the list lacks\n");
    };
    let interval = format!("(95% interval {} to {})", percent(low), percent(high));
    format!("{name} {:>7}  {interval:<34}{count}", percent(rate)).trim_end().to_owned() + "\n"
}

pub(super) fn percent(share: f64) -> String {
    let decimals = if share > 1e-9 && share < 1e-3 { 3 } else { 2 };
    format!("{:.decimals$}%", 100.0 * share)
}
