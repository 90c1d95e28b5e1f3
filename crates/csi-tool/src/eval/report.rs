//! The text that `eval` writes.

use std::fmt::Write;

use super::judge::Decision;
use super::rates::{Rate, Rates, Refused};

/// One row for each trial.
pub(super) fn scores(decisions: &[Decision]) -> String {
    let mut text = String::from("score,accepted,seconds\n");
    for Decision { score, accepted, seconds, .. } in decisions {
        _ = writeln!(text, "{score:.6},{},{seconds}", u8::from(*accepted));
    }
    text
}

pub(super) fn rates(rates: &Rates) -> String {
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
