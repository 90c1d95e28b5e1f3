//! Stored fingerprints as the check reads them.

use super::stored::{self, HistoryError, Kind};

/// Stored fingerprints, sorted for [`super::Recording::repeats`]. Keep one where many recordings meet the same.
#[derive(Clone, Debug, Default)]
pub struct History {
    columns: Vec<Column>,
}

/// All items of one kind, oldest first. They are stored in short runs, and one long one is read twice as fast.
#[derive(Clone, Debug)]
struct Column {
    kind: Kind,
    items: Vec<u8>,
    /// Each chunk's number, and how many of the bytes came from it.
    chunks: Vec<(u64, usize)>,
}

impl History {
    /// Adds stored fingerprints, each with the number of its chunk. The numbers must not fall. On an error, none is added.
    pub fn add<'a>(&mut self, chunks: impl IntoIterator<Item = (u64, &'a [u8])>) -> Result<(), HistoryError> {
        let mut runs = Vec::new();
        for (number, bytes) in chunks {
            stored::read(bytes, |kind, items| runs.push((kind, number, items)))?;
        }
        let places = Vec::from_iter(runs.iter().map(|&(kind, ..)| self.place_of(kind)));
        let mut growths = vec![0; self.columns.len()];
        places.iter().zip(&runs).for_each(|(&place, (.., items))| growths[place] += items.len());
        for (Column { items, .. }, growth) in self.columns.iter_mut().zip(growths) {
            // Doubling would halve how many a cache holds.
            if items.capacity() - items.len() < growth {
                items.reserve_exact(growth + (items.len() + growth) / 32);
            }
        }
        for (place, (_, number, items)) in places.into_iter().zip(runs) {
            let column = &mut self.columns[place];
            column.items.extend_from_slice(items);
            match column.chunks.last_mut() {
                Some((last, len)) if *last == number => *len += items.len(),
                _ => column.chunks.push((number, items.len())),
            }
        }
        Ok(())
    }

    /// Drops the chunks up to this number.
    pub fn drop_up_to(&mut self, number: u64) {
        self.columns.retain_mut(|Column { items, chunks, .. }| {
            let count = chunks.partition_point(|&(own, _)| own <= number);
            items.drain(..chunks.drain(..count).map(|(_, len)| len).sum::<usize>());
            // A kind that dies out gives its room back.
            items.shrink_to(items.len() + items.len() / 8);
            !chunks.is_empty()
        });
    }

    /// Roughly how many bytes it holds.
    pub fn memory(&self) -> usize {
        let memory =
            |column: &Column| size_of::<Column>() + column.items.capacity() + size_of_val(&column.chunks[..]);
        self.columns.iter().map(memory).sum()
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = (Kind, &[u8])> {
        self.columns.iter().map(|column| (column.kind, &column.items[..]))
    }

    fn place_of(&mut self, kind: Kind) -> usize {
        self.columns.iter().position(|column| column.kind == kind).unwrap_or_else(|| {
            self.columns.push(Column { kind, items: Vec::new(), chunks: Vec::new() });
            self.columns.len() - 1
        })
    }
}

#[test]
fn it_holds_what_was_added_and_not_dropped() {
    let run = |step: u8, byte: u8| [&[1, step, 70, 1][..], &[byte; 8]].concat();
    let firsts = |history: &History| {
        Vec::from_iter(history.columns().map(|(_, items)| Vec::from_iter(items.iter().step_by(8).copied())))
    };
    let mut history = History::default();
    history.add([(0, &[run(5, 1), run(6, 2)].concat()[..]), (1, &run(5, 3))]).unwrap();
    history.add([(1, &run(5, 4)[..]), (2, &run(5, 5))]).unwrap();
    assert_eq!(history.add([(3, &run(7, 6)[..]), (3, &run(5, 7)[..11])]), Err(HistoryError::Damaged));
    assert_eq!(firsts(&history), [vec![1, 3, 4, 5], vec![2]]);
    history.drop_up_to(0);
    assert_eq!(firsts(&history), [[3, 4, 5]]);
    history.drop_up_to(1);
    assert_eq!(firsts(&history), [[5]]);
}
