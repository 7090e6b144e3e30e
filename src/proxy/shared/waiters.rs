//! The order of the clients that block in keyway, over all workers: for each key, the one that has waited longest
//! is served first.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::proxy::time::Timestamp;

/// The type of key that a command waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Awaited {
    List,
    SortedSet,
    /// Reading a stream takes nothing from other readers, so none waits for another.
    Stream,
}

/// A waiter's place in the queues of its keys. The earliest is the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub began: Timestamp,
    pub serial: u64,
    pub worker: usize,
    pub awaited: Awaited,
}

/// For one name, by database and type.
type Queues = HashMap<(u32, Awaited), BTreeSet<Place>>;

#[derive(Default)]
pub struct Waiters {
    by_name: Mutex<HashMap<Bytes, Queues>>,
    count: AtomicUsize,
    serial: AtomicU64,
}

impl Waiters {
    pub fn new_place(&self, began: Timestamp, worker: usize, awaited: Awaited) -> Place {
        Place { began, serial: self.serial.fetch_add(1, Ordering::Relaxed), worker, awaited }
    }

    pub fn join(&self, place: Place, db: u32, keys: &[Bytes]) {
        self.count.fetch_add(1, Ordering::Release);
        let mut by_name = self.by_name.lock();
        for name in keys {
            by_name.entry(name.clone()).or_default().entry((db, place.awaited)).or_default().insert(place);
        }
    }

    /// Leaves the queues, and returns the waiters that are now first in one of them.
    pub fn leave(&self, place: Place, db: u32, keys: &[Bytes]) -> Vec<Place> {
        self.count.fetch_sub(1, Ordering::Release);
        let (mut by_name, mut next) = (self.by_name.lock(), Vec::new());
        for name in keys {
            let Some(queues) = by_name.get_mut(name) else { continue };
            if let Some(queue) = queues.get_mut(&(db, place.awaited)) {
                queue.remove(&place);
                next.extend(
                    queue.first().filter(|first| place < **first && place.awaited != Awaited::Stream),
                );
            }
            queues.retain(|_, queue| !queue.is_empty());
            if queues.is_empty() {
                by_name.remove(name);
            }
        }
        next
    }

    /// Those that may take from a key of this name now. Nodes do not say in which database one has changed.
    pub fn in_turn(&self, name: &[u8]) -> Vec<Place> {
        let by_name = self.by_name.lock();
        let queues = by_name.get(name).into_iter().flatten();
        let count = |awaited| if awaited == Awaited::Stream { usize::MAX } else { 1 };
        queues.flat_map(|(&(_, awaited), queue)| queue.iter().take(count(awaited)).copied()).collect()
    }

    /// The one that has waited longest for a key.
    pub fn first(&self, db: u32, name: &[u8], awaited: Awaited) -> Option<Place> {
        if self.count.load(Ordering::Acquire) == 0 {
            return None;
        }
        self.by_name.lock().get(name)?.get(&(db, awaited))?.first().copied()
    }
}
