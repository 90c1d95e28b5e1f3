//! Finds the places of a list from its labels.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::part::Part;

/// An enrolment, and the probes that the list tries on it.
pub(super) struct Enrolled<'a> {
    pub(super) part: &'a Part,
    pub(super) genuine: Vec<&'a Path>,
    pub(super) impostors: Vec<&'a Path>,
}

#[derive(Default)]
pub(super) struct Place {
    /// Indices into the list's enrolments.
    pub(super) enrolments: Vec<usize>,
    /// The places that an impostor trial joins it to. Any other may be the same place, whose captures the
    /// list happens never to pair.
    pub(super) apart_from: BTreeSet<usize>,
}

/// A place is what genuine trials connect. Only those with an enrolment are returned.
pub(super) fn find(enrolments: &[Enrolled<'_>]) -> Vec<Place> {
    let mut neighbours = BTreeMap::<&Path, Vec<&Path>>::new();
    for Enrolled { part: Part { path, .. }, genuine, .. } in enrolments {
        neighbours.entry(path).or_default().extend(genuine);
        genuine.iter().for_each(|probe| neighbours.entry(probe).or_default().push(path));
    }

    let (mut places, mut place_of) = (Vec::<Place>::new(), BTreeMap::<&Path, usize>::new());
    for (index, enrolled) in enrolments.iter().enumerate() {
        let place = place_of.get(enrolled.part.path.as_path()).copied().unwrap_or(places.len());
        places.extend((place == places.len()).then(Place::default));
        places[place].enrolments.push(index);
        let mut reached = vec![enrolled.part.path.as_path()];
        while let Some(path) = reached.pop() {
            place_of.insert(path, place);
            reached.extend(neighbours.remove(path).unwrap_or_default());
        }
    }

    for Enrolled { part, impostors, .. } in enrolments {
        let here = place_of[part.path.as_path()];
        for &there in impostors.iter().filter_map(|probe| place_of.get(probe)).filter(|&&there| there != here)
        {
            places[here].apart_from.insert(there);
            places[there].apart_from.insert(here);
        }
    }
    places
}
