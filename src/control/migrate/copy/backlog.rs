//! What one source has still to copy before each slot can flip, and which slots to flip next. No I/O.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use bytes::Bytes;

use crate::control::migrate::machine::steps::Batch;
use crate::hash::Slot;
use crate::topology::SlotSet;

/// The copying that a batch of slots may leave for its hold.
const BUDGET: Duration = Duration::from_millis(10);
const KEY_COST: Duration = Duration::from_micros(20);
const STREAM_COST: Duration = Duration::from_micros(50);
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
    /// Tracking misses changes to a stream's groups, so every stream is copied under the hold.
    streams: HashSet<Key>,
    large: HashMap<Key, Large>,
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

    pub fn note_stream(&mut self, slot: Slot, key: Key) {
        self.slots.entry(slot).or_default().streams.insert(key);
    }

    /// `key` is yet to be copied. From now on it goes in pieces, also if it shrinks.
    pub fn note_large(&mut self, slot: Slot, key: Key) {
        self.slots.entry(slot).or_default().large.entry(key).or_default().is_copied = false;
    }

    pub fn copied_large(&mut self, slot: Slot, key: Key, took: Duration, is_stream: bool) {
        let large = self.slots.entry(slot).or_default().large.entry(key).or_default();
        *large = Large { took: Some(took), is_copied: true, is_stream, retries: large.retries };
    }

    pub fn mark_streams(&mut self, slots: &SlotSet) {
        for (_, work) in self.slots.iter_mut().filter(|(slot, _)| slots.contains(**slot)) {
            let before = work.dirty.len();
            work.dirty.extend(work.streams.drain());
            self.dirty += work.dirty.len() - before;
            work.large.values_mut().for_each(|large| large.is_copied &= !large.is_stream);
        }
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
        let is_behind =
            |work: &Work| !work.dirty.is_empty() || work.large.values().any(|large| !large.is_copied);
        self.slots.iter().filter(move |(_, work)| is_behind(work)).map(|(&slot, _)| slot)
    }

    pub fn forget(&mut self, slots: &SlotSet) {
        self.slots.retain(|&slot, _| !slots.contains(slot));
        self.dirty = self.slots.values().map(|work| work.dirty.len()).sum();
    }

    /// Adds how long the hold of each slot would copy.
    pub fn add_costs(&self, costs: &mut BTreeMap<Slot, Duration>) {
        for (&slot, work) in &self.slots {
            let small = KEY_COST * work.dirty.len() as u32 + STREAM_COST * work.streams.len() as u32;
            *costs.entry(slot).or_default() += small + work.large.values().map(Large::cost).sum::<Duration>();
        }
    }
}

/// As many of the `open` slots as fit a short hold or, once none does, the cheapest by itself.
///
/// `stalled`: the last hold flipped nothing, so this one must see a slot through.
pub fn choose(open: &SlotSet, costs: &BTreeMap<Slot, Duration>, stalled: bool) -> Batch {
    let cost = |slot: &Slot| costs.get(slot).copied().unwrap_or_default();
    let mut left = BUDGET;
    let fits = |slot: &Slot| left.checked_sub(cost(slot)).map(|rest| left = rest).is_some();
    let slots: SlotSet = open.iter().filter(fits).collect();
    if stalled || slots.is_empty() {
        return Batch { slots: open.iter().min_by_key(cost).into_iter().collect(), patient: true };
    }
    Batch { slots, patient: false }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slot(number: u16) -> Slot {
        Slot::try_from(number).unwrap()
    }

    fn key(number: usize) -> Key {
        Key { db: 0, name: number.to_string().into() }
    }

    fn next_batch(backlog: &Backlog, open: &[u16]) -> (Vec<usize>, bool) {
        let mut costs = BTreeMap::new();
        backlog.add_costs(&mut costs);
        let batch = choose(&open.iter().copied().map(slot).collect(), &costs, false);
        (batch.slots.iter().map(Slot::index).collect(), batch.patient)
    }

    #[test]
    fn a_large_key_that_changed_gets_a_hold_of_its_own() {
        let mut backlog = Backlog::default();
        backlog.copied_large(slot(1), key(0), Duration::from_secs(2), false);
        assert_eq!(next_batch(&backlog, &[0, 1, 2]), (vec![0, 1, 2], false));

        backlog.mark(slot(1), key(0));
        assert_eq!(next_batch(&backlog, &[0, 1, 2]), (vec![0, 2], false));
        assert_eq!(next_batch(&backlog, &[1]), (vec![1], true));
        let retries: Vec<usize> = (0..3).map(|_| backlog.retry(slot(1)).len()).collect();
        assert_eq!(retries, [1, 1, 0]);
    }

    #[test]
    fn many_streams_are_spread_over_holds_and_each_is_copied_in_its_own() {
        let mut backlog = Backlog::default();
        (0..300).for_each(|number| backlog.note_stream(slot(number as u16 / 100), key(number)));
        assert_eq!(next_batch(&backlog, &[0, 1, 2]), (vec![0, 1], false));

        let held = [slot(0), slot(1)].into_iter().collect();
        backlog.mark_streams(&held);
        assert_eq!(backlog.take(&held, 150).len(), 150);
        assert_eq!(backlog.unready().collect::<Vec<_>>(), [slot(1)]);
        assert_eq!(backlog.dirty(), 50);
    }
}
