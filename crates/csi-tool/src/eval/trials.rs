//! A list of trials, and its decisions.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rayon::prelude::*;

use super::judge::{Decision, Judge, in_parallel};
use super::part::Part;
use super::rates::Labelled;
use super::recording::ANY_DATE;
use super::table::Table;

pub(super) struct Trials {
    pub(super) groups: Vec<Group>,
    /// For each row, whether both recordings come from one place. The matcher never sees this.
    pub(super) labels: Option<Vec<bool>>,
}

/// An enrolment, with the rows and probes of its trials. Each has one part, or several that are heard together.
pub(super) struct Group {
    pub(super) enrolment: Vec<Part>,
    pub(super) probes: Vec<(usize, Vec<PathBuf>)>,
}

impl Trials {
    pub(super) fn read(list: &Path) -> Result<Self> {
        let table = Table::read(list, &["enrol", "probe"])?;
        Part::check_header(&table)?;
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (at, row) in table.rows().enumerate() {
            let part = Part::new(row.file_or_folder("enrol")?, &row)?;
            groups.entry(part).or_default().push((at, vec![row.file("probe")?]));
        }
        let groups =
            groups.into_iter().map(|(part, probes)| Group { enrolment: vec![part], probes }).collect();
        let labels =
            table.has("same").then(|| table.rows().map(|row| row.flag("same")).collect()).transpose()?;
        Ok(Self { groups, labels })
    }

    pub(super) fn has_labels(&self) -> bool {
        self.labels.is_some()
    }

    /// The decisions, in the list's order.
    pub(super) fn decide(&self, judge: &Judge<'_>) -> Result<Vec<Decision>> {
        let decided = in_parallel(&self.groups, |Group { enrolment, probes }| {
            let template = judge.enrol(enrolment)?;
            let decide = |(row, probe): &(usize, Vec<_>)| {
                Ok((*row, judge.prove(template.as_ref(), probe, ANY_DATE)?.0))
            };
            probes.par_iter().map(decide).collect::<Result<Vec<_>>>()
        })?;
        let by_row: BTreeMap<usize, Decision> = decided.into_iter().flatten().collect();
        Ok(by_row.into_values().collect())
    }

    pub(super) fn label(&self, decisions: &[Decision]) -> Option<Vec<Labelled>> {
        let labels = self.labels.as_ref()?;
        let labelled = self.groups.iter().enumerate().flat_map(|(group, Group { probes, .. })| {
            probes.iter().map(move |&(row, _)| Labelled {
                decision: decisions[row],
                same: labels[row],
                group,
            })
        });
        Some(labelled.collect())
    }
}
