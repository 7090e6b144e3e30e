//! What one source has still to copy before each slot can be handed over, and what that costs. No I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use super::feed::OVERHEAD;
use crate::hash::Slot;
use crate::topology::SlotSet;

/// The copying that a batch of slots may leave for its hold.
pub const BUDGET: Duration = Duration::from_millis(10);
pub const KEY_COST: Duration = Duration::from_micros(20);
const STREAM_COST: Duration = Duration::from_micros(50);
/// Added for each byte of a stream beyond its first block, which may be nearly empty.
const BYTE_COST: Duration = Duration::from_nanos(30);
const FIRST_BLOCK: u64 = 5 * 1024;
/// Up to this size, to copy a stream among many others is as quick as to compare it with its copy.
const WORTH_COMPARING: u64 = 16 * 1024;
/// How often a large key that keeps changing is copied again before its slot is held for it.
const RETRIES: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub db: u32,
    pub name: Bytes,
}

impl Key {
    /// The memory that it takes in a set.
    pub fn bytes(&self) -> usize {
        self.name.len() + OVERHEAD
    }
}

/// A small stream that was copied.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    /// By `MEMORY USAGE`.
    pub size: u64,
    /// How long its copy took, if the target could not load its payload. That is many round trips.
    pub rebuild: Option<Duration>,
}

#[derive(Default)]
pub struct Backlog {
    slots: BTreeMap<Slot, Work>,
    dirty: usize,
    /// What the dirty keys take in memory.
    bytes: usize,
}

#[derive(Default)]
struct Work {
    dirty: HashSet<Key>,
    /// Tracking misses changes to a stream's groups, so every stream is compared or copied under the
    /// hold.
    streams: HashMap<Key, Stream>,
    /// The streams that the present hold has yet to compare.
    uncompared: Vec<Key>,
    large: HashMap<Key, Large>,
}

impl Work {
    /// What it would take of a hold.
    fn cost(&self) -> Duration {
        let stream = |(key, &Stream { size, rebuild }): (&Key, &Stream)| {
            let by_size = |bytes: u64| STREAM_COST + BYTE_COST * bytes.saturating_sub(FIRST_BLOCK) as u32;
            match self.dirty.contains(key) {
                true => rebuild.unwrap_or(by_size(size)),
                false => by_size(size.min(WORTH_COMPARING)),
            }
        };
        let others = self.streams.iter().map(stream).chain(self.large.values().map(Large::cost));
        KEY_COST * self.dirty.len() as u32 + others.sum::<Duration>()
    }

    fn is_behind(&self) -> bool {
        !self.dirty.is_empty()
            || !self.uncompared.is_empty()
            || self.large.values().any(|large| !large.is_copied)
    }
}

#[derive(Default)]
struct Large {
    /// How long its last copy took; `None` before the first.
    took: Option<Duration>,
    is_copied: bool,
    is_stream: bool,
    retries: u8,
}

impl Large {
    /// What it would take of a hold.
    fn cost(&self) -> Duration {
        if self.is_copied && !self.is_stream { Duration::ZERO } else { self.took.unwrap_or(2 * BUDGET) }
    }
}

impl Backlog {
    /// How many small keys have changed since they were copied.
    pub fn dirty(&self) -> usize {
        self.dirty
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The small keys of `slots` that have changed, by slot.
    pub fn dirty_in<'a>(&'a self, slots: &'a SlotSet) -> impl Iterator<Item = (Slot, &'a HashSet<Key>)> {
        self.slots.iter().filter(|(slot, _)| slots.contains(**slot)).map(|(&slot, work)| (slot, &work.dirty))
    }

    /// The highest of the `open` slots without which the dirty keys would take at most `bytes`.
    /// The lowest slot is never among them.
    pub fn excess(&self, open: &SlotSet, bytes: usize) -> SlotSet {
        let mut left = self.bytes;
        let is_needed = |slot: &Slot| {
            let own = self.slots.get(slot).map_or(0, |work| work.dirty.iter().map(Key::bytes).sum());
            let before = left;
            left -= own;
            before > bytes
        };
        open.iter().rev().take(open.len().saturating_sub(1)).take_while(is_needed).collect()
    }

    /// The key of `slots` that weighs most on their hold, and whether it is a large one that has changed.
    pub fn heaviest(&self, slots: &SlotSet) -> Option<(Key, bool)> {
        let large = self.outdated(slots).into_iter().max_by_key(|(_, cost)| *cost);
        large.map(|(key, _)| (key, true)).or_else(|| {
            let mut work = self.slots.iter().filter(|(slot, _)| slots.contains(**slot)).map(|(_, work)| work);
            let key =
                work.find_map(|work| work.streams.keys().chain(&work.dirty).chain(work.large.keys()).next());
            Some((key?.clone(), false))
        })
    }

