//! The records that a reader left out, and the cause that speaks for them.

use std::mem::discriminant;

use crate::error::{Defect, Error, Place, Warning};

#[derive(Default)]
pub(crate) struct Skipped {
    /// The first of each kind of defect, in order of appearance.
    kinds: Vec<Kind>,
}

struct Kind {
    place: Place,
    defect: Defect,
    count: u64,
    /// Whether all have the very same defect.
    is_uniform: bool,
}

impl Skipped {
    #[cold]
    pub(crate) fn add(&mut self, place: Place, defect: Defect) {
        match self.kinds.iter_mut().find(|kind| discriminant(&kind.defect) == discriminant(&defect)) {
            Some(kind) => {
                (kind.count, kind.is_uniform) = (kind.count + 1, kind.is_uniform && kind.defect == defect)
            }
            None => self.kinds.push(Kind { place, defect, count: 1, is_uniform: true }),
        }
    }

    pub(crate) fn warning(&self) -> Option<Warning> {
        let Kind { place, defect, .. } = self.kinds.first()?;
        let count = self.kinds.iter().map(|kind| kind.count).sum();
        Some(Warning::Skipped { count, place: *place, defect: defect.clone() })
    }

    /// The error if nothing else was there. A log often starts in mid-line, so the commonest defect counts.
    pub(crate) fn error(&self) -> Option<Error> {
        let mut kind = self.kinds.iter().rev().max_by_key(|kind| kind.count)?;
        // Moved columns explain invalid ones, and rows that look like another firmware's.
        let header = self.kinds.iter().find(|kind| matches!(kind.defect, Defect::MovedColumn(_)));
        if matches!(kind.defect, Defect::Field { .. } | Defect::Columns(_) | Defect::Firmware) {
            kind = header.unwrap_or(kind);
        }
        let defect = match kind.defect {
            // An overrun does not take the same from every line.
            Defect::ValueCount { .. } if kind.count > 1 && kind.is_uniform => Defect::Firmware,
            _ if kind.count > 2 => kind.defect.in_every_line(),
            _ => kind.defect.clone(),
        };
        Some(Error::NothingReadable(kind.place, defect))
    }
}
