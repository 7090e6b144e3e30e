//! What one source has still to copy before each slot can be handed over, and what that costs. No I/O.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use bytes::Bytes;

use crate::hash::Slot;
use crate::topology::SlotSet;

/// The copying that a batch of slots may leave for its hold.
pub const BUDGET: Duration = Duration::from_millis(10);
const KEY_COST: Duration = Duration::from_micros(20);
const STREAM_COST: Duration = Duration::from_micros(50);
/// Added for each byte of a stream beyond its first block, which may be nearly empty.
const BYTE_COST: Duration = Duration::from_nanos(30);
const FIRST_BLOCK: u64 = 5 * 1024;
/// Up to this size, to copy a stream among many others is as quick as to compare it with its copy.
const WORTH_COMPARING: u64 = 16 * 1024;
/// How often a large key that keeps changing is copied again before its slot is held for it.
const RETRIES: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub db: u32,
    pub name: Bytes,
}

#[derive(Default)]
pub struct Backlog {
    slots: BTreeMap<Slot, Work>,
    dirty: usize,
}

#[derive(Default)]
struct Work {
    dirty: HashSet<Key>,
    /// Tracking misses changes to a stream's groups, so every stream is compared or copied under the
    /// hold. Each has its size by `MEMORY USAGE`.
    streams: HashMap<Key, u64>,
    /// The streams that the present hold has yet to compare.
    uncompared: Vec<Key>,
    large: HashMap<Key, Large>,
}

impl Work {
    /// What it would take of a hold.
    fn cost(&self) -> Duration {
        let stream = |(key, &size): (&Key, &u64)| {
            let bytes = if self.dirty.contains(key) { size } else { size.min(WORTH_COMPARING) };
            STREAM_COST + BYTE_COST * bytes.saturating_sub(FIRST_BLOCK) as u32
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

    pub fn mark(&mut self, slot: Slot, key: Key) {
        let work = self.slots.entry(slot).or_default();
        match work.large.get_mut(&key) {
            Some(large) => large.is_copied = false,
            None => self.dirty += usize::from(work.dirty.insert(key)),
        }
    }

    pub fn note_stream(&mut self, slot: Slot, key: Key, size: u64) {
        self.slots.entry(slot).or_default().streams.insert(key, size);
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
            let before = work.dirty.len();
            let must_copy = |key: &Key, size: &mut u64| *size <= WORTH_COMPARING || work.dirty.contains(key);
            let copied: Vec<Key> = work.streams.extract_if(must_copy).map(|(key, _)| key).collect();
            work.dirty.extend(copied);
            work.uncompared = work.streams.keys().cloned().collect();
            self.dirty += work.dirty.len() - before;
            work.large.values_mut().for_each(|large| large.is_copied &= !large.is_stream);
        }
    }

    /// A stream of `slots` that the caller must compare with its copy, and mark if they differ.
    pub fn next_to_compare(&mut self, slots: &SlotSet) -> Option<Key> {
        self.slots
            .iter_mut()
            .filter(|(slot, _)| slots.contains(**slot))
            .find_map(|(_, work)| work.uncompared.pop())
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
        self.slots.retain(|&slot, _| !slots.contains(slot));
        self.dirty = self.slots.values().map(|work| work.dirty.len()).sum();
    }

    /// Adds how long the hold of each slot would copy.
    pub fn add_costs(&self, costs: &mut BTreeMap<Slot, Duration>) {
        for (&slot, work) in &self.slots {
            *costs.entry(slot).or_default() += work.cost();
        }
    }
}
