//! Leaves each rig out in turn, and writes up what that gives.

use std::collections::BTreeSet;
use std::fmt::Write;

use super::Constants;
use super::choice::{Choice, Count, Errors, Results, choose};

const HEADER: &str = "| Left out | Threshold, far stray, toll | List | FAR | FRR |\n|---|---|---|---|---|\n";

/// Rows for each rig's own trials, for their sums, and for all trials with no rig left out.
pub(super) fn markdown(grid: &[Constants], lists: &[Results]) -> Option<String> {
    let describe = |Choice { point, meets_limits }| {
        format!("{}{}", grid[point], if meets_limits { "" } else { " (no point meets the limits)" })
    };
    let rigs: BTreeSet<&str> =
        lists.iter().flat_map(|list| &list.trials).map(|trial| trial.enrolled_at.as_str()).collect();
    let (mut text, mut totals) = (HEADER.to_owned(), vec![Errors::default(); lists.len()]);
    let mut add_rows = |turn: &str, constants: &str, errors: &[Errors]| {
        for (list, errors) in lists.iter().zip(errors).filter(|(_, errors)| **errors != Errors::default()) {
            let [far, frr] = [errors.far, errors.frr].map(cell);
            _ = writeln!(text, "| {turn} | {constants} | {} | {far} | {frr} |", list.name);
        }
    };
    for &rig in &rigs {
        let choice = choose(grid, lists, Some(rig))?;
        let errors: Vec<_> =
            lists.iter().map(|list| list.errors(choice.point, |trial| trial.enrolled_at == rig)).collect();
        add_rows(rig, &describe(choice), &errors);
        totals.iter_mut().zip(errors).for_each(|(total, errors)| *total += errors);
    }
    add_rows("Each in turn", "As above", &totals);
    let choice = choose(grid, lists, None)?;
    let errors: Vec<_> = lists.iter().map(|list| list.errors(choice.point, |_| true)).collect();
    add_rows("None", &describe(choice), &errors);
    (!rigs.is_empty()).then_some(text)
}

fn cell(count: Count) -> String {
    let Count { wrong, of } = count;
    count.percent().map_or_else(|| "no trials".into(), |percent| format!("{percent:.2}% ({wrong} of {of})"))
}

#[cfg(test)]
mod tests {
    use super::super::choice::tests::{grid, list};
    use super::*;

    #[test]
    fn each_rig_is_judged_by_the_choice_of_the_others() {
        let lists = [list(1.0, &[("a", "a", 4.5), ("a", "b", 0.0), ("b", "b", 9.0), ("b", "a", 4.5)])];
        let rows = "\
            | a | 6, 0.3, 3 | list | 0.00% (0 of 1) | 100.00% (1 of 1) |\n\
            | b | 4, 0.3, 3 | list | 100.00% (1 of 1) | 0.00% (0 of 1) |\n\
            | Each in turn | As above | list | 50.00% (1 of 2) | 50.00% (1 of 2) |\n\
            | None | 6, 0.3, 3 | list | 0.00% (0 of 2) | 50.00% (1 of 2) |\n";
        assert_eq!(markdown(&grid(), &lists).unwrap(), HEADER.to_owned() + rows);
    }
}