    pub fn mark(&mut self, slot: Slot, key: Key) {
        let work = self.slots.entry(slot).or_default();
        match work.large.get_mut(&key) {
            Some(large) => large.is_copied = false,
            None => {
                let bytes = key.bytes();
                if work.dirty.insert(key) {
                    (self.dirty, self.bytes) = (self.dirty + 1, self.bytes + bytes);
                }
            }
        }
    }

    pub fn note_stream(&mut self, slot: Slot, key: Key, stream: Stream) {
        self.slots.entry(slot).or_default().streams.insert(key, stream);
    }

    /// `key` is yet to be copied. From now on it goes in pieces, also if it shrinks.
    pub fn note_large(&mut self, slot: Slot, key: Key) {
        let work = self.slots.entry(slot).or_default();
        work.streams.remove(&key);
        work.large.entry(key).or_default().is_copied = false;
    }

    pub fn copied_large(&mut self, slot: Slot, key: Key, took: Duration, is_stream: bool) {
        let large = self.slots.entry(slot).or_default().large.entry(key).or_default();
        *large = Large { took: Some(took), is_copied: true, is_stream, retries: large.retries };
    }

    /// Has every stream of `slots` either copied or compared.
    pub fn mark_streams(&mut self, slots: &SlotSet) {
        for (_, work) in self.slots.iter_mut().filter(|(slot, _)| slots.contains(**slot)) {
            let must_copy = |key: &Key, stream: &mut Stream| {
                (stream.size <= WORTH_COMPARING && stream.rebuild.is_none()) || work.dirty.contains(key)
            };
            let copied: Vec<Key> = work.streams.extract_if(must_copy).map(|(key, _)| key).collect();
            for key in copied {
                let bytes = key.bytes();
                if work.dirty.insert(key) {
                    (self.dirty, self.bytes) = (self.dirty + 1, self.bytes + bytes);
                }
            }
            work.uncompared = work.streams.keys().cloned().collect();
            work.large.values_mut().for_each(|large| large.is_copied &= !large.is_stream);
        }
    }

    /// Up to `limit` streams of `slots` that the caller must compare with their copies, and mark if they differ.
    pub fn next_to_compare(&mut self, slots: &SlotSet, limit: usize) -> Vec<Key> {
        let work = self.slots.iter_mut().filter(|(slot, _)| slots.contains(**slot));
        work.flat_map(|(_, work)| std::iter::from_fn(|| work.uncompared.pop())).take(limit).collect()
    }

    /// Clears the marks of up to `limit` keys of `slots`, lowest slots first. A mark is cleared
    /// before its key is read, so a write that races with the copy marks the key again.
    pub fn take(&mut self, slots: &SlotSet, limit: usize) -> Vec<Key> {
        let mut keys = Vec::new();
        for (_, work) in self.slots.iter_mut().filter(|(slot, _)| slots.contains(**slot)) {
            let room = limit - keys.len();
            if room == 0 {
                break;
            }
            if !work.dirty.is_empty() {
                keys.extend(work.dirty.extract_if(|_| true).take(room));
                work.dirty.shrink_to(2 * work.dirty.len());
            }
        }
        self.dirty -= keys.len();
        self.bytes -= keys.iter().map(Key::bytes).sum::<usize>();
        keys
    }

    /// The large keys of `slots` whose copy is out of date, each with what it may cost.
    pub fn outdated(&self, slots: &SlotSet) -> Vec<(Key, Duration)> {
        let work = self.slots.iter().filter(|(slot, _)| slots.contains(**slot));
        let large = work.flat_map(|(_, work)| &work.large).filter(|(_, large)| !large.is_copied);
        large.map(|(key, large)| (key.clone(), large.cost())).collect()
    }

    /// The large keys of `slot` that are worth one more copy before a hold.
    pub fn retry(&mut self, slot: Slot) -> Vec<Key> {
        let large = self.slots.get_mut(&slot).into_iter().flat_map(|work| &mut work.large);
        let worthwhile = large.filter(|(_, large)| !large.cost().is_zero() && large.retries < RETRIES);
        let spend = |(key, large): (&Key, &mut Large)| {
            large.retries += 1;
            key.clone()
        };
        worthwhile.map(spend).collect()
    }

    /// The slots that cannot flip as things stand.
    pub fn unready(&self) -> impl Iterator<Item = Slot> {
        self.slots.iter().filter(|(_, work)| work.is_behind()).map(|(&slot, _)| slot)
    }

    pub fn forget(&mut self, slots: &SlotSet) {
        for (_, work) in self.slots.extract_if(.., |&slot, _| slots.contains(slot)) {
            self.dirty -= work.dirty.len();
            self.bytes -= work.dirty.iter().map(Key::bytes).sum::<usize>();
        }
    }

    /// Adds how long the hold of each of `slots` would copy.
    pub fn add_costs(&self, slots: &SlotSet, costs: &mut BTreeMap<Slot, Duration>) {
        for (&slot, work) in self.slots.iter().filter(|(slot, _)| slots.contains(**slot)) {
            *costs.entry(slot).or_default() += work.cost();
        }
    }
}
