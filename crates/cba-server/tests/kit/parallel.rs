//! Many clients at once.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

pub(crate) const CLIENTS: usize = 32;

/// Runs `work` for every index below `count`, on [`CLIENTS`] threads.
pub(crate) fn in_parallel<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let next = AtomicUsize::new(0);
    let indexes = || std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&index| index < count);
    let mut results: Vec<_> = thread::scope(|scope| {
        let client = || indexes().map(|index| (index, work(index))).collect::<Vec<_>>();
        let clients = [(); CLIENTS].map(|()| scope.spawn(client));
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
