//! Limits on open connections that a flood cannot turn against honest clients.
//!
//! Refusing newcomers would let idle connections shut everyone out. At the limit, a newcomer instead
//! evicts a connection of whoever holds the most: one that has never been active before one that has,
//! and of those the longest idle.
//!
//! This crate is internal to CBA: its interface may change in any release.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    hash::Hash,
    net::{IpAddr, Ipv6Addr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

/// The owner of a connection that has shown no key. One party can hold a whole IPv6 /64.
pub fn origin(peer: IpAddr) -> IpAddr {
    match peer.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

/// The lowest is evicted first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    was_active: bool,
    /// When it arrived or was last active, as a count of such events.
    tick: u64,
}

type Close = Box<dyn FnOnce() + Send>;

struct Table<Owner> {
    owners: HashMap<Owner, BTreeMap<Rank, Close>>,
    total: usize,
    ticks: u64,
}

impl<Owner: Copy + Eq + Hash> Table<Owner> {
    fn insert(&mut self, owner: Owner, was_active: bool, close: Close) -> Rank {
        (self.total, self.ticks) = (self.total + 1, self.ticks + 1);
        let rank = Rank { was_active, tick: self.ticks };
        self.owners.entry(owner).or_default().insert(rank, close);
        rank
    }

    fn remove(&mut self, owner: Owner, rank: Rank) -> Option<Close> {
        let own = self.owners.get_mut(&owner)?;
        let close = own.remove(&rank)?;
        self.total -= 1;
        if own.is_empty() {
            self.owners.remove(&owner);
        }
        Some(close)
    }

    /// Takes out the connection that must go before `newcomer` gets another.
    fn make_room(&mut self, newcomer: Owner, max_total: usize, max_each: usize) -> Option<Close> {
        let (&owner, own) = match self.owners.get_key_value(&newcomer) {
            Some((owner, own)) if own.len() >= max_each => (owner, own),
            _ if self.total < max_total => return None,
            _ => self.owners.iter().max_by_key(|(_, own)| (own.len(), Reverse(own.keys().next())))?,
        };
        self.remove(owner, *own.keys().next()?)
    }
}

/// No holder leaves the table half changed, so a poisoned lock is still good.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The open connections of one kind, by their owners.
pub struct ConnectionLimit<Owner> {
    table: Arc<Mutex<Table<Owner>>>,
    max_total: usize,
    max_each: usize,
}

impl<Owner: Copy + Eq + Hash + Send + Sync + 'static> ConnectionLimit<Owner> {
    /// Allows `max_total` connections, of which one owner holds at most `max_each`.
    pub fn new(max_total: usize, max_each: usize) -> Self {
        let table = Table { owners: HashMap::new(), total: 0, ticks: 0 };
        Self { table: Arc::new(Mutex::new(table)), max_total, max_each }
    }

    /// How many connections count.
    pub fn count(&self) -> usize {
        lock(&self.table).total
    }

    /// Counts a connection, which may evict another. Its own eviction calls `close`.
    pub fn admit(&self, owner: Owner, close: impl FnOnce() + Send + 'static) -> CountedConnection {
        let mut table = lock(&self.table);
        let evicted = table.make_room(owner, self.max_total, self.max_each);
        let rank = table.insert(owner, false, Box::new(close));
        drop(table);
        evicted.into_iter().for_each(|close| close());
        CountedConnection(Box::new(Entry { table: self.table.clone(), owner, rank }))
    }

    /// Evicts every connection.
    pub fn evict_all(&self) {
        let mut table = lock(&self.table);
        let owners = std::mem::take(&mut table.owners);
        table.total = 0;
        drop(table);
        owners.into_values().flatten().for_each(|(_, close)| close());
    }
}

/// A connection that counts against a limit, until this is dropped or the connection is evicted.
pub struct CountedConnection(Box<dyn AnyEntry>);

impl CountedConnection {
    /// Puts it last among its owner's connections to be evicted.
    pub fn mark_active(&mut self) {
        self.0.mark_active();
    }
}

/// Hides the type of the owner, so that a connection can move from one limit to another.
trait AnyEntry: Send + Sync {
    fn mark_active(&mut self);
}

struct Entry<Owner: Copy + Eq + Hash> {
    table: Arc<Mutex<Table<Owner>>>,
    owner: Owner,
    rank: Rank,
}

impl<Owner: Copy + Eq + Hash + Send + Sync> AnyEntry for Entry<Owner> {
    fn mark_active(&mut self) {
        let mut table = lock(&self.table);
        if let Some(close) = table.remove(self.owner, self.rank) {
            self.rank = table.insert(self.owner, true, close);
        }
    }
}

impl<Owner: Copy + Eq + Hash> Drop for Entry<Owner> {
    fn drop(&mut self) {
        lock(&self.table).remove(self.owner, self.rank);
    }
}

#[cfg(test)]
mod tests;
