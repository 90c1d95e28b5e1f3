//! Makes trials of places with several transmitters from a list whose places have one each.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::places::{self, Enrolled, Place};
use super::trials::{Group, Trials};

/// How many are drawn, where the list allows so many. The enrolments share the trials evenly.
const ENROLMENTS: usize = 100;
const GENUINE_TRIALS: usize = 2_000;
/// Enough for a few false accepts to show a rate of 0.01%.
const IMPOSTOR_TRIALS: usize = 32_000;
/// Draws for each one that is wanted. Where there are fewer to be had, so many find them all.
const ATTEMPTS: usize = 30;

/// Merges enrolments of `count` places, and tries them with one probe of each. A list always gives the
/// same trials, in whatever order its rows are.
pub(super) fn compose(list: &Trials, count: usize) -> Result<Trials> {
    let labels = list.labels.as_ref().context("--compose needs a column `same` in the list")?;
    let enrolments: Vec<_> = list.groups.iter().map(|group| by_label(group, labels)).collect();
    let places = places::find(&enrolments);
    let mut random = Rng::with_seed(0);
    let merged = distinct(ENROLMENTS, || draw_enrolments(&places, count, &mut random));

    let (mut groups, mut labels) = (Vec::new(), Vec::new());
    for indices in &merged {
        let parts: Vec<_> = indices.iter().map(|&index| &enrolments[index]).collect();
        let mut probes = Vec::new();
        for (same, total) in [(true, GENUINE_TRIALS), (false, IMPOSTOR_TRIALS)] {
            for probe in distinct(total.div_ceil(merged.len()), || draw_probe(&parts, same, &mut random)) {
                probes.push((labels.len(), probe.into_iter().map(Into::into).collect()));
                labels.push(same);
            }
        }
        if !probes.is_empty() {
            groups.push(Group {
                enrolment: parts.iter().map(|enrolled| enrolled.part.clone()).collect(),
                probes,
            });
        }
    }
    ensure!(
        !groups.is_empty(),
        "--compose {count} needs {count} enrolled places, each with a genuine trial and with an impostor trial \
         against each of the others; add such rows to the list"
    );
    Ok(Trials { groups, labels: Some(labels) })
}

fn by_label<'a>(group: &'a Group, labels: &[bool]) -> Enrolled<'a> {
    let probes = |same: bool| {
        let rows = group.probes.iter().filter(|(row, _)| labels[*row] == same);
        Vec::from_iter(rows.map(|(_, probe)| probe[0].as_path()).collect::<BTreeSet<_>>())
    };
    Enrolled { part: &group.enrolment[0], genuine: probes(true), impostors: probes(false) }
}

/// One enrolment from each of `count` places that are all apart.
fn draw_enrolments(places: &[Place], count: usize, random: &mut Rng) -> Option<Vec<usize>> {
    let mut candidates: Vec<usize> = (0..places.len()).collect();
    let mut drawn = Vec::new();
    while drawn.len() < count {
        let place = &places[*random.choice(&candidates)?];
        drawn.push(*random.choice(&place.enrolments)?);
        candidates.retain(|other| place.apart_from.contains(other));
    }
    drawn.sort_unstable();
    Some(drawn)
}

/// One capture for each part, all different.
fn draw_probe<'a>(parts: &[&Enrolled<'a>], same: bool, random: &mut Rng) -> Option<Vec<&'a Path>> {
    let draw =
        |part: &&Enrolled<'a>| random.choice(if same { &part.genuine } else { &part.impostors }).copied();
    let probe: Vec<_> = parts.iter().map(draw).collect::<Option<_>>()?;
    (1..probe.len()).all(|at| !probe[..at].contains(&probe[at])).then_some(probe)
}

fn distinct<T: Ord>(wanted: usize, draw: impl FnMut() -> Option<T>) -> BTreeSet<T> {
    let mut found = BTreeSet::new();
    for drawn in std::iter::repeat_with(draw).take(ATTEMPTS * wanted).flatten() {
        if found.insert(drawn) && found.len() == wanted {
            break;
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use super::*;
    use crate::eval::part::Part;

    /// Five places of 20 takes. Each is enrolled twice, and the two are tried with different takes, so that
    /// no genuine trial connects them.
    fn list() -> Trials {
        let (mut groups, mut labels) = (Vec::new(), Vec::new());
        for (place, half) in (0..10).map(|index| (index / 2, index % 2)) {
            let mut probes = Vec::new();
            for (other, take) in (0..100).map(|index| (index / 20, index % 20)) {
                if other != place || take % 2 == half {
                    probes.push((labels.len(), vec![format!("{other}/{take}").into()]));
                    labels.push(other == place);
                }
            }
            let [path, walk] = ["settled", "walk"].map(|name| format!("{place}/{name}-{half}").into());
            groups.push(Group { enrolment: vec![Part { path, calibration: Some(walk) }], probes });
        }
        Trials { groups, labels: Some(labels) }
    }

    fn places_of(paths: &[PathBuf]) -> Vec<&Path> {
        paths.iter().map(|path| path.parent().unwrap()).collect()
    }

    #[test]
    fn composed_trials_are_distinct_and_true_to_their_labels() {
        let Trials { groups, labels } = compose(&list(), 3).unwrap();
        let labels = labels.unwrap();
        assert_eq!((groups.len(), labels.len()), (80, GENUINE_TRIALS + IMPOSTOR_TRIALS));
        for Group { enrolment, probes } in &groups {
            let (paths, walks): (Vec<_>, Vec<_>) =
                enrolment.iter().cloned().map(|part| (part.path, part.calibration.unwrap())).unzip();
            let enrolled = places_of(&paths);
            assert_eq!(places_of(&walks), enrolled);
            assert_eq!(BTreeSet::from_iter(&enrolled).len(), 3, "{enrolment:?}");
            assert_eq!(probes.iter().map(|(_, probe)| probe).collect::<BTreeSet<_>>().len(), probes.len());
            for (row, probe) in probes {
                assert_eq!(BTreeSet::from_iter(probe).len(), 3);
                assert!(places_of(probe).iter().zip(&enrolled).all(|(a, b)| (a == b) == labels[*row]));
            }
        }
    }

    #[test]
    fn the_order_of_rows_changes_nothing() {
        let drawn =
            |list| Vec::from_iter(compose(&list, 2).unwrap().groups.into_iter().map(|group| group.probes));
        let mut reversed = list();
        reversed.groups.iter_mut().for_each(|group| group.probes.reverse());
        assert!(drawn(list()) == drawn(reversed));
    }
}
