//! Something of each of the devices that proved last, within a budget of memory.

use std::sync::Mutex;

use cba_proto::DeviceName;
use lru::LruCache;

use crate::sync::lock;

struct Cached<Id, T> {
    id: Id,
    value: T,
    bytes: usize,
}

type Entries<Id, T> = LruCache<DeviceName, Cached<Id, T>>;

/// A value counts only under the id that its device's record has for it, so a stale one is never used.
pub(super) struct Cache<Id, T> {
    budget: usize,
    /// The entries, and the sum of their sizes.
    entries: Mutex<(Entries<Id, T>, usize)>,
}

impl<Id: PartialEq, T: Clone> Cache<Id, T> {
    pub(super) fn new(budget: usize) -> Self {
        Self { budget, entries: Mutex::new((LruCache::unbounded(), 0)) }
    }

    pub(super) fn get(&self, device: &DeviceName, id: Id) -> Option<T> {
        lock(&self.entries).0.get(device).filter(|cached| cached.id == id).map(|cached| cached.value.clone())
    }

    pub(super) fn take(&self, device: &DeviceName, id: Id) -> Option<T> {
        let (entries, used) = &mut *lock(&self.entries);
        let cached = entries.pop(device)?;
        *used -= cached.bytes;
        (cached.id == id).then_some(cached.value)
    }

    pub(super) fn put(&self, device: DeviceName, id: Id, value: T, bytes: usize) {
        let (entries, used) = &mut *lock(&self.entries);
        *used += bytes;
        *used -= entries.put(device, Cached { id, value, bytes }).map_or(0, |old| old.bytes);
        while *used > self.budget {
            let Some((_, oldest)) = entries.pop_lru() else { break };
            *used -= oldest.bytes;
        }
    }
}
